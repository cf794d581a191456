"""``minimize_batch``: many solves, of which the finished ones cost nothing."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_adgd._methods.adprox import Prox
from optax_adgd._methods.base import check_count
from optax_adgd._numerics import trees
from optax_adgd._rules import Scalar
from optax_adgd._solving import devices as placement
from optax_adgd._solving import lanes as scheduling
from optax_adgd._solving import problem, staging
from optax_adgd._solving.implicit import attach_derivatives
from optax_adgd._solving.minimize import MAX_STEPS
from optax_adgd._solving.problem import Problem
from optax_adgd._solving.solution import Solution

_MOST_PARAMETERS = 1 << 21  # over all lanes; a quasi-Newton state is 35 times that
_ACCELERATOR_LANES = 1024  # a guess: only CPUs were measured


def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = 0,
    lanes: int | None = None,
    devices: Sequence[Any] | None = None,
    method: optax.GradientTransformation | None = None,
    prox: Prox | None = None,
    rtol: Scalar | None = None,
    atol: Scalar | None = None,
    max_steps: int | jax.Array = MAX_STEPS,
    has_aux: bool = False,
    history: int = 0,
    progress: bool = False,
) -> Solution:
    """``vmap`` of :func:`minimize`, except that a finished problem gives up its lane.

    Working memory grows with ``lanes``, not with the batch, and shared data is not copied.

    Args:
        in_axes: ``(x0_axis, args_axes)``, each as for ``jax.vmap``: ``None`` marks what all
            problems share. A third entry batches the numbers in ``prox``, as in
            ``prox=l1(strengths), in_axes=(None, None, 0)``.
        lanes: problems solved at once on each device. By default, chosen from their size.
        devices: the devices that share the batch. By default, all of this process's.

    The other arguments are those of :func:`minimize`.

    Example:
        >>> import jax.numpy as jnp, optax_adgd as oa
        >>> loss = lambda x, target: jnp.cosh(x - target)
        >>> targets = jnp.array([1.0, 2.0, 3.0])
        >>> sol = oa.minimize_batch(loss, 0.0, (targets,), in_axes=(None, (0,)))
        >>> print(sol.success, sol.params.round())
        [ True  True  True] [1. 2. 3.]
    """
    task = problem.build(
        fun, x0, args, method=method, prox=prox, rtol=rtol, atol=atol, max_steps=max_steps,
        has_aux=has_aux, history=history, progress=progress,
    )  # fmt: skip
    skeleton, arrays = staging.split(task)
    axes = _axes(task, in_axes)
    count = _batch_size(arrays, axes)
    chosen = placement.choose(devices, count)
    if lanes is None:
        lanes = _default_lanes(task, arrays, axes, count, chosen)
    arrays = placement.place(arrays, chosen)
    return _minimize_batch(skeleton, axes, check_count("lanes", lanes, 1), chosen, arrays)


def _axes(task: Problem, in_axes: Any) -> tuple[int | None, ...]:
    """The batch axis of each dynamic leaf of ``task``."""
    if not isinstance(in_axes, tuple | list):
        in_axes = (in_axes, in_axes)
    if len(in_axes) not in (2, 3):
        raise ValueError(
            f"`in_axes` must be `(x0_axis, args_axes)` or `(x0_axis, args_axes, prox_axis)`, got "
            f"{in_axes!r}. Put the axes of several arguments in a tuple: `(None, (0, None))`."
        )
    x0_axis, args_axes, prox_axis = (*in_axes, None)[:3]
    if prox_axis is not None and task.prox is None:
        raise ValueError(
            "A third entry of `in_axes` is for `prox`, but there is no `prox`. Put the axes of "
            "several arguments in a tuple: `(None, (None, 0))`."
        )
    args_axes = tuple(args_axes) if isinstance(args_axes, list) else args_axes
    start = x0_axis if task.start.prev_value is not None else problem.Start(x0_axis)
    prefix = Problem(start, args_axes, prox_axis, *[None] * (len(task) - 3))  # type: ignore[arg-type]
    axes: list[int | None] = []

    def expand(axis: Any, part: Any) -> None:
        axes.extend(axis for leaf in jax.tree.leaves(part) if staging.is_dynamic(leaf))

    try:
        jax.tree.map(expand, prefix, task, is_leaf=lambda node: node is None)
    except ValueError as error:
        raise ValueError(
            f"`in_axes={in_axes!r}` does not match the structure of `x0` and of the "
            f"{len(task.args)} `args`. Give each argument an axis, or None if it is shared."
        ) from error
    return tuple(axes)


def _batch_size(arrays: list[Any], axes: tuple[int | None, ...]) -> int:
    sizes = set()
    for array, axis in zip(arrays, axes, strict=True):
        if axis is None:
            continue
        if not isinstance(axis, int) or not -jnp.ndim(array) <= axis < jnp.ndim(array):
            raise ValueError(
                f"`in_axes` names axis {axis!r} of an array of shape {jnp.shape(array)}. "
                "Use None for what all problems share."
            )
        sizes.add(jnp.shape(array)[axis])
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            "`in_axes` must pick out batch axes of one size, at least 1, but found sizes "
            f"{sorted(sizes)}. Use None for what all problems share, and an axis for the rest."
        )
    return sizes.pop()


def _default_lanes(
    task: Problem,
    arrays: list[Any],
    axes: tuple[int | None, ...],
    count: int,
    devices: tuple[Any, ...],
) -> int:
    size = trees.size(task.start.params)
    if axes[0] is not None:
        size //= count
    fit_in_memory = max(_MOST_PARAMETERS // max(size, 1), 1)
    if devices[0].platform != "cpu":
        return min(_ACCELERATOR_LANES, fit_in_memory)
    # On a CPU, more lanes pay only by turning products with shared data into matrix products.
    shared = sum(jnp.size(a) for a, axis in zip(arrays, axes, strict=True) if axis is None)
    # Refilling needs a queue, so the lanes are a fraction of the batch.
    return min(64 if shared > 100 * size else 32, max(count // len(devices) // 2, 4), fit_in_memory)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _minimize_batch(
    skeleton: staging.Skeleton,
    axes: tuple[int | None, ...],
    lanes: int,
    devices: tuple[Any, ...],
    arrays: list[Any],
) -> Solution:
    pairs = list(zip(arrays, axes, strict=True))
    queue = [jnp.moveaxis(array, axis, 0) for array, axis in pairs if axis is not None]

    def problem_of(row: list[jax.Array]) -> Problem:
        own = iter(row)
        return skeleton.fill([array if axis is None else next(own) for array, axis in pairs])

    def run(share: list[jax.Array]) -> Solution:
        return scheduling.run(problem_of, share, lanes, skeleton.fill(arrays).progress)

    solutions = staging.without_derivatives(lambda: placement.spread(run, queue, devices))
    return jax.vmap(lambda row, sol: attach_derivatives(problem_of(row), sol))(queue, solutions)
