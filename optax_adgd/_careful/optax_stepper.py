"""Stepping with any Optax transformation. A step reads only the ``MethodInfo`` of its state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adgd._careful import stopping
from optax_adgd._careful.plan import Plan
from optax_adgd._careful.stepper import Carry, Evaluation, Findings, Report, Round
from optax_adgd._careful.stopping import Progress, StepLength
from optax_adgd._curvature.method_info import ProximalStep, method_infos
from optax_adgd._curvature.secant import Point
from optax_adgd._methods.bounds import Bounds
from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.norms import Difference, norms
from optax_adgd._numerics.scalars import first_match, representable
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import restarts, stationarity
from optax_adgd._problem.problem import Problem
from optax_adgd._problem.status import AT_REST, ROUND_OVER, RUNNING, Status
from optax_adgd._problem.units import scaling_of
from optax_adgd._second_order import face
from optax_adgd._second_order.accuracy import Newton, relative_tolerance
from optax_adgd._second_order.local import Local, unconstrained

# Of the residual in a round: enough to pay for a check, and no more than one can foresee.
_LEAST_REDUCTION, _MOST_REDUCTION = 2.0, 1e4
_LENGTHENING = 4  # a round grows by a step for so many before it, so Hessians grow only as log n
_STEEP = 10.0  # a larger first residual tells of a far start, and must not loosen the first round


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
    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem, self.plan = problem, plan
        # A share of the first residual.
        self.first_tolerance = relative_tolerance(trees.epsilon(problem.start.params))

    def start(self, params: Tree) -> tuple[Round, State]:
        problem, dtype = self.problem, trees.scalar_dtype(params)
        origin, params = restarts.origin(problem, params), problem.first_point(params)
        fresh, residual = problem.init(params), jnp.zeros((), dtype)
        if problem.prox is not None:
            grads = problem.value_and_grad(params)[2]
            residual = stationarity.initial_residual(problem.prox, params, grads)
        elif _proximal_step(fresh) is not None:
            raise ValueError("`minimize` needs `method=adprox(prox)` with nothing chained to it.")
        scaling, progress = scaling_of(origin), stopping.no_progress(dtype)
        none = jax.tree.map(lambda unit: jnp.zeros_like(unit, bool), scaling.units)
        state = State(
            params, params, restarts.resume(problem, fresh), residual, residual, none, progress
        )
        tolerance, end = jnp.array(self.first_tolerance, dtype), jnp.int32(self.plan.round_length)
        return Round(scaling, Bounds(), jnp.array(False), end, tolerance, confirmed=-end), state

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
        if self.plan.uses_hessian:
            settled = accepted & _same_zeros(old.accepted, old.trial, following)
            status = first_match(
                (accepted & (seen.number == round.confirmed), Status.CONVERGED.value),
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

    def position(self, round: Round, state: State) -> Tree:
        return round.scaling.position(state.accepted)

    def doubts_units(self, round: Round, carry: Carry, at_rest: jax.Array) -> jax.Array:
        return jnp.zeros_like(at_rest)  # its steps do not use them

    def local(self, round: Round, state: State, wanted: jax.Array) -> Local:
        """At the cost of one evaluation."""
        problem, params = self.problem, state.accepted
        if problem.prox is None:
            return unconstrained(problem, round.scaling, params, wanted)
        here = Point(params, *problem.value_and_grad(params)[::2])
        t = face.stepsize(here, stepsize_of(state.method_state))
        return face.of_prox(problem, round.scaling, here, t, wanted)

    def preconditioner(self, state: State) -> None:
        return None

    def go_on(self, round: Round, carry: Carry, found: Findings) -> tuple[Round, Carry, jax.Array]:
        """The check says how far the residual has yet to fall. Newton's steps move the method."""
        state, count = carry.state, carry.evaluations
        verdict, at_rest = found.verdict, found.at_rest
        assert verdict is not None
        reduction = _reduction(verdict.newton, found.curvature.rounding.first_order_target)
        tolerance = state.residual / (reduction * representable(self.reference(state)))
        round = round._replace(tolerance=jnp.where(at_rest, tolerance, round.tolerance))
        state = state._replace(progress=state.progress.afresh(at_rest))
        if (chord := found.chord) is not None:
            method_state = state.method_state.with_next_point(chord.end)
            moved = state._replace(trial=chord.end.params, method_state=method_state)
            # On a tail the steps never arrive, and would only hide it from the next check.
            adopted = (chord.arrived | (chord.moved & ~at_rest)) & (carry.status == RUNNING)
            state = trees.where(adopted, moved, state)
            # From a huge start, rounding may hide what is left, which only a check there sees.
            ends = chord.arrived & verdict.near & ~round.has_huge_units
            end = count + self.plan.round_length + count // _LENGTHENING
            round = round._replace(end=end, confirmed=jnp.where(ends, count, -1))
        return round, carry._replace(state=state), jnp.zeros_like(at_rest)

    def restarted(self, round: Round, state: State, position: Tree, due: jax.Array) -> State:
        state = state._replace(progress=state.progress.afresh(due))
        if (prox := self.problem.prox) is None or not self.plan.may_restart:
            return state
        params = stationarity.feasible(prox, round.scaling.params(position, state.accepted))
        afresh = state._replace(trial=params, method_state=self.problem.init(params))
        return trees.where(due, afresh, state)


def _reduction(newton: Newton, target: Newton) -> jax.Array:
    """Of the residual, that should bring the Newton step within the ``target``."""
    excess = jnp.maximum(newton.move / target.move, jnp.sqrt(newton.gain / target.gain))
    return jnp.clip(_LEAST_REDUCTION * jnp.nan_to_num(excess), _LEAST_REDUCTION, _MOST_REDUCTION)


def _same_zeros(*points: Tree) -> jax.Array:
    zeros = jnp.stack([flat.ravel(point) == 0 for point in points])
    return jnp.all(zeros == zeros[:1])


def _nears_zero(residual: jax.Array, before: jax.Array, length: StepLength) -> jax.Array:
    """At the rate that the residual just changed, whether its zero is within τ."""
    reach = relative_tolerance(length.eps) * jnp.maximum(length.params_norm, 1)
    near = residual * length.distance <= jnp.abs(residual - before) * reach
    return near & ((length.distance > 0) | (residual == 0))
