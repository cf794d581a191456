"""A round of a solve: one evaluation a step, in one loop."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_adgd._careful import stopping
from optax_adgd._careful.optax_stepper import OptaxStepper, stepsize_of
from optax_adgd._careful.plan import plan_of
from optax_adgd._careful.quasi_newton_stepper import QuasiNewtonStepper
from optax_adgd._careful.stepper import Accepted, Carry, Round, Stepper
from optax_adgd._numerics import trees
from optax_adgd._numerics.branches import while_loop
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import restarts, stationarity
from optax_adgd._problem.problem import Problem
from optax_adgd._problem.status import RUNNING
from optax_adgd._second_order.accuracy import has_fallen
from optax_adgd._solving import history
from optax_adgd._solving.history import History


def first_params(problem: Problem) -> Tree:
    params = jax.tree.map(jnp.asarray, problem.start.params)
    return params if problem.prox is None else stationarity.feasible(problem.prox, params)


def stepper_of(problem: Problem) -> Stepper:
    plan = plan_of(problem)
    return (OptaxStepper if plan.driver is None else QuasiNewtonStepper)(problem, plan)


def entry(problem: Problem, carry: Carry) -> History:
    """Of the last evaluation."""
    stepsize = stepsize_of(stepper_of(problem).method_state(carry.state))
    step = carry.evaluations - 1 + (0 if problem.spent is None else problem.spent.steps)
    return History(step, carry.accepted.value, carry.accepted.residual, stepsize)


def recorded(problem: Problem, carry: Carry) -> Carry:
    if carry.history is None:
        return carry
    return carry._replace(history=history.record(carry.history, entry(problem, carry)))


def start(problem: Problem) -> tuple[Round, Carry]:
    params = first_params(problem)
    residual, zero = jnp.zeros((), trees.scalar_dtype(params)), jnp.zeros((), jnp.int32)
    blank = lambda like: jax.lax.full_like(like, 0)
    value, aux = jax.tree.map(blank, jax.eval_shape(problem.value_and_grad, params)[:2])
    (round, state), accepted = stepper_of(problem).start(params), Accepted(value, residual, aux)
    carry = Carry(state, accepted, value, residual, None, zero, zero, zero < 0, zero + RUNNING)
    if problem.history and problem.spent is not None:
        carry = carry._replace(history=history.reopened(problem.spent.history))
    elif problem.history:
        carry = carry._replace(history=history.init(entry(problem, carry), problem.history))
    return round, carry


def step(problem: Problem, round: Round, carry: Carry) -> Carry:
    """Evaluates the stepper's trial, hands it the result, and decides whether to stop."""
    stepper, count = stepper_of(problem), carry.evaluations
    seen, aux = stepper.evaluate(round, carry.state, count)
    value = seen.value
    state, report = stepper.step(round, carry.state, seen)

    first_value = jnp.where(count == 0, value, carry.initial_value)
    first_residual = restarts.initial_residual(problem, value, report.residual)
    first_residual = jnp.where(count == 0, first_residual, carry.initial_residual)
    non_finite = jnp.where(report.finite, 0, carry.non_finite + 1)
    ceiling = jnp.inf if problem.has_penalty else first_value
    status = stopping.status(report, seen, non_finite, (ceiling, first_residual), problem.limits)
    accepted = jax.tree.map(
        lambda new, old: jnp.where(report.accepted | (count == 0), new, old),
        Accepted(value, report.residual, aux),
        carry.accepted,
    )
    fell = has_fallen(accepted.value, carry.accepted.value, trees.epsilon(problem.start.params))
    counts = count + 1, non_finite, ~report.finite | (carry.blocked & ~fell)
    new = Carry(state, accepted, first_value, first_residual, carry.history, *counts, status)
    return recorded(problem, new)


def run(
    problem: Problem,
    round: Round,
    first: Carry,
    goes_on: Callable[[Carry], jax.Array],
    after_step: Callable[[Carry], None],
) -> Carry:
    def body(old: Carry) -> Carry:
        carry = step(problem, round, old)
        after_step(carry)
        return carry

    return while_loop(goes_on, body, first)
