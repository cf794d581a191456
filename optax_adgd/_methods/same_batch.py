"""Measuring curvature on minibatches: one batch's gradient at two points, every so often."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax

from optax_adgd._curvature.secant import Needs, Point, Secant, measure
from optax_adgd._methods.base import check_number
from optax_adgd._numerics import trees
from optax_adgd._numerics.scalars import cast
from optax_adgd._numerics.trees import AxisName, Tree

T = TypeVar("T")

WARMUP = 10  # steps that all refresh the estimate

_MISSING_GRAD_FN = """\
{} needs `grad_fn`, which gives this batch's gradient at other parameters:

    grad_fn = lambda p: jax.grad(loss)(p, batch)
    updates, state = optimizer.update(grad_fn(params), state, params, grad_fn=grad_fn)

With a linen TrainState: optax_adgd.apply_gradients(state, grads=grads, grad_fn=grad_fn)."""

_MISSING_ALL_PARAMS = (
    "Under `optax.masked` or `optax.partition`, the optimizer sees only some of the parameters. If "
    "`grad_fn` needs all, call `update(..., grad_fn=grad_fn, all_params=params)`."
)


class Batch(NamedTuple):
    """The extra arguments of ``update``."""

    grad_fn: Any
    refresh: bool | None
    all_params: Tree

    def secant(self, params: Tree, other: Tree, axis_name: AxisName) -> Secant:
        # Not the update's own gradient: a chain may have clipped, decayed or accumulated that.
        at = lambda x: Point(x, None, _gradient(self.grad_fn, x, self.all_params))
        return measure(at(params), at(other), Needs(), axis_name)

    def if_refreshing(
        self, due: jax.Array, every: Any, refreshed: Callable[[], T], otherwise: T
    ) -> T:
        if self.refresh is False:
            return otherwise
        if self.refresh is True or (isinstance(every, int) and every == 1):
            return refreshed()
        return jax.lax.cond(due, refreshed, lambda: otherwise)


def batch_of(name: str, extra: dict[str, Any]) -> Batch:
    batch = Batch(*map(extra.get, Batch._fields))
    if batch.grad_fn is None and batch.refresh is not False:
        raise ValueError(_MISSING_GRAD_FN.format(name))
    if not (batch.refresh is None or isinstance(batch.refresh, bool)):
        raise TypeError(
            "`refresh` must be a Python bool, so a static argument of the jitted step. "
            "Leave it out to let `refresh_every` decide inside the step."
        )
    return batch


def batch_if_given(name: str, extra: dict[str, Any]) -> Batch | None:
    """``None`` in a loop that knows nothing of ``grad_fn``."""
    given = extra.get("grad_fn") is not None or extra.get("refresh") is not None
    return batch_of(name, extra) if given else None


def check_settings(refresh_every: Any, weight_decay: Any, multiplier: Any) -> None:
    whole = lambda n: n >= 1 and n == int(n)
    check_number("refresh_every", refresh_every, whole, "a whole number ≥ 1")
    if weight_decay is not None:
        check_number("weight_decay", weight_decay, lambda w: w >= 0, "not negative")
    if not callable(multiplier):
        check_number("multiplier", multiplier, lambda m: m >= 0, "not negative")


def unmeasured(dtype: Any) -> Secant:
    return Secant(jnp.array(True), *jnp.zeros(4, dtype))


def is_due(count: jax.Array, every: Any) -> jax.Array:
    """From the count alone, so that under vmap over seeds the cond stays a real branch."""
    return (count < WARMUP) | (count % jnp.asarray(every).real.astype(count.dtype) == 0)


def multiplier_at(multiplier: Any, count: jax.Array, like: jax.Array) -> jax.Array:
    return cast(multiplier(count) if callable(multiplier) else multiplier, like)


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _gradient(grad_fn: Any, params: Tree, all_params: Tree) -> Tree:
    """``grad_fn`` at ``params``, which ``optax.masked`` may have cut out of ``all_params``."""
    treedef: Any
    nodes, treedef = jax.tree.flatten(params, is_leaf=_is_masked)
    masked = any(map(_is_masked, nodes))
    if masked and all_params is not None:
        pairs = zip(nodes, treedef.flatten_up_to(all_params), strict=True)
        whole = treedef.unflatten([other if _is_masked(own) else own for own, other in pairs])
        pairs = zip(nodes, treedef.flatten_up_to(_gradient(grad_fn, whole, None)), strict=True)
        return treedef.unflatten([own if _is_masked(own) else grad for own, grad in pairs])
    try:
        grads = jax.tree.leaves(grad_fn(params))  # by leaves, as NNX wraps them in Variables
    except Exception as error:
        if masked:
            error.add_note(_MISSING_ALL_PARAMS)
        raise
    if list(map(jnp.shape, grads)) != trees.layout(params)[1]:
        raise ValueError(
            "`grad_fn(params)` must return the gradient alone, shaped like `params`. "
            + (_MISSING_ALL_PARAMS if masked else "Drop any value or auxiliary output.")
        )
    return trees.structure(params).unflatten(grads)
