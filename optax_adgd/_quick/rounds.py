"""The quick stage: rounds of steps, each followed by a measurement of the Hessian.

It confirms a plain minimum and nothing else. A problem that it leaves ``UNCONFIRMED`` goes to the
careful stage, so a hard case needs no safeguard here.
"""

from collections.abc import Callable
from typing import Any

import jax

from optax_adgd._curvature.secant import Point
from optax_adgd._numerics import arrays, flat, trees
from optax_adgd._numerics.arrays import Array, namespace
from optax_adgd._problem import rescaling, restarts, rows
from optax_adgd._problem.problem import Limits, Problem
from optax_adgd._problem.status import AT_REST, ROUND_OVER, RUNNING, UNCONFIRMED, Status
from optax_adgd._quick.bfgs import BFGS
from optax_adgd._quick.derivatives import Derivatives
from optax_adgd._quick.gauss_newton import GaussNewton
from optax_adgd._quick.result import Attempt, attempt_of
from optax_adgd._quick.start import first_state
from optax_adgd._quick.state import State
from optax_adgd._solving import history
from optax_adgd._staging.progress import Bar


def attempt(xp: Any, problem: Problem, loss: Derivatives) -> Attempt:
    eps = trees.epsilon(problem.like)
    is_patient = problem.is_robust or problem.is_on_a_profile or problem.is_augmented
    method: BFGS | GaussNewton = GaussNewton(eps, problem.limits.checked, is_patient)
    if problem.jacobian is None:
        length = problem.cost.dense_round(flat.size(problem.like))
        method = BFGS(eps, length, problem.penalty, problem.is_augmented)
    bar, limits = Bar(), problem.limits
    price = problem.evaluations_a_product * flat.size(problem.like)

    def after_step(state: State) -> None:
        if problem.watches_range and state.evaluations.max() <= 1:
            rescaling.require_range(state.here.value, state.units)
        report(bar, problem, state)

    with jax.numpy_rank_promotion("allow"):
        first = first_state(xp, problem, method)
        if not limits.checked:  # a scale gives each problem its own
            atol = problem.to_columns(xp)(limits.atol)[0]
            limits = limits._replace(atol=atol)
        last = solve(method, loss, limits, first, after_step, price)
        return attempt_of(problem, last)


def solve(
    method: Any,
    loss: Derivatives,
    limits: Limits,
    first: State,
    after_step: Callable[[State], None],
    price: int,
) -> State:
    """A Hessian takes ``price`` evaluations, and is left out if too few are left."""

    def step(old: State) -> State:
        xp, found = namespace(old.trial), loss.first(old.index, old.trial, old.units)
        value = found.outputs[0].astype(old.trial.dtype)
        value = xp.where(xp.isfinite(old.trial).all(0), value, xp.nan)  # which it may not read
        new, accepted = method.step(old, Point(old.trial, value, found.grads), *found.matrix)
        outputs = arrays.select(accepted | (old.evaluations == 0), found.outputs, old.outputs)
        new = _counted(new._replace(outputs=outputs), accepted, limits)
        if price:
            skips = is_due(new) & (new.evaluations + price > limits.max_steps)
            new = new._replace(status=xp.where(skips, RUNNING, new.status))
        after_step(new)
        return new

    def review(state: State) -> State:
        sizes, axes = state.sizes, arrays.diagonal_matrix(state.sizes)
        box = state.box.or_infinite(sizes)
        images = loss.second(state.index, state.here.params, state.units, axes, box)
        counts = {"products": state.products + len(sizes), "evaluations": state.evaluations + price}
        return method.review(state._replace(**counts), images * sizes)

    def one_round(state: State) -> State:
        state = arrays.while_loop(is_running, step, state)
        return arrays.while_loop(is_due, review, state)

    is_running = lambda state: state.status == RUNNING
    is_due = lambda state: (state.status == AT_REST) | (state.status == ROUND_OVER)
    return arrays.while_loop(is_running, one_round if limits.checked else step, first)


def _counted(state: State, accepted: Array, limits: Limits) -> State:
    """With this evaluation recorded, and the caller's limits applied."""
    xp, is_first, residual = namespace(state.trial), state.evaluations == 0, state.residual
    initial = state.initial_value, state.initial_residual
    kept = restarts.kept_residual(*initial, state.outputs[0], residual)
    # A start that is left as it is counts in the careful stage.
    is_left = is_first & ~accepted & (state.status == UNCONFIRMED)
    state = state._replace(
        evaluations=xp.where(is_left, 0, state.evaluations + 1),
        initial_value=xp.where(is_first, state.here.value, initial[0]),
        initial_residual=xp.where(is_first, kept, initial[1]),
    )
    exhausted = (state.status < 0) & (state.evaluations > limits.max_steps)
    status = xp.where(exhausted, Status.MAX_STEPS.value, state.status)
    if not limits.checked:
        rtol, atol = xp.asarray(limits.rtol).astype(residual.dtype), limits.atol[state.index]
        met = accepted & (residual <= atol + rtol * state.initial_residual)
        status = xp.where(met, Status.CONVERGED.value, status)
    record = state.history and history.record(state.history, state.entry)
    return state._replace(status=status, history=record)


def report(bar: Bar, problem: Problem, state: State) -> None:
    """Of a single problem."""
    if problem.progress:
        step, value, residual, _ = rows.only(state.entry)
        bar.report("step", step, problem.limits.max_steps, False, value=value, residual=residual)
