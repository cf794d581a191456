"""A ``Problem`` as the first ``State`` of the quick stage."""

from collections.abc import Callable
from typing import Any

import jax

from optax_adgd._curvature import dense
from optax_adgd._curvature.secant import Point
from optax_adgd._numerics import arrays, trees
from optax_adgd._numerics.arrays import Array, namespace
from optax_adgd._problem import columns, restarts, rows
from optax_adgd._problem.problem import Problem, Start
from optax_adgd._problem.status import RUNNING, UNCONFIRMED, Status
from optax_adgd._problem.units import typical_sizes, units_of
from optax_adgd._quick import bfgs
from optax_adgd._quick.gauss_newton import GaussNewton
from optax_adgd._quick.state import Box, State
from optax_adgd._solving import history


def first_state(xp: Any, problem: Problem, method: bfgs.BFGS | GaussNewton) -> State:
    like, restart = problem.like, problem.start.restart
    count, dtype = rows.count(problem) if rows.queue(problem) else 1, trees.scalar_dtype(like)
    columns_of = lambda tree: columns.of_tree(xp, tree, count, dtype)
    point = given = columns_of(problem.start.params)
    box = Box()
    if problem.penalty:
        box = box.or_infinite(point)
    elif problem.prox is not None:
        box = Box(*map(columns_of, columns.sides(xp, problem.prox, like)))
        point = xp.where(box.lower > box.upper, xp.nan, box.clip(given))
    known = problem.start.origin if restart is None else restart.origin
    origin = restarts.informative(given, point) if known is None else columns_of(known)
    units, _ = units_of(abs(origin), len(origin), lambda *terms: [term.sum(0) for term in terms])

    position, typical = point / units, typical_sizes(origin / units)
    zero, none = xp.zeros(count, dtype), xp.zeros(count, xp.int32)
    blank = lambda leaf: xp.zeros((*leaf.shape, count), leaf.dtype)
    state = State(
        index=xp.arange(count, dtype=xp.int32),
        units=units,
        origin=origin / units,
        typical=typical,
        box=jax.tree.map(lambda side: side / units, box),
        here=Point(position, zero + xp.inf, xp.zeros_like(position)),
        outputs=jax.tree.map(blank, problem.outputs),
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
    return state if restart is None else _resumed(state, problem.start, columns_of)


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
