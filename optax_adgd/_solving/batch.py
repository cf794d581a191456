"""``minimize_batch``: many solves, of which the finished ones cost nothing."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import optax

from optax_adgd._methods.base import check_count
from optax_adgd._methods.operators import Prox
from optax_adgd._numerics import trees
from optax_adgd._problem import rows
from optax_adgd._problem.inputs import MAX_STEPS, Options, gather
from optax_adgd._problem.problem import Problem
from optax_adgd._rules import Scalar
from optax_adgd._solving import fits
from optax_adgd._solving import lanes as scheduling
from optax_adgd._solving.launch import launch
from optax_adgd._solving.rounds import Summary
from optax_adgd._solving.solution import Solution, start_of
from optax_adgd._staging import devices as placement

_LANES, _SHARED_LANES = 32, 64  # on a CPU, more are no faster
_MUCH_SHARED = 100  # entries of shared data for each parameter
_FEWEST_LANES = 4  # fewer do not fill a vector register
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
            problems share. A third entry batches the arrays in ``prox``, as in
            ``prox=l1(strengths), in_axes=(None, None, 0)``; for a box it may be a pair.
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
    options = Options(method, prox, rtol, atol, max_steps, has_aux, history, progress)
    problem, objective = gather(fun, start_of(x0), args, options, rows.parse(in_axes))
    chosen = placement.choose(devices, rows.count(problem))
    lanes = _default_lanes(problem, chosen) if lanes is None else check_count("lanes", lanes, 1)
    return launch(_solve_all, placement.place(problem, chosen), objective, lanes, chosen)


def _default_lanes(problem: Problem, devices: tuple[Any, ...]) -> int:
    size = trees.size(rows.example(problem.start.params))
    fit_in_memory = max(_MOST_PARAMETERS // max(size, 1), 1)
    if devices[0].platform != "cpu":
        return min(_ACCELERATOR_LANES, fit_in_memory)
    # On a CPU, more lanes pay only by turning products with shared data into matrix products.
    shared = trees.size(problem.arrays) - trees.size(rows.queue(problem.arrays))
    # Refilling needs a queue, so the lanes are a fraction of the batch.
    share = max(rows.count(problem) // len(devices) // 2, _FEWEST_LANES)
    return min(_SHARED_LANES if shared > _MUCH_SHARED * size else _LANES, share, fit_in_memory)


def _solve_all(problem: Problem, lanes: int, devices: tuple[Any, ...]) -> Solution:
    if problem.jacobian is not None:
        lanes = min(lanes, fits.most_lanes(problem))
    problem = problem.with_cost(lanes)
    solve = _solve_share if problem.earlier is None else _solve_unfinished
    return placement.spread(
        lambda share: solve(problem, share, lanes), rows.queue(problem), devices
    )


def _solve_share(problem: Problem, share: scheduling.Row, lanes: int) -> Solution:
    found = scheduling.run(lambda row: rows.with_row(problem, row), share, lanes)
    return jax.vmap(Summary.solution)(found)


def _solve_unfinished(problem: Problem, share: scheduling.Row, lanes: int) -> Solution:
    earlier = rows.with_row(problem, share).earlier
    problem_of = lambda row: fits.second_stage(rows.with_row(problem, row))
    found = scheduling.run(problem_of, share, lanes, fits.is_unfinished(earlier.status))
    return jax.vmap(lambda first, later: fits.joined(first, later.solution()))(earlier, found)
