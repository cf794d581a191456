"""Between two rounds: look at the units, measure the Hessian, check, and go on or start again."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._careful import loop
from optax_adgd._careful.solve_state import Solve, only_if
from optax_adgd._careful.stepper import Findings, Stepper
from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem.problem import Problem
from optax_adgd._problem.status import AT_REST, RUNNING, Status
from optax_adgd._second_order import chord, dense, krylov
from optax_adgd._second_order.accuracy import Order, has_fallen
from optax_adgd._second_order.check import Verdict, check
from optax_adgd._second_order.curvature import Curvature, flat_if_gradient_cancels
from optax_adgd._second_order.local import Local


class _Restart(NamedTuple):
    """An order to start again with an empty model."""

    due: jax.Array
    position: Tree  # in the round's working coordinates
    drops_units: jax.Array
    shrinks: jax.Array  # whether the position, and so the start, has been divided by the units


def review(problem: Problem, old: Solve) -> Solve:
    """Ends the solve or begins its next round. Changes nothing unless the round is over."""
    stepper, round, carry, due = loop.stepper_of(problem), old.round, old.carry, old.is_due
    plan, here = stepper.plan, stepper.position(round, carry.state)
    at_rest = carry.status == AT_REST
    if not problem.has_penalty:  # without which the values say nothing
        at_rest |= ~_fell(stepper, old)

    wrong_units = round.initial_scaling.is_outgrown(here) | stepper.doubts_units(
        round, carry, at_rest
    )
    wrong_units &= due & ~round.unscaled
    restart = _Restart(wrong_units, here, wrong_units, jnp.zeros_like(wrong_units))
    end = jnp.where(due, carry.evaluations + plan.round_length, round.end)
    solve = old._replace(round=round._replace(end=end))
    if plan.measures:
        wanted = due & ~wrong_units & (at_rest | (plan.uses_hessian & (carry.evaluations > 1)))
        if problem.evaluations_a_product:
            wanted &= _measurements_left(stepper, solve) > 0
        thorough = wanted & at_rest & problem.limits.checked
        measure = lambda pair: _measured(stepper, pair[0], wanted, thorough)
        solve, restart = only_if(wanted, measure, (solve, restart))
    solve = _restarted(stepper, solve, restart)

    status = jnp.where(_spare(problem, solve) > 0, RUNNING, Status.MAX_STEPS.value)
    undecided = due & (solve.carry.status <= RUNNING)
    solve = solve.with_carry(status=jnp.where(undecided, status, solve.carry.status))
    value = jnp.where(due, solve.carry.accepted.value, solve.value)
    return solve._replace(carry=loop.recorded(problem, solve.carry), value=value)


def _fell(stepper: Stepper, solve: Solve) -> jax.Array:
    """Whether the round has lowered the loss."""
    eps = trees.epsilon(stepper.problem.start.params)
    return has_fallen(solve.carry.accepted.value, solve.value, eps)


def _spare(problem: Problem, solve: Solve) -> jax.Array:
    """The evaluations that are left. That of the start is no step."""
    return (problem.limits.max_steps + 1 - solve.carry.evaluations).astype(jnp.int32)


def _measurements_left(stepper: Stepper, solve: Solve) -> Any:
    """Passes over a whole Hessian, or Krylov's runs, that leave an evaluation for the rest."""
    problem, price = stepper.problem, stepper.problem.evaluations_a_product
    if not price:
        return dense.MOST_PASSES
    products = flat.size(problem.like) if stepper.plan.forms_hessian else krylov.MOST_PRODUCTS
    return jnp.minimum((_spare(problem, solve) - 1) // (price * products), dense.MOST_PASSES)


def _measured(
    stepper: Stepper, solve: Solve, wanted: jax.Array, thorough: jax.Array
) -> tuple[Solve, _Restart]:
    """Unless ``thorough``, a Hessian that is not positive semidefinite is of no use."""
    problem, plan, round = stepper.problem, stepper.plan, solve.round
    local = stepper.local(round, solve.carry.state, wanted)
    if plan.forms_hessian:
        curvature = dense.measure(local, wanted, thorough, _measurements_left(stepper, solve))
    else:
        curvature = krylov.measure(local, stepper.preconditioner(solve.carry.state), wanted)
    solve = solve._replace(products=solve.products + curvature.products)
    solve = solve.after(problem.evaluations_a_product * curvature.products)
    if plan.order.is_first:
        solve = solve.after(1)  # the gradient, which such a method does not keep
        curvature, looked = flat_if_gradient_cancels(local, curvature, _spare(problem, solve) > 1)
        solve = solve.after(looked)

    restart = _for_other_units(stepper, solve, local, curvature, thorough)
    usable = wanted & ~restart.due & (curvature.definite | thorough) & curvature.is_whole
    to_check, steps, verdict = usable, None, None
    if plan.order is Order.FACE:
        allowed = jnp.where(usable, _spare(problem, solve) - 1, 0)
        steps = chord.solve(problem, local, curvature, allowed)
        solve, to_check = solve.after(steps.evaluations), (usable & thorough) | steps.arrived
    if problem.limits.checked:
        solve, verdict = _checked(stepper, solve, local, curvature, to_check)

    found = Findings(local, curvature, steps, verdict, usable, thorough, _fell(stepper, solve))
    round, carry, in_vain = stepper.go_on(round, solve.carry, found)
    if verdict is not None and not plan.order.is_first:
        lower = trees.combine((1, restart.position), (1, verdict.escape))
        restart = restart._replace(
            due=restart.due | verdict.lower | (in_vain & (carry.status == RUNNING)),
            position=trees.where(verdict.lower, lower, restart.position),
        )
    return solve._replace(round=round, carry=carry), restart


def _for_other_units(
    stepper: Stepper, solve: Solve, local: Local, curvature: Curvature, thorough: jax.Array
) -> _Restart:
    """Due if the Hessian shows that the start's units are far too large or too small."""
    round, rounding, here = solve.round, curvature.rounding, local.here
    # From a huge start, the same numbers in the caller's units lose less to rounding.
    shrinks = round.has_huge_units & curvature.cancels & stepper.plan.may_restart
    if not stepper.plan.order.is_first:  # which would take too long to come to rest out there
        shrinks &= thorough & (rounding.of_params > rounding.eps * rounding.value)
    shrunk = trees.divide_each(here.params, round.initial_scaling.units)
    due = shrinks | round.scaling.is_too_fine(curvature.wants_far_move, here.grads, here.value)
    return _Restart(due, trees.where(shrinks, shrunk, here.params), due, shrinks)


def _checked(
    stepper: Stepper, solve: Solve, local: Local, found: Curvature, wanted: jax.Array
) -> tuple[Solve, Verdict]:
    """The solve with the check's status and counts, unless that is not ``wanted``."""
    problem, record, first_value = stepper.problem, solve.record, solve.carry.initial_value
    assert record is not None
    allowed = jnp.where(wanted, _spare(problem, solve), 0)
    verdict = check(local, found, record, stepper.plan.order, allowed, first_value)
    status, near = jnp.where(wanted, verdict.status, RUNNING), wanted & verdict.near
    if not problem.has_penalty:
        above_start = local.here.value - first_value > found.rounding.slack
        refuted = above_start & (status == Status.CONVERGED.value)
        status, near = jnp.where(refuted, Status.PRECISION_LIMIT.value, status), near & ~above_start
    solve = solve.after(verdict.evaluations).with_carry(status=status)
    solve = solve._replace(
        record=trees.where(wanted, verdict.record, record), blame=verdict.blame, cause=verdict.cause
    )
    return solve, verdict._replace(near=near)


def _restarted(stepper: Stepper, solve: Solve, restart: _Restart) -> Solve:
    # With no evaluation left, the answer must stay the point whose value is known.
    due = restart.due & (_spare(stepper.problem, solve) > 0)
    round, unscaled = solve.round, due & restart.drops_units
    scaling = round.initial_scaling
    shrunk = trees.divide_each(scaling.origin, scaling.units)
    origin = trees.where(due & restart.shrinks, shrunk, scaling.origin)
    round = round._replace(
        initial_scaling=scaling._replace(origin=origin),
        unscaled=round.unscaled | unscaled,
        tolerance=jnp.where(unscaled, stepper.first_tolerance, round.tolerance),
    )
    params = trees.multiply_each(restart.position, round.initial_scaling.units)
    position = trees.where(unscaled, params, restart.position)
    state = stepper.restarted(round, solve.carry.state, position, due)
    record = solve.record and solve.record.forgotten(unscaled)
    return solve.with_carry(state=state)._replace(round=round, record=record)
