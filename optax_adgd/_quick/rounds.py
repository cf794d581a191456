"""The quick stage: rounds of steps, each followed by a measurement of the Hessian.

It confirms a plain minimum and nothing else. A problem that it leaves ``UNCONFIRMED`` goes to the
careful stage, so a hard case needs no safeguard here.
"""

from collections.abc import Callable
from typing import Any

import jax

from optax_adgd._curvature.secant import Point
from optax_adgd._numerics import arrays
from optax_adgd._numerics.arrays import Array, namespace
from optax_adgd._problem import restarts
from optax_adgd._problem.problem import Limits, Problem
from optax_adgd._problem.status import AT_REST, ROUND_OVER, RUNNING, UNCONFIRMED, Status
from optax_adgd._quick.bfgs import BFGS
from optax_adgd._quick.derivatives import Derivatives
from optax_adgd._quick.gauss_newton import GaussNewton
from optax_adgd._quick.state import State
from optax_adgd._solving import history
from optax_adgd._staging.progress import Bar

Method = BFGS | GaussNewton


def solve(
    method: Any, loss: Derivatives, limits: Limits, first: State, report: Callable[[State], None]
) -> State:
    def step(old: State) -> State:
        xp, found = namespace(old.trial), loss.first(old.index, old.trial, old.units)
        # A parameter that the loss does not read could be NaN unnoticed.
        value = xp.where(
            xp.isfinite(old.trial).all(0), found.outputs[0].astype(old.trial.dtype), xp.nan
        )
        new, accepted = method.step(old, Point(old.trial, value, found.grads), *found.matrix)
        outputs = arrays.select(accepted | (old.evaluations == 0), found.outputs, old.outputs)
        new = _counted(old, new._replace(outputs=outputs), accepted, limits)
        report(new)
        return new

    def review(state: State) -> State:
        sizes = state.sizes
        images = loss.second(
            state.index, state.here.params, state.units, arrays.diagonal_matrix(sizes), state.box
        )
        return method.review(state._replace(products=state.products + len(sizes)), images * sizes)

    def one_round(state: State) -> State:
        state = arrays.while_loop(is_running, step, state)
        return arrays.while_loop(is_due, review, state)

    is_running = lambda state: state.status == RUNNING
    is_due = lambda state: (state.status == AT_REST) | (state.status == ROUND_OVER)
    return arrays.while_loop(is_running, one_round if limits.checked else step, first)


def _counted(old: State, new: State, accepted: Array, limits: Limits) -> State:
    """With this evaluation recorded, and the caller's limits applied."""
    xp, number, status = namespace(old.trial), old.evaluations, new.status
    # A start that is left as it is counts in the careful stage.
    counts = accepted | (number > 0) | (status != UNCONFIRMED)
    new, residual = new._replace(evaluations=xp.where(counts, number + 1, 0)), new.residual
    kept = restarts.kept_residual(old.initial_value, old.initial_residual, new.outputs[0], residual)
    initial = arrays.select(
        number == 0, (new.here.value, kept), (old.initial_value, old.initial_residual)
    )
    new = new._replace(initial_value=initial[0], initial_residual=initial[1])
    if new.history is not None:
        new = new._replace(history=history.record(new.history, entry(new)))
    status = xp.where(
        (status < 0) & (new.evaluations > limits.max_steps), Status.MAX_STEPS.value, status
    )
    if not limits.checked:
        rtol, atol = (xp.asarray(limit).astype(residual.dtype) for limit in limits[:2])
        met = accepted & (residual <= atol + rtol * new.initial_residual)
        status = xp.where(met, Status.CONVERGED.value, status)
    return new._replace(status=status)


def entry(state: State) -> history.History:
    """Of the last evaluation. Neither method has a stepsize."""
    residual = state.residual
    return history.History(
        state.evaluations - 1, state.outputs[0], residual, namespace(residual).zeros_like(residual)
    )


def report(bar: Bar, problem: Problem, state: State) -> None:
    """Of a single problem."""
    if problem.progress:
        step, value, residual, _ = jax.tree.map(lambda number: number[0], entry(state))
        bar.report("step", step, problem.limits.max_steps, False, value=value, residual=residual)
