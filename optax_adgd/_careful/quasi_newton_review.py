"""Between two rounds of the quasi-Newton driver: measure the Hessian, check, and go on with it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._careful.quasi_newton_stepper import QuasiNewtonStepper
from optax_adgd._careful.solve_state import Solve, checked, only_if
from optax_adgd._careful.stepper import Round
from optax_adgd._methods import quasi_newton
from optax_adgd._numerics import trees
from optax_adgd._numerics.reductions import largest
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem.status import AT_REST, RUNNING
from optax_adgd._second_order import dense, krylov
from optax_adgd._second_order.accuracy import Order, has_fallen
from optax_adgd._second_order.check import Verdict
from optax_adgd._second_order.curvature import Curvature
from optax_adgd._second_order.local import Local, in_a_box

_SAFE = 10.0  # the longest Newton step to take, relative to the parameters
_TIGHTER = 0.1  # than the last round's tolerance, after a check that did not end the solve
_NEARER = 0.01  # than the Newton step that remained, if that is less
_NEWTON_STEPS = 3  # in which a solve that is near a minimum must arrive, or be checked again
_CONTRACTION = 30.0  # of the step over those; on a tail or a quartic it shrinks far less


class _Restart(NamedTuple):
    """An order to start again with an empty model."""

    due: jax.Array
    position: Tree
    drops_scaling: jax.Array


def review(stepper: QuasiNewtonStepper, solve: Solve) -> Solve:
    """Changes nothing unless the round is over."""
    round, carry, due = solve.round, solve.carry, solve.is_due
    here, is_first = quasi_newton.last_accepted(carry.state.driver), carry.evaluations == 1
    at_rest = (carry.status == AT_REST) | ~_fell(stepper, solve)
    is_checked = stepper.problem.limits.checked

    wrong_units = round.initial_scaling.is_outgrown(here.params)
    wrong_units |= is_first & ~at_rest & round.initial_scaling.misleads(here.grads)
    if not is_checked:  # with no check to notice a unit that is too small, idling must tell
        wrong_units |= carry.status == AT_REST
    wrong_units &= due & ~round.unscaled
    restart = _Restart(wrong_units, here.params, wrong_units)
    end = jnp.where(due, carry.evaluations + stepper.round_length, round.end)
    solve = solve._replace(round=round._replace(end=end))

    if is_checked or stepper.measures_early:
        wanted = due & ~wrong_units & (at_rest | (stepper.takes_hessian & ~is_first))
        thorough = wanted & at_rest & is_checked
        measure = lambda old: _measured(stepper, old[0], wanted, thorough)
        solve, restart = only_if(wanted, measure, (solve, restart))
    return _restarted(stepper, solve, restart)


def _fell(stepper: QuasiNewtonStepper, solve: Solve) -> jax.Array:
    """Whether the round has lowered the loss."""
    return has_fallen(solve.carry.accepted.value, solve.value, trees.epsilon(stepper.like))


def _measured(
    stepper: QuasiNewtonStepper, solve: Solve, wanted: jax.Array, thorough: jax.Array
) -> tuple[Solve, _Restart]:
    """Unless ``thorough``, a Hessian that is not positive semidefinite is of no use."""
    problem, round, driver = stepper.problem, solve.round, solve.carry.state.driver
    here, bounds = quasi_newton.last_accepted(driver), stepper.bounds(round)
    local = in_a_box(problem, round.scaling, here, stepper.like, bounds, wanted)
    curvature = _curvature(stepper, solve, local, wanted, thorough)
    solve = solve._replace(products=solve.products + curvature.products)

    # From a huge start, the same numbers in the caller's units lose less to rounding.
    rounding = curvature.rounding
    shrinks = thorough & round.has_huge_units & curvature.cancels
    shrinks &= rounding.of_params > rounding.eps * rounding.value
    position = trees.where(
        shrinks, trees.divide_each(here.params, round.initial_scaling.units), here.params
    )
    wrong_units = shrinks | round.scaling.is_too_fine(
        curvature.wants_far_move, local.here.grads, here.value
    )
    usable = wanted & ~wrong_units & (curvature.definite | thorough)
    # Far from a minimum, Newton's step can jump into another valley, so BFGS goes on while it can.
    is_safe = curvature.definite & (largest(local.relative(curvature.step)) <= _SAFE)
    stalled = thorough & (~_fell(stepper, solve) | (driver.rejections > 0))
    # A step that a bound would clip is no longer Newton's, and the model would not know.
    is_feasible = ~bounds.is_crossed(here.params, curvature.step)
    adopted = usable & is_feasible & ((is_safe & curvature.bounds_gain) | stalled)
    restart = _Restart(wrong_units, position, wrong_units)

    if problem.limits.checked:
        order = Order.DENSE if stepper.takes_hessian else Order.LIMITED
        solve, verdict = checked(problem, solve, local, curvature, order, usable)
        solve = solve._replace(
            round=_next_round(solve, verdict, curvature, usable & thorough, is_safe)
        )
        adopted |= verdict.near
        # Where Newton's step has been tried in vain, or there is none, AdGD's may yet lead on.
        in_vain = usable & ((verdict.record.stalls > 1) | (stalled & ~adopted))
        lower = stepper.following(round, driver, verdict.escape)
        restart = restart._replace(
            due=wrong_units | verdict.lower | (in_vain & (solve.carry.status == RUNNING)),
            position=trees.where(verdict.lower, lower, position),
        )
    return _with_newtons_step(stepper, solve, curvature, adopted), restart


def _curvature(
    stepper: QuasiNewtonStepper, solve: Solve, local: Local, wanted: jax.Array, thorough: jax.Array
) -> Curvature:
    if stepper.takes_hessian or stepper.problem.suits_dense(stepper.like):
        return dense.measure(local, wanted, thorough)
    model = solve.carry.state.driver.memory
    return krylov.measure(
        local, lambda v: model.search_direction(trees.combine((-1, v)), None)[1], wanted
    )


def _with_newtons_step(
    stepper: QuasiNewtonStepper, solve: Solve, curvature: Curvature, adopted: jax.Array
) -> Solve:
    """The driver takes that step next. A dense model also takes the measured curvature."""
    state, round, old = solve.carry.state, solve.round, solve.carry.state.driver
    adopted &= jnp.isfinite(curvature.gain)
    limits = quasi_newton.Limits.wide(old)
    proposed, step = quasi_newton.propose(old, curvature.step, limits, stepper.setting(round))
    driver = old._replace(
        length=jnp.where(adopted, proposed.length, old.length),
        rejections=jnp.where(adopted, 0, old.rejections),
    )
    if stepper.takes_hessian:
        measured = old.memory.measured(curvature.factor, curvature.heading)
        driver = driver._replace(memory=trees.where(adopted, measured, old.memory))
    trial = trees.where(adopted, stepper.following(round, driver, step), state.trial)
    return solve.with_carry(state=state._replace(trial=trial, driver=driver))


def _next_round(
    solve: Solve, verdict: Verdict, curvature: Curvature, at_rest: jax.Array, is_safe: jax.Array
) -> Round:
    """Near a minimum, the next round's first few steps may end the solve."""
    round, target, move = solve.round, curvature.rounding.target, verdict.newton.move
    tolerance = jnp.fmin(_TIGHTER * round.tolerance, _NEARER * move)
    tolerance = jnp.where(is_safe, tolerance, 0)  # a small step of the model has meant nothing
    tolerance = jnp.where(verdict.near, jnp.maximum(tolerance, target.move), tolerance)
    # From a huge start, what is left of the loss may be all rounding, which only a check sees.
    unseen = round.has_huge_units & verdict.newton.ends(curvature.rounding.value)
    return round._replace(
        tolerance=jnp.where(at_rest, tolerance, round.tolerance),
        goal=target._replace(move=jnp.clip(move / _CONTRACTION, target.move, 10 * target.move)),
        goal_end=jnp.where(verdict.near & ~unseen, solve.carry.evaluations + _NEWTON_STEPS, 0),
    )


def _restarted(stepper: QuasiNewtonStepper, solve: Solve, restart: _Restart) -> Solve:
    round, state, driver = solve.round, solve.carry.state, solve.carry.state.driver
    # With no evaluation left, the answer must stay the point whose value is known.
    due = restart.due & (solve.carry.evaluations <= stepper.problem.limits.max_steps)
    unscaled = due & restart.drops_scaling
    round = round._replace(
        unscaled=round.unscaled | unscaled,
        tolerance=jnp.where(unscaled, stepper.first_tolerance, round.tolerance),
        goal_end=None if round.goal_end is None else jnp.where(due, 0, round.goal_end),
    )
    params = trees.multiply_each(restart.position, round.initial_scaling.units)
    position = stepper.bounds(round).clip(trees.where(unscaled, params, restart.position))
    inner = driver.inner._replace(points=jnp.where(due, 0, driver.inner.points))
    state = state._replace(
        trial=trees.where(due, position, state.trial),
        driver=driver._replace(inner=inner),
        progress=state.progress and state.progress.afresh(due),
    )
    record = solve.record and solve.record.forgotten(unscaled)
    return solve.with_carry(state=state)._replace(round=round, record=record)
