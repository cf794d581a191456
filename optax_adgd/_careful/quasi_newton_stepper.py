"""Stepping with the quasi-Newton driver, in working coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._careful import stopping
from optax_adgd._careful.stepper import Evaluation, Report, Round, bounds_in
from optax_adgd._careful.stopping import Progress, StepLength
from optax_adgd._curvature import dense, memory
from optax_adgd._curvature.secant import Point
from optax_adgd._methods import quasi_newton
from optax_adgd._methods.bounds import Bounds
from optax_adgd._methods.quasi_newton import AdQNState, Setting
from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.norms import norms
from optax_adgd._numerics.reductions import inner
from optax_adgd._numerics.scalars import first_match, together
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import restarts
from optax_adgd._problem.problem import ROUND, Problem, QuasiNewton
from optax_adgd._problem.status import AT_REST, ROUND_OVER, RUNNING, Status
from optax_adgd._problem.units import scaling_of
from optax_adgd._second_order.accuracy import Newton, relative_tolerance

# A dense model's round ends at this relative step, or so many times τ. Newton's step does the rest.
_DENSE_REST, _DENSE_TAUS = 1e-4, 30
_MEMORY_REST = 0.1  # of τ: this model must go all the way, and understates what is left
_LONG_ROUND = 200  # where only the units are looked at in between
_IDLE_IN_DOUBT = 10  # idle steps, of the 20 that make a stall


class State(NamedTuple):
    trial: Tree
    driver: AdQNState
    progress: Progress | None  # with explicit tolerances, where no check notices a stall


class QuasiNewtonStepper:
    def __init__(self, problem: Problem, options: QuasiNewton, like: Tree) -> None:
        self.problem, self.like, self._options = problem, like, options
        self.is_dense = problem.suits_dense(like) if options.dense is None else options.dense
        self._eps, self._size = trees.epsilon(like), flat.size(like)
        self.takes_hessian = self.is_dense and not flat.is_sharded(like)
        self.measures_early = self.takes_hessian and problem.cost.is_high
        self.round_length = (
            problem.cost.dense_round(self._size) if self.takes_hessian else 2 * ROUND
        )
        if not (problem.limits.checked or self.measures_early):
            self.round_length = _LONG_ROUND
        tau = relative_tolerance(self._eps)
        self.first_tolerance = (
            max(_DENSE_REST, _DENSE_TAUS * tau) if self.takes_hessian else _MEMORY_REST * tau
        )

    def start(self, params: Tree) -> tuple[Round, State]:
        problem = self.problem
        scaling = scaling_of(restarts.origin(problem, params))
        position = scaling.position(params if problem.start.point is None else problem.start.point)
        model: Any = (
            dense.init(position)
            if self.is_dense
            else memory.init(position, self._options.slots, None)
        )
        driver = restarts.resume(problem, quasi_newton.init(position, model))
        progress = None if problem.limits.checked else stopping.no_progress(driver.length.dtype)
        # Units that a distribution suggested are put to the test of the first gradient.
        end = jnp.int32(self.round_length if scaling.order is None else 1)
        bounds = bounds_in(scaling, problem.prox, params)
        tolerance = jnp.array(self.first_tolerance, driver.length.dtype)
        round = Round(scaling, bounds, jnp.array(False), end, tolerance)
        if problem.limits.checked:
            round = round._replace(goal=Newton(tolerance, 0 * tolerance), goal_end=0 * end)
        return round, State(position, driver, progress)

    def bounds(self, round: Round) -> Bounds:
        if round.bounds.absent:
            return round.bounds
        raw = Bounds(
            *(trees.multiply_each(side, round.initial_scaling.units) for side in round.bounds)
        )
        return trees.where(round.unscaled, raw, round.bounds)

    def evaluate(self, round: Round, state: State, number: jax.Array) -> tuple[Evaluation, Any]:
        value, aux, grads = self.problem.value_and_grad(
            round.scaling.params(state.trial, self.like)
        )
        return Evaluation(number, value, grads), aux

    def answer(self, round: Round, state: State) -> Tree:
        inner = state.driver.inner
        position = trees.where(inner.points > 0, inner.prev_params, state.trial)
        return round.scaling.params(position, self.like)

    def method_state(self, state: State) -> AdQNState:
        return state.driver

    def non_finite(self, state: State) -> Tree:
        return jax.tree.map(lambda g: ~jnp.isfinite(g), state.driver.inner.prev_grads)

    def setting(self, round: Round) -> Setting:
        setting = Setting(self._eps, self.bounds(round), self._options.init_stepsize, scaled=True)
        if round.initial_scaling.random_norm is None:
            # Else the path would depend on where each start lies between two powers of two.
            return setting._replace(typical=round.initial_scaling.typical(round.unscaled))
        if self.is_dense:
            return setting
        return setting._replace(
            random_norm=jnp.where(round.unscaled, 0, round.initial_scaling.random_norm)
        )

    def following(self, round: Round, driver: AdQNState, step: Tree) -> Tree:
        """The trial after a ``step`` from the last accepted point."""
        position = trees.combine((1, driver.inner.prev_params), (1, step))
        return round.scaling.rounded(self.bounds(round).clip(position), self.like)

    def step(self, round: Round, state: State, seen: Evaluation) -> tuple[State, Report]:
        driver, setting, grads = state.driver, self.setting(round), round.scaling.shaped(seen.grads)
        point = Point(state.trial, seen.value, round.scaling.gradient(grads))
        started = driver.inner.points > 0
        trial = quasi_newton.measure(quasi_newton.last_accepted(driver), point, started, setting)
        residual = norms(setting.bounds.free_at(point.params, point.grads)(grads))[0]
        verdict = together(quasi_newton.judge(driver, trial, setting), residual.dtype)
        failed, length = verdict.failed & started, StepLength(trial.length, trial.extent, self._eps)
        if state.progress is None:  # the check gets a model that has failed, as it is
            verdict = verdict._replace(failed=verdict.failed & ~started)

        driver = quasi_newton.update_model(driver, trial, verdict, setting)
        driver = quasi_newton.enlarge_diagonal(
            driver, trial, verdict.accepted & ~length.short, setting
        )
        driver, direction = quasi_newton.search_direction(driver, setting)
        driver, step = quasi_newton.propose(driver, direction, verdict.limits, setting)

        status = jnp.where(seen.number + 1 >= round.end, ROUND_OVER, RUNNING).astype(jnp.int32)
        report = Report(verdict.accepted, residual, trial.secant.finite, trial.escaped, status)
        if (progress := state.progress) is None:
            status = self._status_by_step(round, driver, direction, seen, report, failed)
        else:
            progress = progress.after(seen.value, report, length, length.short)
            status = first_match(
                (progress.overdue(seen.number) >= 0, Status.PRECISION_LIMIT.value),
                ((progress.idle >= _IDLE_IN_DOUBT) & ~round.unscaled, AT_REST),
                otherwise=status,
            )
        new = State(self.following(round, driver, step), driver, progress)
        return new, report._replace(status=status)

    def _status_by_step(
        self,
        round: Round,
        driver: AdQNState,
        direction: Tree,
        seen: Evaluation,
        report: Report,
        failed: jax.Array,
    ) -> jax.Array:
        """The status, by the size of the model's next step."""
        assert round.goal is not None and round.goal_end is not None
        # Along negative curvature, the step is longer than the model's.
        size = quasi_newton.length_of(direction, driver, self.setting(round))
        size = jnp.maximum(size, driver.length)
        step = Newton(size, jnp.abs(inner(direction, driver.inner.prev_grads)) / 2)
        small = (
            report.accepted
            & (driver.memory.pairs > 0)
            & (size <= round.tolerance * self._size**0.5)
        )
        failed |= ~report.accepted & (seen.number == 1)  # the first step, as from the answer
        if not self.takes_hessian:
            # No Newton step follows, so the loss too must be within tolerance.
            settled = (
                step.gain
                <= relative_tolerance(self._eps) ** 2 * jnp.abs(driver.prev_value) + round.goal.gain
            )
            small &= settled | (size <= self._eps * self._size**0.5)
        finishing, is_last = seen.number < round.goal_end, seen.number + 1 == round.goal_end
        arrived = step.within(round.goal) & (is_last | ~step.ends(jnp.abs(driver.prev_value)))
        return first_match(
            (~report.finite, report.status),
            (finishing & report.accepted & arrived, Status.CONVERGED.value),
            (failed | (driver.length == 0) | (small & ~finishing), AT_REST),
            otherwise=report.status,
        )
