"""Stepping with any Optax transformation. A step reads only the ``MethodInfo`` of its state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adgd._careful import stopping
from optax_adgd._careful.stepper import Evaluation, Report, Round
from optax_adgd._careful.stopping import Progress, StepLength
from optax_adgd._curvature.method_info import ProximalStep, method_infos
from optax_adgd._methods.bounds import Bounds
from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.norms import Difference, norms
from optax_adgd._numerics.scalars import first_match
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import restarts, stationarity
from optax_adgd._problem.problem import Problem
from optax_adgd._problem.status import AT_REST, ROUND_OVER, RUNNING, Status
from optax_adgd._problem.units import scaling_of
from optax_adgd._second_order.accuracy import relative_tolerance

# The default method for a prox measures the Hessian after so many steps, and one more for each so
# many parameters, as soon as its zeros have settled.
_ROUND, _PARAMETERS_A_STEP = 5, 12
_STEEP = 10.0  # a larger first residual does not loosen the first round's tolerance


class State(NamedTuple):
    trial: Tree
    accepted: Tree
    method_state: Any
    residual: jax.Array  # at the last accepted point
    first_residual: jax.Array  # before the first step too, if that is proximal
    non_finite: Tree  # the entries of the last gradient that were
    progress: Progress


def stepsize_of(method_state: Any) -> jax.Array | None:
    return next((info.stepsize for info in method_infos(method_state)), None)


def _proximal_step(method_state: Any) -> ProximalStep | None:
    return next((info.proximal for info in method_infos(method_state) if info.proximal), None)


class OptaxStepper:
    def __init__(self, problem: Problem, like: Tree) -> None:
        self.problem = problem
        self.round_length = _ROUND + flat.size(like) // _PARAMETERS_A_STEP
        self.takes_newtons = (
            problem.limits.checked
            and problem.chooses_model
            and problem.prox is not None
            and problem.suits_dense(like)
        )

    def start(self, params: Tree) -> tuple[Round, State]:
        problem, dtype = self.problem, trees.scalar_dtype(params)
        fresh, residual = problem.init(params), jnp.zeros((), dtype)
        if problem.prox is not None:
            grads = problem.value_and_grad(params)[2]
            residual = stationarity.initial_residual(problem.prox, params, grads)
        elif _proximal_step(fresh) is not None:
            raise ValueError("`minimize` needs `method=adprox(prox)` with nothing chained to it.")
        scaling, progress = (
            scaling_of(restarts.origin(problem, params)),
            stopping.no_progress(dtype),
        )
        none = jax.tree.map(lambda unit: jnp.zeros_like(unit, bool), scaling.units)
        state = State(
            params, params, restarts.resume(problem, fresh), residual, residual, none, progress
        )
        # The tolerance is a share of the first residual.
        tolerance = jnp.array(relative_tolerance(trees.epsilon(params)), dtype)
        end = jnp.int32(self.round_length)
        return Round(scaling, Bounds(), jnp.array(False), end, tolerance, None, 0 * end), state

    def evaluate(self, round: Round, state: State, number: jax.Array) -> tuple[Evaluation, Any]:
        value, aux, grads = self.problem.value_and_grad(state.trial)
        return Evaluation(number, value, grads), aux

    def answer(self, round: Round, state: State) -> Tree:
        return state.accepted

    def method_state(self, state: State) -> Any:
        return state.method_state

    def non_finite(self, state: State) -> Tree:
        return state.non_finite

    def reference(self, state: State) -> jax.Array:
        """The residual of which a round's tolerance is a share."""
        return jnp.minimum(state.first_residual, _STEEP)

    def step(self, round: Round, old: State, seen: Evaluation) -> tuple[State, Report]:
        first = seen.number == 0
        updates, method_state = self.problem.update(
            seen.grads, old.method_state, old.trial, seen.value
        )
        method_state = trees.cast_like(method_state, old.method_state)
        proximal = _proximal_step(method_state)
        following = optax.apply_updates(old.trial, updates) if proximal is None else proximal.params

        residual, length = self._measure(old, seen)
        escaped = ~jnp.isfinite(length.params_norm)
        accepted = finite = jnp.isfinite(seen.value) & jnp.isfinite(residual) & ~escaped
        for info in method_infos(method_state):
            if info.rejections is not None:
                accepted &= (info.rejections == 0) | first
        report = Report(accepted, residual, finite, escaped, jnp.int32(RUNNING))

        idles = length.short
        before, after = stepsize_of(old.method_state), stepsize_of(method_state)
        if before is not None and after is not None:
            idles &= after <= before  # a growing stepsize may yet get things moving
        new = State(
            trial=following,
            accepted=trees.where(accepted | first, old.trial, old.accepted),
            method_state=method_state,
            residual=jnp.where(accepted, residual, old.residual),
            first_residual=jnp.where(first, residual, old.first_residual),
            non_finite=jax.tree.map(lambda g: ~jnp.isfinite(g), round.scaling.shaped(seen.grads)),
            progress=old.progress.after(seen.value, report, length, idles),
        )
        # Once stalled, wait a little for a point that is not one of AdGD's spikes.
        overdue = new.progress.overdue(seen.number).astype(residual.dtype)
        calm = ~accepted | (residual <= new.progress.best_residual * (1 + overdue) ** 2)
        ends, ending = (overdue >= 0) & calm, Status.PRECISION_LIMIT.value
        if self.problem.limits.checked:
            small = accepted & (residual <= round.tolerance * self.reference(new))
            ends, ending = ends | (small & _nears_zero(residual, old.residual, length)), AT_REST
        status = jnp.where(ends, ending, report.status)
        if self.takes_newtons:
            assert round.goal_end is not None
            settled = accepted & _same_zeros(old.accepted, old.trial, following)
            status = first_match(
                (accepted & (seen.number < round.goal_end), Status.CONVERGED.value),
                (settled & ~ends & (seen.number + 1 >= round.end), ROUND_OVER),
                otherwise=status,
            )
        return new, report._replace(status=status)

    def _measure(self, state: State, seen: Evaluation) -> tuple[jax.Array, StepLength]:
        slope, eps = seen.grads, trees.epsilon(state.trial)
        proximal, stepsize = _proximal_step(state.method_state), stepsize_of(state.method_state)
        if proximal is not None:
            slope = trees.combine((1, slope), (1, proximal.subgradient))
        estimate, *sizes = norms(slope, Difference(state.trial, state.accepted), state.trial)
        length, first = StepLength(sizes[0], sizes[1], eps), seen.number == 0
        if proximal is None or stepsize is None:
            return estimate, length
        floor = stationarity.rounding_floor(length.params_norm, stepsize, eps)
        return jnp.where(first, state.first_residual, jnp.maximum(estimate, floor)), length


def _same_zeros(*points: Tree) -> jax.Array:
    zeros = jnp.stack([flat.ravel(point) == 0 for point in points])
    return jnp.all(zeros == zeros[:1])


def _nears_zero(residual: jax.Array, before: jax.Array, length: StepLength) -> jax.Array:
    """At the rate that the residual just changed, whether its zero is within τ."""
    reach = relative_tolerance(length.eps) * jnp.maximum(length.params_norm, 1)
    near = residual * length.distance <= jnp.abs(residual - before) * reach
    return near & ((length.distance > 0) | (residual == 0))
