"""A ``Problem`` as the first ``State`` of the quick stage."""

from collections.abc import Callable
from typing import Any

import jax

from optax_adgd._curvature import dense
from optax_adgd._curvature.secant import Point
from optax_adgd._numerics import arrays
from optax_adgd._numerics.arrays import Array, namespace
from optax_adgd._problem import columns, restarts
from optax_adgd._problem.problem import Problem, Start
from optax_adgd._problem.status import RUNNING, UNCONFIRMED, Status
from optax_adgd._problem.units import units_of_columns
from optax_adgd._quick import bfgs
from optax_adgd._quick.gauss_newton import GaussNewton
from optax_adgd._quick.state import State
from optax_adgd._solving import history


def first_state(xp: Any, problem: Problem, method: bfgs.BFGS | GaussNewton) -> State:
    start, count, columns_of = problem.start, problem.batch_size, problem.to_columns(xp)
    point = given = columns_of(start.params)
    box = problem.bounds(xp)
    if not box.absent:
        point = xp.where(box.lower > box.upper, xp.nan, box.clip(given))
    elif problem.penalty:
        box = box.or_infinite(point)
    known = start.origin
    origin = restarts.informative(given, point) if known is None else columns_of(known)
    units, typical = units_of_columns(origin)

    position, zero, none = point / units, xp.zeros(count, units.dtype), xp.zeros(count, xp.int32)
    state = State(
        index=xp.arange(count, dtype=xp.int32),
        units=units,
        origin=origin / units,
        typical=typical,
        box=jax.tree.map(lambda side: side / units, box),
        here=Point(position, zero + xp.inf, xp.zeros_like(position)),
        outputs=columns.blank(xp, problem.outputs, count),
        trial=position,
        model=method.model(typical),
        evaluations=none,
        products=none,
        initial_value=zero + xp.inf,
        initial_residual=zero,
        history=None,
        status=none + RUNNING,
    )
    if problem.history:
        state = state._replace(history=history.init(state.entry, problem.history))
    return state if start.restart is None else _resumed(state, start, columns_of)


def _resumed(state: State, start: Start, columns_of: Callable[[Any], Array]) -> State:
    """With what the solution that was given as the start had found."""
    xp, model = namespace(state.trial), state.model
    saved = getattr(start.restart.method_state, "memory", None)  # which a lasso lacks
    if isinstance(saved, dense.Dense) and isinstance(model, bfgs.Model):
        factor = columns_of(saved.factor).reshape(model.inverse.shape)
        inverse = arrays.product(factor, arrays.transposed(factor))
        known = columns_of(saved.pairs)[0] > 0
        model = model._replace(inverse=xp.where(known, inverse, model.inverse), has_scale=known)
    # A solve that did not succeed has had its quick stage, and the careful one goes on with it.
    succeeded = columns_of(start.prev_status)[0] == Status.CONVERGED.value
    return state._replace(
        model=model,
        initial_value=columns_of(start.prev_value)[0],
        initial_residual=columns_of(start.restart.initial_residual)[0],
        status=xp.where(succeeded, state.status, UNCONFIRMED),
    )
