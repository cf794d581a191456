"""Between two rounds of any method but the quasi-Newton driver.

A check that does not end the solve says how far the method's residual has yet to fall. The default
method for a prox also takes Newton's steps on the face that it has settled on.
"""

import jax
import jax.numpy as jnp

from optax_adgd._careful.optax_stepper import OptaxStepper, stepsize_of
from optax_adgd._careful.solve_state import Solve, checked, only_if
from optax_adgd._curvature.secant import Point
from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.branches import when
from optax_adgd._numerics.reductions import largest
from optax_adgd._numerics.scalars import representable
from optax_adgd._problem import stationarity
from optax_adgd._problem.problem import ALWAYS_DENSE
from optax_adgd._problem.status import AT_REST, RUNNING
from optax_adgd._second_order import chord, dense, face, krylov
from optax_adgd._second_order.accuracy import Newton, Order
from optax_adgd._second_order.chord import Chord
from optax_adgd._second_order.curvature import Curvature, displacement
from optax_adgd._second_order.local import Local, unconstrained

_LEAST_REDUCTION, _MOST_REDUCTION = 2.0, 1e4  # of the residual in a round
_LENGTHENING = 4  # a round takes one more step for each so many before it


def review(stepper: OptaxStepper, solve: Solve) -> Solve:
    """Changes nothing unless the round is over."""
    return only_if(solve.is_due, lambda old: _measured(stepper, old, solve.is_due), solve)


def _measured(stepper: OptaxStepper, solve: Solve, wanted: jax.Array) -> Solve:
    problem, round, state = stepper.problem, solve.round, solve.carry.state
    params, start = state.accepted, round.initial_scaling
    at_rest = wanted & (solve.carry.status == AT_REST)
    round = round._replace(unscaled=round.unscaled | start.is_outgrown(start.position(params)))
    if problem.prox is None:
        local = unconstrained(problem, round.scaling, params, wanted)
    else:
        here = Point(params, *problem.value_and_grad(params)[::2])
        t = face.stepsize(here, stepsize_of(state.method_state))
        local = face.of_prox(problem, round.scaling, here, t, wanted)
    if stepper.takes_newtons or (flat.size(params) <= ALWAYS_DENSE and problem.suits_dense(params)):
        curvature = dense.measure(local, wanted, at_rest)
    else:
        curvature = krylov.measure(local, None, wanted)
    evaluations = solve.carry.evaluations + 1
    curvature, looked = _flat_if_gradient_cancels(
        local, curvature, evaluations <= problem.limits.max_steps
    )
    wrong_units = round.scaling.is_too_fine(
        curvature.wants_far_move, local.here.grads, local.here.value
    )
    state = state._replace(progress=state.progress.afresh(at_rest))
    solve = solve.with_carry(state=state, evaluations=evaluations + looked)
    solve = solve._replace(round=round, products=solve.products + curvature.products)
    if problem.chooses_model and problem.prox is not None:
        shrinks = round.has_huge_units & curvature.cancels
        solve, wrong_units = _shrunk(stepper, solve, shrinks), wrong_units | shrinks

    usable = wanted & ~wrong_units
    if stepper.takes_newtons:
        spare = problem.limits.max_steps - solve.carry.evaluations
        allowed = jnp.where(usable, spare, 0).astype(jnp.int32)
        found = chord.solve(problem, local, curvature, here, t, allowed)
        solve, newton = _go_on_from(stepper, solve, local, curvature, found, at_rest & usable)
    else:
        solve, verdict = checked(problem, solve, local, curvature, Order.FIRST, usable)
        newton = verdict.newton

    reduction = _residual_reduction(newton, curvature.rounding.first_order_target)
    tolerance = state.residual / (reduction * representable(stepper.reference(state)))
    tolerance = jnp.where(at_rest, tolerance, round.tolerance)
    round = solve.round._replace(unscaled=round.unscaled | wrong_units, tolerance=tolerance)
    return solve._replace(round=round)


def _flat_if_gradient_cancels(
    local: Local, curvature: Curvature, can_look: jax.Array
) -> tuple[Curvature, jax.Array]:
    """One long step down a tail can end where every term of the gradient cancels exactly.

    Unlike at a minimum, it then cancels twice as far out too, and the displacement counts as flat.
    Also says whether that took an evaluation.
    """
    cancels = lambda grads: largest(trees.absolute(grads)) == 0
    way, looks = displacement(local, curvature.lost_influence), cancels(local.here.grads) & can_look
    look = lambda step: trees.cast_like(local.sample(step).grads, step)
    grads = when(looks, look, trees.where(looks, way, local.here.grads))
    return curvature._replace(flat=trees.where(cancels(grads), way, curvature.flat)), looks


def _shrunk(stepper: OptaxStepper, solve: Solve, wanted: jax.Array) -> Solve:
    """Starts again from the same numbers in the caller's units, less the size of a huge start."""
    state, start, prox = solve.carry.state, solve.round.initial_scaling, stepper.problem.prox
    assert prox is not None
    position = trees.divide_each(start.position(state.accepted), start.units)
    shrunk = stationarity.feasible(prox, start.params(position, state.accepted))
    afresh = state._replace(trial=shrunk, method_state=stepper.problem.init(shrunk))
    return solve.with_carry(state=trees.where(wanted, afresh, state))


def _go_on_from(
    stepper: OptaxStepper,
    solve: Solve,
    local: Local,
    curvature: Curvature,
    found: Chord,
    at_rest: jax.Array,
) -> tuple[Solve, Newton]:
    """The method goes on from the end of Newton's steps, and stops there if that is a minimum."""
    problem, arrived = stepper.problem, found.arrived
    solve = solve.with_carry(evaluations=solve.carry.evaluations + found.evaluations)
    solve, verdict = checked(problem, solve, local, curvature, Order.FACE, at_rest | arrived)

    state, count = solve.carry.state, solve.carry.evaluations
    method_state = state.method_state.with_next_point(found.end)
    moved = state._replace(trial=found.end.params, method_state=method_state)
    # On a tail the steps never arrive, and would only hide it from the next check.
    adopted = (arrived | (found.moved & ~at_rest)) & (solve.carry.status == RUNNING)
    solve = solve.with_carry(state=trees.where(adopted, moved, state))
    end = count + stepper.round_length + count // _LENGTHENING
    # From a huge start, what is left may be hidden by rounding, which only a check there sees.
    ends = arrived & verdict.near & ~solve.round.has_huge_units
    round = solve.round._replace(end=end, goal_end=jnp.where(ends, count + 1, 0))
    return solve._replace(round=round), verdict.newton


def _residual_reduction(newton: Newton, target: Newton) -> jax.Array:
    """Of the residual, that should bring the Newton step within the ``target``."""
    excess = jnp.maximum(newton.move / target.move, jnp.sqrt(newton.gain / target.gain))
    return jnp.clip(_LEAST_REDUCTION * jnp.nan_to_num(excess), _LEAST_REDUCTION, _MOST_REDUCTION)
