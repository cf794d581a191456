"""The ends of the intervals of a block of problems: where their paths begin, and what they found.

There is a path for each problem, side and profiled entry, in that order.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_adgd._inference import paths, samples
from optax_adgd._inference.estimates import Flaw
from optax_adgd._inference.intervals import Profile
from optax_adgd._inference.paths import End, Path, Route
from optax_adgd._methods.bounds import Bounds
from optax_adgd._numerics import trees
from optax_adgd._numerics.arrays import Array, dot, namespace
from optax_adgd._numerics.scalars import power_of_two, representable
from optax_adgd._problem import columns, rescaling
from optax_adgd._problem.problem import Problem

_FREEDOMS = 200  # beyond so many, Student's quantile is linear in their reciprocal
_FIRST_GUESS = 0.3  # of a parameter's size, for the end of an interval that has no standard error


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Request:
    entries: tuple[int, ...]
    level: float


class Known(NamedTuple):
    """Of each problem, from its solution and its uncertainty."""

    params: Any
    lower: Array
    upper: Array
    start_sizes: Array
    errors: Any
    correlation: Array
    flaw: Array
    scatter: Array
    freedom: Array  # ``None`` unless the scatter is an estimate
    factor: Array = None  # of the residuals


def find(xp: Any, problem: Problem, known: Known, request: Request) -> Profile:
    """With the problems along the first axis of the result."""
    like, columns_of = problem.like, problem.to_columns(xp)
    known = Known(*(x if x is None else columns_of(x) for x in known))
    quantile = xp.full_like(known.params[0], _quantile(xp, request.level, known.freedom))
    route, tangent, guess = _setting_out(problem, known, request, quantile)
    has_errors = known.flaw[0, route.index] == Flaw.NONE.value
    end = xp.where(has_errors, End.RUNNING.value, End.FAILED.value).astype(xp.int32)
    solve = functools.partial(samples.solved, problem)
    path = paths.follow(solve, route, tangent, guess, end, trees.epsilon(like))
    return _result(path, like, known, request, quantile)


def _quantile(xp: Any, level: float, freedom: Array) -> Array:
    """The standard errors in an interval: Student's if the scatter is an estimate, else normal."""
    from scipy.special import ndtri, stdtrit  # which JAX depends on

    normal, freedoms = float(ndtri((1 + level) / 2)), np.arange(_FREEDOMS, 0, -1)
    if freedom is None:
        return normal
    table = np.r_[0, 1 / freedoms], np.r_[normal, stdtrit(freedoms, (1 + level) / 2)]
    return xp.interp(1 / freedom[0], *table)


def _setting_out(
    problem: Problem, known: Known, request: Request, quantile: Array
) -> tuple[Route, Array, Array]:
    """The routes, with the tangents and the distances that the covariance predicts for them."""
    xp, (size, count) = namespace(known.params), known.params.shape
    has_error = xp.isfinite(known.errors) & (known.errors > 0)
    sizes = xp.maximum(abs(known.params), xp.where(has_error, known.errors, known.start_sizes))
    sizes = xp.where(sizes > 0, sizes, 1)
    units = power_of_two(representable(sizes))
    minimum, _ = samples.evaluated(problem, xp.arange(count), known.params / units, units)
    unit_rise = (known.scatter * (1 if known.factor is None else known.factor))[0] ** 2
    if problem.watches_range:
        has_errors = known.flaw[0] == Flaw.NONE.value
        rescaling.require_range(unit_rise[has_errors], units[:, has_errors])

    index, side, entry = (axis.ravel() for axis in np.indices((count, 2, len(request.entries))))
    entry = np.array(request.entries)[entry]
    heading = xp.asarray((np.arange(size)[:, None] == entry) * (2 * side - 1), units.dtype)
    route = Route(
        index=xp.asarray(index, xp.int32),
        heading=heading,
        minimum=jax.tree.map(lambda x: x[..., index], minimum),
        box=Bounds(*((_bound(side) / units)[:, index] for side in (known.lower, known.upper))),
        units=units[:, index],
        sizes=sizes[:, index],
        unit_rise=unit_rise[index],
        threshold=(quantile**2 * unit_rise)[index],
        # Rounding grows with the distance, and would close any interval in the end.
        reach=(sizes / units)[entry, index] * trees.epsilon(problem.like) ** (-1 / 3),
    )

    errors = xp.where(has_error, known.errors / units, 0)
    correlation = xp.nan_to_num(known.correlation.reshape(size, size, count)[:, entry, index])
    tangent = correlation * errors[:, index] / xp.where(has_error, errors, xp.inf)[entry, index]
    # Where there is no standard error, the slope at a bound or the parameter's size must do.
    by_slope = xp.where(
        xp.isnan(known.errors), quantile**2 * unit_rise / abs(minimum.grads), xp.inf
    )
    guess = xp.where(has_error, quantile * errors, xp.fmin(by_slope, _FIRST_GUESS * sizes / units))
    return route, xp.where(heading == 0, tangent * heading.sum(0), heading), guess[entry, index]


def _bound(side: Array) -> Array:
    """Of ``Ranges``, with infinity where there is none."""
    xp = namespace(side)
    return xp.where(abs(side) < np.finfo(side.dtype).max, side, xp.copysign(xp.inf, side))


def _result(path: Path, like: Any, known: Known, request: Request, quantile: Array) -> Profile:
    xp, route, (size, count) = namespace(quantile), path.route, known.params.shape
    by_problem = lambda x: x.reshape(*x.shape[:-1], count, -1)
    is_lower, reached = path.end == End.LOWER.value, path.inner.params * route.units
    found_lower = by_problem(is_lower).any(-1)
    lowest = by_problem(xp.where(is_lower, path.inner.value, xp.inf)).argmin(-1)
    lowest = xp.where(found_lower, by_problem(reached)[:, xp.arange(count), lowest], known.params)

    own = lambda vector: dot(abs(route.heading), vector)
    centre, unit = own(known.params[:, route.index]), dot(route.heading, route.units)
    is_void = (path.end == End.FAILED.value) | found_lower[route.index]
    on_bound = (path.end == End.BOUND.value) & ~is_void
    ends = centre + unit * xp.where(path.end == End.OPEN.value, xp.inf, path.distance)
    ends = xp.where(on_bound, own(reached), xp.where(is_void, xp.nan, ends))

    def tree(numbers: Array, side: int, absent: Any, dtype: Any = None) -> Any:
        """The entries that were not asked for hold ``absent``."""
        places = np.full(size, -1)
        places[list(request.entries)] = range(len(request.entries))
        table = xp.where(places < 0, absent, numbers.reshape(count, 2, -1)[:, side, places])
        return columns.as_tree(table.T, like, dtype)

    curves = xp.stack([centre + unit * path.kept[:, 0], path.kept[:, 1] * quantile[route.index]])
    return Profile(
        lower=tree(ends, 0, np.nan),
        upper=tree(ends, 1, np.nan),
        lower_on_bound=tree(on_bound, 0, False, bool),
        upper_on_bound=tree(on_bound, 1, False, bool),
        found_lower=found_lower,
        level=request.level,
        _lowest=columns.as_tree(lowest, like),
        _params=columns.as_tree(known.params, like),
        _errors=known.errors.T,
        _flaw=known.flaw[0].astype(xp.int32),
        _quantile=quantile,
        _curves=curves.T.reshape(count, 2, len(request.entries), -1, 2),
        _entries=request.entries,
    )
