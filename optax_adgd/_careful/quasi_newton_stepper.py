"""Stepping with the quasi-Newton driver, in working coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._careful import stopping
from optax_adgd._careful.plan import Plan
from optax_adgd._careful.stepper import Carry, Evaluation, Findings, Report, Round, bounds_in
from optax_adgd._careful.stopping import Progress, StepLength
from optax_adgd._curvature import dense, memory
from optax_adgd._curvature.secant import Point
from optax_adgd._methods import quasi_newton
from optax_adgd._methods.bounds import Bounds
from optax_adgd._methods.quasi_newton import AdQNState, Setting
from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.norms import norms
from optax_adgd._numerics.reductions import inner, largest
from optax_adgd._numerics.scalars import first_match, together
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import restarts
from optax_adgd._problem.problem import Problem
from optax_adgd._problem.status import AT_REST, ROUND_OVER, RUNNING, Status
from optax_adgd._problem.units import scaling_of
from optax_adgd._second_order.accuracy import SAFE, relative_tolerance
from optax_adgd._second_order.curvature import Curvature
from optax_adgd._second_order.hessian import Linear
from optax_adgd._second_order.local import Local, in_a_box

# A dense model's round ends at this relative step, or so many times τ in single precision. One
# Newton step squares that error, and so does the rest.
_DENSE_REST, _DENSE_TAUS = 1e-4, 30
_MEMORY_REST = 0.1  # of τ: this model must go all the way, and understates what is left
_IDLE_IN_DOUBT = 10  # idle steps: half of a stall, so that other units are tried before one
# After a check that did not end the solve, the next round gains a digit on the last, and two on the
# Newton step that remained. With less, it could end where it began.
_TIGHTER, _NEARER = 0.1, 0.01


class State(NamedTuple):
    trial: Tree
    driver: AdQNState
    progress: Progress | None  # with explicit tolerances, where no check notices a stall


class QuasiNewtonStepper:
    def __init__(self, problem: Problem, plan: Plan) -> None:
        assert plan.driver is not None
        self.problem, self.plan, self._options = problem, plan, plan.driver
        self.like = jax.tree.map(jnp.asarray, problem.start.params)
        self._eps, self._size = trees.epsilon(self.like), flat.size(self.like)
        tau = relative_tolerance(self._eps)
        self.first_tolerance = (
            max(_DENSE_REST, _DENSE_TAUS * tau) if plan.uses_hessian else _MEMORY_REST * tau
        )

    def start(self, params: Tree) -> tuple[Round, State]:
        problem = self.problem
        scaling = scaling_of(restarts.origin(problem, params))
        position = scaling.position(problem.first_point(params))
        model: Any = (
            dense.init(position)
            if self._options.dense
            else memory.init(position, self._options.slots, None)
        )
        driver = restarts.resume(problem, quasi_newton.init(position, model))
        progress = None if problem.limits.checked else stopping.no_progress(driver.length.dtype)
        # Units that a distribution suggested are put to the test of the first gradient.
        end = jnp.int32(self.plan.round_length if scaling.order is None else 1)
        bounds = bounds_in(scaling, problem.prox, params)
        tolerance = jnp.array(self.first_tolerance, driver.length.dtype)
        round = Round(scaling, bounds, jnp.array(False), end, tolerance, unseen=0 * tolerance)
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
        return round.scaling.params(self.position(round, state), self.like)

    def position(self, round: Round, state: State) -> Tree:
        inner = state.driver.inner
        return trees.where(inner.points > 0, inner.prev_params, state.trial)

    def method_state(self, state: State) -> AdQNState:
        return state.driver

    def non_finite(self, state: State) -> Tree:
        return jax.tree.map(lambda g: ~jnp.isfinite(g), state.driver.inner.prev_grads)

    def setting(self, round: Round) -> Setting:
        setting = Setting(self._eps, self.bounds(round), self._options.init_stepsize, scaled=True)
        if round.initial_scaling.random_norm is None:
            # Else the path would depend on where each start lies between two powers of two.
            return setting._replace(typical=round.initial_scaling.typical(round.unscaled))
        if self._options.dense:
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
        # Along negative curvature, the step is longer than the model's.
        size = quasi_newton.length_of(direction, driver, self.setting(round))
        size = jnp.maximum(size, driver.length)
        small = (
            report.accepted
            & (driver.memory.pairs > 0)
            & (size <= round.tolerance * self._size**0.5)
        )
        failed |= ~report.accepted & (seen.number == 1)  # the first step, as from the answer
        if not self.plan.uses_hessian:
            # No Newton step follows, so the loss too must be within tolerance.
            gain = jnp.abs(inner(direction, driver.inner.prev_grads)) / 2
            settled = (
                gain
                <= relative_tolerance(self._eps) ** 2 * jnp.abs(driver.prev_value) + round.unseen
            )
            small &= settled | (size <= self._eps * self._size**0.5)
        at_rest = report.finite & (failed | (driver.length == 0) | small)
        return jnp.where(at_rest, AT_REST, report.status)

    def doubts_units(self, round: Round, carry: Carry, at_rest: jax.Array) -> jax.Array:
        grads = carry.state.driver.inner.prev_grads
        misled = (carry.evaluations == 1) & ~at_rest & round.initial_scaling.misleads(grads)
        # With no check to notice a unit that is too small, idling must tell.
        return misled if self.problem.limits.checked else misled | (carry.status == AT_REST)

    def local(self, round: Round, state: State, wanted: jax.Array) -> Local:
        here = quasi_newton.last_accepted(state.driver)
        return in_a_box(self.problem, round.scaling, here, self.like, self.bounds(round), wanted)

    def preconditioner(self, state: State) -> Linear:
        return lambda v: state.driver.memory.search_direction(trees.combine((-1, v)), None)[1]

    def go_on(self, round: Round, carry: Carry, found: Findings) -> tuple[Round, Carry, jax.Array]:
        local, curvature, _, verdict, usable, at_rest, fell = found
        # Far from a minimum, Newton's step can jump into another valley, so BFGS goes on if it can.
        is_safe = curvature.definite & (largest(local.relative(curvature.step)) <= SAFE)
        stalled = usable & at_rest & (~fell | (carry.state.driver.rejections > 0))
        # A step that a bound would clip is no longer Newton's, and the model would not know.
        is_feasible = ~self.bounds(round).is_crossed(local.here.params, curvature.step)
        adopted = is_feasible & ((usable & is_safe & curvature.bounds_gain) | stalled)
        in_vain = jnp.zeros_like(usable)
        if verdict is not None:
            adopted |= verdict.near
            # Where Newton's step has been tried in vain, or there is none, AdGD's may yet lead on.
            in_vain = (usable & (verdict.record.stalls > 1)) | (stalled & ~adopted)
            target = curvature.rounding.target
            tolerance = jnp.fmin(_TIGHTER * round.tolerance, _NEARER * verdict.newton.move)
            tolerance = jnp.where(is_safe, tolerance, 0)  # the model's small step meant nothing
            tolerance = jnp.where(verdict.near, jnp.maximum(tolerance, target.move), tolerance)
            tolerance = jnp.where(usable & at_rest, tolerance, round.tolerance)
            round = round._replace(tolerance=tolerance, unseen=target.gain)
        state = self._with_newtons_step(round, carry.state, curvature, adopted)
        return round, carry._replace(state=state), in_vain

    def _with_newtons_step(
        self, round: Round, state: State, curvature: Curvature, adopted: jax.Array
    ) -> State:
        """The driver takes that step next. A dense model also takes the measured curvature."""
        old, adopted = state.driver, adopted & jnp.isfinite(curvature.gain)
        limits = quasi_newton.Limits.wide(old)
        proposed, step = quasi_newton.propose(old, curvature.step, limits, self.setting(round))
        driver = old._replace(
            length=jnp.where(adopted, proposed.length, old.length),
            rejections=jnp.where(adopted, 0, old.rejections),
        )
        if self.plan.uses_hessian:
            measured = old.memory.measured(curvature.factor, curvature.heading)
            driver = driver._replace(memory=trees.where(adopted, measured, old.memory))
        trial = trees.where(adopted, self.following(round, driver, step), state.trial)
        return state._replace(trial=trial, driver=driver)

    def restarted(self, round: Round, state: State, position: Tree, due: jax.Array) -> State:
        position = round.scaling.rounded(self.bounds(round).clip(position), self.like)
        inner = state.driver.inner
        return State(
            trees.where(due, position, state.trial),
            state.driver._replace(inner=inner._replace(points=jnp.where(due, 0, inner.points))),
            state.progress and state.progress.afresh(due),
        )
