"""Stepping with any Optax transformation. Of its state, only the ``Standing`` is read."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adgd._curvature.standing import ProximalStep, standings
from optax_adgd._numerics import trees
from optax_adgd._numerics.branches import when
from optax_adgd._numerics.norms import Difference, norms
from optax_adgd._numerics.scalars import packing
from optax_adgd._numerics.trees import Tree
from optax_adgd._solving import audit, restarts, stationarity, stopping
from optax_adgd._solving.audit import Gate, Subject
from optax_adgd._solving.problem import Problem
from optax_adgd._solving.solution import RUNNING
from optax_adgd._solving.stepper import Evaluation, Report
from optax_adgd._solving.stopping import Motion, Progress
from optax_adgd._solving.units import Chart, chart_of


class Run(NamedTuple):
    """The method's own course."""

    trial: Tree
    accepted: Tree
    method_state: Any
    first_residual: jax.Array  # of a proximal solve, whose start no prox step has certified
    progress: Progress


class Checking(NamedTuple):
    chart: Chart
    gate: Gate
    audit: Any  # packed


class State(NamedTuple):
    run: Run
    checking: Checking | None


def stepsize_of(method_state: Any) -> jax.Array | None:
    return next((standing.stepsize for standing in standings(method_state)), None)


def _proximal_step(method_state: Any) -> ProximalStep | None:
    return next((s.proximal for s in standings(method_state) if s.proximal is not None), None)


class Wrapped:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def start(self, params: Tree) -> State:
        problem, dtype = self._problem, trees.scalar_dtype(params)
        fresh, residual = problem.init(params), jnp.zeros((), dtype)
        if problem.prox is not None:
            grads = problem.value_and_grad(params)[2]
            residual = stationarity.initial_residual(problem.prox, params, grads)
        elif _proximal_step(fresh) is not None:
            raise ValueError("`minimize` needs `method=adprox(prox)` with nothing chained to it.")
        method_state = restarts.resume(problem, fresh)
        run = Run(params, params, method_state, residual, stopping.no_progress(dtype))
        if not problem.limits.checked:
            return State(run, None)
        chart = chart_of(restarts.origin(problem, params))
        gate, auditing = audit.init(params, chart, problem.prox)
        return State(run, Checking(chart, gate, self._packing(params, chart)[0](auditing)))

    def trial(self, state: State) -> Tree:
        if state.checking is None:
            return state.run.trial
        chart, gate, packed = state.checking
        auditing = self._packing(state.run.accepted, chart)[1](packed)
        probe = trees.where(gate.opening, state.run.accepted, auditing.trial)
        return trees.where(gate.checking, probe, state.run.trial)

    def answer(self, state: State) -> Tree:
        return state.run.accepted

    def method_state(self, state: State) -> Any:
        return state.run.method_state

    def origin(self, state: State, start: Tree) -> Tree:
        return start

    def step(self, state: State, seen: Evaluation) -> tuple[State, Report]:
        if state.checking is None:
            run, report, _, stalled = self._advance(state.run, seen)
            return State(run, None), report._replace(status=stopping.at_limit(stalled))
        chart, gate, packed = state.checking
        pack, unpack = self._packing(state.run.accepted, chart)
        no, running = jnp.zeros_like(gate.checking), jnp.full_like(seen.number, RUNNING)

        def probe(carry: tuple[Gate, Any, jax.Array]) -> tuple[Gate, Any, jax.Array]:
            stepsize = stepsize_of(state.run.method_state)
            subject = Subject(state.run.accepted, chart, self._problem.prox, stepsize)
            after, auditing, status = audit.step(carry[0], unpack(carry[1]), seen, subject)
            return after, pack(auditing), status

        def advance(carry: tuple[Run, Gate, Report]) -> tuple[Run, Gate, Report]:
            run, report, motion, stalled = self._advance(carry[0], seen)
            after = carry[1].after(report, motion, stalled)
            return run._replace(progress=run.progress.afresh(after.checking)), after, report

        after, packed, status = when(gate.checking, probe, (gate, packed, running))
        paused = Report(no, gate.residual, ~no, no, status)
        run, after, report = when(~gate.checking, advance, (state.run, after, paused))
        return State(run, Checking(chart, after, packed)), report

    def _packing(self, params: Tree, chart: Chart) -> tuple[Any, Any]:
        """The audit is carried packed, so that the method's own steps never touch its scalars."""
        return packing(jax.eval_shape(lambda: audit.init(params, chart, self._problem.prox)[1]))

    def _advance(self, run: Run, seen: Evaluation) -> tuple[Run, Report, Motion, jax.Array]:
        """One update. Also gives the step that led here, and whether the method has stalled."""
        problem, first = self._problem, seen.number == 0
        updates, state = problem.update(seen.grads, run.method_state, run.trial, seen.value)
        state = trees.cast_like(state, run.method_state)
        proximal = _proximal_step(state)
        following = optax.apply_updates(run.trial, updates) if proximal is None else proximal.params

        residual, motion = self._measure(run, seen)
        escaped = ~jnp.isfinite(motion.params_norm)
        accepted = finite = jnp.isfinite(seen.value) & jnp.isfinite(residual) & ~escaped
        for standing in standings(state):
            if standing.rejections is not None:
                accepted &= (standing.rejections == 0) | first
        report = Report(accepted, residual, finite, escaped, stopping.at_limit(jnp.array(False)))

        idles, before, after = motion.short, stepsize_of(run.method_state), stepsize_of(state)
        if before is not None and after is not None:
            idles &= after <= before  # a growing stepsize may yet get things moving
        progress = run.progress.after(seen.value, report, motion, idles)
        # Once stalled, wait a little for a point that is not one of AdGD's spikes.
        overdue = progress.overdue(seen.number).astype(residual.dtype)
        calm = ~accepted | (residual <= progress.best_residual * (1 + overdue) ** 2)
        answer = trees.where(accepted | first, run.trial, run.accepted)
        new = Run(following, answer, state, run.first_residual, progress)
        return new, report, motion, (overdue >= 0) & calm

    def _measure(self, run: Run, seen: Evaluation) -> tuple[jax.Array, Motion]:
        slope, eps = seen.grads, trees.epsilon(run.trial)
        proximal, stepsize = _proximal_step(run.method_state), stepsize_of(run.method_state)
        if proximal is not None:
            slope = trees.combine((1, slope), (1, proximal.subgradient))
        estimate, *sizes = norms(slope, Difference(run.trial, run.accepted), run.trial)
        motion, first = Motion(sizes[0], sizes[1], eps), seen.number == 0
        if proximal is None or stepsize is None:
            return estimate, motion
        floor = stationarity.rounding_floor(motion.params_norm, stepsize, eps)
        return jnp.where(first, run.first_residual, jnp.maximum(estimate, floor)), motion
