"""Adaptive proximal gradient, plain or accelerated by a quasi-Newton model."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adgd import _rules
from optax_adgd._curvature import decrease, memory, stepsize
from optax_adgd._curvature.memory import Memory
from optax_adgd._curvature.stepsize import AdGDState, Secant
from optax_adgd._methods.base import Method, bare, check_positive, static
from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import Difference, inner, norms, unit
from optax_adgd._numerics.scalars import representable
from optax_adgd._numerics.trees import AxisName, Tree
from optax_adgd._rules import Scalar, divide

Prox = Callable[[Tree, jax.Array], Tree]

_SLOTS = 10
_MAX_REJECTIONS = 4  # in a row, after which the model is dropped for a plain step
_MAX_GROWTH = 10.0  # of a model step's length over the last accepted step's
_SLACK_KEPT = 0.5  # the share of past decrease that a later step may give back


class Acceleration(NamedTuple):
    """What the accelerated method adds. Its layout is a checkpoint format."""

    memory: Memory
    prev_mapping: Tree  # the gradient mapping at the last accepted point
    prev_subgradient: Tree
    prev_value: jax.Array
    slack: jax.Array
    length: jax.Array  # of the model's part of the last step; 0 for a plain step
    rejections: jax.Array


class AdProxState(NamedTuple):
    """State of ``adprox``. Its layout is a checkpoint format."""

    inner: AdGDState
    next_params: Tree  # the prox's output, which adding the update matches up to rounding
    subgradient: Tree  # of the penalty at ``next_params``
    acceleration: Acceleration | None


def apply_prox(prox: Prox, point: Tree, lam: jax.Array, like: Tree) -> tuple[Tree, Tree]:
    """The prox at ``point`` in the dtypes of ``like``, and the subgradient it certifies."""
    result = prox(point, lam)
    if trees.layout(result) != trees.layout(point):
        raise ValueError(
            "`prox(params, stepsize)` must return the structure and shapes of `params`, "
            f"{trees.layout(point)}, but returned {trees.layout(result)}."
        )
    subgradient = trees.combine((1 / lam, trees.subtract(point, result)))
    return trees.cast_like(result, like), subgradient


class AdProx(Method):
    name = "adprox"

    prox: Prox
    init_stepsize: Scalar | None
    accelerate: bool = static()
    axis_name: AxisName = static()

    def init(self, params: Tree) -> AdProxState:
        acceleration = None
        if self.accelerate:
            acceleration = Acceleration(
                memory=memory.init(params, _SLOTS, self.axis_name),
                prev_mapping=trees.zeros(params, wide=True),
                prev_subgradient=trees.zeros(params, wide=True),
                prev_value=trees.replicated(params, 0),
                slack=trees.replicated(params, 0),
                length=trees.replicated(params, 0),
                rejections=trees.replicated(params, 0, jnp.int32),
            )
        subgradient = trees.zeros(params, wide=True)
        return AdProxState(stepsize.init(params), trees.zeros(params), subgradient, acceleration)

    def update(self, grads: Tree, state: Any, params: Tree, **extra: Any) -> tuple[Tree, Any]:
        old, value = state.inner, extra.get("value")
        secant = stepsize.measure(
            params, old.prev_params, grads, old.prev_grads,
            sizes_needed=self.accelerate or old.points <= 1, value=value, axis_name=self.axis_name,
        )  # fmt: skip
        lam, theta = stepsize.next_stepsize(
            _rules.proximal(), secant, old.stepsize, old.theta, old.points,
            init_stepsize=self.init_stepsize, eps=trees.epsilon(params), proximal=True,
        )  # fmt: skip
        accepted, decrease_so_far = secant.finite, None
        if self.accelerate:
            accepted, decrease_so_far = self._judge(grads, state, params, value, secant)
        new = stepsize.record(old, secant, params, grads, lam, theta, accepted)

        point = trees.combine((1, new.prev_params), (-lam, new.prev_grads))
        acceleration = None
        if decrease_so_far is not None:
            shift, acceleration = self._accelerate(state, new, point, secant, accepted)
            point = trees.combine((1, point), (1, shift))
            acceleration = acceleration._replace(slack=decrease_so_far)
            if value is not None:
                value = decrease.as_value(value, lam)
                acceleration = acceleration._replace(
                    prev_value=jnp.where(accepted, value, acceleration.prev_value)
                )
        target, subgradient = apply_prox(self.prox, point, lam, params)
        updates = trees.cast_like(trees.subtract(target, params), params)
        return updates, AdProxState(new, target, subgradient, acceleration)

    def _judge(
        self, grads: Tree, state: AdProxState, params: Tree, value: Any, secant: Secant
    ) -> tuple[jax.Array, jax.Array]:
        """Accepts a model step if loss plus penalty rose by no more than the slack.

        A prox does not reveal its penalty's value, so the change in that is the
        trapezoid rule on its two subgradients.
        """
        old, past = state.inner, state.acceleration
        assert past is not None
        tried = secant.moved & (old.points > 0)
        distance = jnp.where(tried, secant.distance, 0)
        along = unit(trees.subtract(params, old.prev_params), distance)
        grads = trees.where(tried, grads, old.prev_grads)
        loss = inner(along, trees.combine((0.5, grads), (0.5, old.prev_grads)), self.axis_name)
        loss *= distance
        if value is not None:
            loss = decrease.line(past.prev_value, value, loss, 0 * distance, tried).mean_slope
        ends = trees.combine((0.5, state.subgradient), (0.5, past.prev_subgradient))
        rise = loss + inner(along, ends, self.axis_name) * distance
        accepted = secant.finite & ((past.length == 0) | (rise <= past.slack))
        slack = jnp.where(tried, _SLACK_KEPT * (past.slack - rise), 0)
        return accepted, jnp.where(accepted, jnp.where(slack > 0, slack, 0), past.slack)

    def _accelerate(
        self, state: AdProxState, new: AdGDState, point: Tree, secant: Secant, accepted: jax.Array
    ) -> tuple[Tree, Acceleration]:
        """The shift of ``point`` that turns a plain step into a quasi-Newton one.

        The model is of the gradient mapping ``G = (x - prox(x - λ g)) / λ``, which on a
        fixed set of active constraints is the gradient in the free directions. Replacing
        ``λ G`` by ``H G`` *before* the prox keeps every iterate exactly feasible.
        """
        old, past, lam, axis_name = state.inner, state.acceleration, new.stepsize, self.axis_name
        assert past is not None
        eps = trees.epsilon(new.prev_params)
        plain, _ = apply_prox(self.prox, point, lam, point)
        mapping = trees.combine((1 / lam, trees.subtract(new.prev_params, plain)))
        size, change = norms(mapping, Difference(mapping, past.prev_mapping), axis_name=axis_name)

        stepped = accepted & secant.moved & (old.points > 0)
        distance = jnp.where(stepped, secant.distance, 0)
        pair = memory.make_pair(
            past.memory,
            unit(trees.subtract(new.prev_params, old.prev_params), distance),
            unit(trees.subtract(mapping, past.prev_mapping), change),
            axis_name,
        )
        convex = (pair.cosine * change > eps * size) & (pair.cosine > eps)
        rejections = jnp.where(accepted, 0, past.rejections + 1)
        stuck = secant.finite & ~secant.moved & (secant.grad_change == 0)
        order = memory.Order(
            store=stepped & convex,
            clear=(rejections >= _MAX_REJECTIONS) | stuck | (stepped & ~convex),
            scale=representable(divide(distance, change)),
        )
        model = memory.update(past.memory, pair, order, axis_name)

        direction = memory.apply(model, unit(mapping, size), axis_name)
        reach = norms(direction, axis_name=axis_name)[0]
        reach = jnp.where((model.pairs > 0) & jnp.isfinite(reach), reach, 0)
        growth = jnp.where(old.points > 1, _MAX_GROWTH, _MAX_GROWTH / eps**0.5)
        radius = jnp.where(stepped, growth * jnp.maximum(distance, lam * size), jnp.inf)
        radius = jnp.where(accepted, radius, past.length / 3)
        length = jnp.minimum(model.scale * size * reach, radius)
        shift = trees.combine(
            (jnp.where(length > 0, lam, 0), mapping), (-length, unit(direction, reach))
        )
        return shift, past._replace(
            memory=model,
            prev_mapping=mapping,
            prev_subgradient=trees.where(accepted, state.subgradient, past.prev_subgradient),
            length=length,
            rejections=rejections,
        )


def adprox(
    prox: Prox,
    init_stepsize: Scalar | None = None,
    *,
    accelerate: bool = False,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Adaptive proximal gradient, for a smooth loss plus a penalty or a constraint.

    ::

        λ_k = min(√(2/3 + θ_{k-1}) λ_{k-1},  λ_{k-1} / √[2 λ_{k-1}² L_k² - 1]₊)
        x_{k+1} = prox(x_k - λ_k g_k, λ_k)

    It provably converges when loss and penalty are convex. ``grads``, and the optional
    ``value=``, are those of the smooth loss alone.

    Args:
        prox: ``prox(params, stepsize)``; see :mod:`optax_adgd.prox`.
        init_stepsize: λ₀. By default a short probe finds one near ``1 / L₁``.
        accelerate: take safeguarded quasi-Newton steps, as ``minimize`` does by default.
            A heuristic, which calls ``prox`` twice a step and keeps 27 parameter trees.
        axis_name: the ``shard_map`` or ``pmap`` axes over which parameters are split.

    Example:
        >>> import jax.numpy as jnp, optax_adgd as oa
        >>> loss = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> sol = oa.minimize(loss, jnp.zeros(2), method=oa.adprox(oa.prox.l1(1.0)))
        >>> print(sol.params.round(3))
        [2. 0.]

    References:
        Malitsky and Mishchenko, *Adaptive Proximal Gradient Method for Convex
        Optimization*, NeurIPS 2024.
    """
    if not callable(prox):
        raise TypeError(f"`prox` must be a function `prox(params, stepsize)`, got {prox!r}.")
    if getattr(getattr(prox, "func", prox), "__module__", "").startswith("optax.projections"):
        raise TypeError(  # it would take the stepsize for its radius
            "An Optax projection takes no stepsize. Wrap it in `optax_adgd.prox.constraint`."
        )
    check_positive("init_stepsize", init_stepsize)
    return AdProx(prox, init_stepsize, bool(accelerate), axis_name).transformation()


def _is_adprox(node: Any) -> bool:
    return isinstance(node, AdProx)


def prox_of(method: optax.GradientTransformation) -> Prox | None:
    """The operator that ``method`` was built with, if it is a bare ``adprox``."""
    found = bare(method)
    return found.prox if _is_adprox(found) else None


def with_prox(method: optax.GradientTransformation, prox: Any) -> optax.GradientTransformation:
    """A bare ``adprox`` with its operator replaced."""
    return jax.tree.map(lambda old: dataclasses.replace(old, prox=prox), method, is_leaf=_is_adprox)
