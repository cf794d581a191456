"""Stepping with the quasi-Newton driver, in working coordinates.

The check shares the driver's model, so a failed check leaves it with the measured curvature.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd import prox
from optax_adgd._curvature import dense, memory
from optax_adgd._methods import quasi_newton
from optax_adgd._methods.bounds import Bounds
from optax_adgd._methods.quasi_newton import AdQNState, Point, Setting, Trial, Verdict
from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.norms import norms
from optax_adgd._numerics.scalars import together
from optax_adgd._numerics.trees import Tree
from optax_adgd._solving import check, probes, restarts, stopping
from optax_adgd._solving.accuracy import Accuracy
from optax_adgd._solving.check import Check, Survey
from optax_adgd._solving.problem import Problem, QuasiNewton
from optax_adgd._solving.site import Site
from optax_adgd._solving.solution import RUNNING
from optax_adgd._solving.stepper import Evaluation, Report
from optax_adgd._solving.stopping import Motion, Progress
from optax_adgd._solving.units import Chart, chart_of

MOST_DENSE = 128  # parameters; see "Choosing the model" in docs/benchmarks.md
_PATIENCE = {dense.Dense: 8, memory.Memory: 24}  # steps with no progress before a check


class State(NamedTuple):
    chart: Chart
    bounds: Bounds
    trial: Tree
    driver: AdQNState
    progress: Progress
    check: Check | None


class Driven:
    def __init__(self, problem: Problem, options: QuasiNewton, like: Tree) -> None:
        self._problem, self._options, self._like = problem, options, like
        self._eps = trees.epsilon(like)

    def start(self, params: Tree) -> State:
        problem = self._problem
        chart = chart_of(restarts.origin(problem, params))
        position, bounds = chart.position(params), Bounds()
        if problem.prox is not None:
            bounds = Bounds(*map(chart.position, prox._bounds(problem.prox, params)))
        driver = restarts.resume(problem, quasi_newton.init(position, self._model(position)))
        checking = check.init(position, driver.memory) if problem.limits.checked else None
        progress = stopping.no_progress(trees.scalar_dtype(params))
        return State(chart, bounds, position, driver, progress, checking)

    def _model(self, position: Tree) -> Any:
        is_dense = self._options.dense
        if is_dense is None:
            is_dense = flat.size(position) <= MOST_DENSE and not flat.is_sharded(position)
        return (
            dense.init(position) if is_dense else memory.init(position, self._options.slots, None)
        )

    def trial(self, state: State) -> Tree:
        return state.chart.params(state.trial, self._like)

    def answer(self, state: State) -> Tree:
        return state.chart.params(state.driver.inner.prev_params, self._like)

    def method_state(self, state: State) -> AdQNState:
        return state.driver

    def step(self, state: State, seen: Evaluation) -> tuple[State, Report]:
        chart, driver = state.chart, state.driver
        setting = Setting(
            self._eps,
            state.bounds,
            self._options.init_stepsize,
            scaled=True,
            loosens=state.check is None,
        )
        point = Point(state.trial, seen.value, chart.gradient(seen.grads))
        started = driver.inner.points > 0
        trial = quasi_newton.measure(quasi_newton.anchor(driver), point, started, setting)
        free = state.bounds.free_at(point.params, point.grads)
        residual, position_norm = norms(free(chart.shaped(seen.grads)), point.params)
        finite, escaped = trial.secant.finite, ~jnp.isfinite(position_norm)
        report = Report(finite, residual, finite, escaped, jnp.int32(RUNNING))
        advance = _unchecked if state.check is None else _checked
        state, step, report = advance(state, trial, report, seen.count, setting)
        following = trees.combine((1, state.driver.inner.prev_params), (1, step))
        following = chart.rounded(state.bounds.clip(following), self._like)
        return state._replace(trial=following), report


def _motion(trial: Trial, setting: Setting) -> Motion:
    return Motion(trial.length, trial.extent, setting.eps)


def _unchecked(
    state: State, trial: Trial, report: Report, count: jax.Array, setting: Setting
) -> tuple[State, Tree, Report]:
    verdict = together(quasi_newton.judge(state.driver, trial, setting), report.residual.dtype)
    driver = quasi_newton.learn(state.driver, trial, verdict, setting)
    driver, step = quasi_newton.propose(*quasi_newton.aim(driver, setting), verdict, setting)
    report, motion = report._replace(accepted=verdict.accepted), _motion(trial, setting)
    progress = state.progress.after(trial.point.value, report, motion, motion.short)
    report = report._replace(status=stopping.at_limit(progress.overdue(count) >= 0))
    return state._replace(driver=driver, progress=progress), step, report


def _checked(
    state: State, trial: Trial, report: Report, count: jax.Array, setting: Setting
) -> tuple[State, Tree, Report]:
    """Like ``_unchecked``, but the trial may be a probe, and the check may choose the next."""
    assert state.check is not None
    driver, probing = state.driver, state.check.active
    checking, reading, lower = check.observe(
        state.check, trial, _site(driver, state, setting), moves=True
    )
    own = quasi_newton.judge(driver, trial, setting)
    verdict = trees.where(probing, _of_probe(reading, driver, lower), own._replace(failed=False))
    verdict = together(verdict, report.residual.dtype)
    if isinstance(driver.memory, dense.Dense):  # which can be taught a curvature that is not there
        curvature = jnp.where(probing, verdict.curvature, trial.pair.curvature)
        trial = trial._replace(pair=trial.pair._replace(curvature=curvature))
    driver = quasi_newton.learn(driver, trial, verdict, setting)
    driver = driver._replace(rejections=jnp.where(probing, 0, driver.rejections))

    site, motion = _site(driver, state, setting), _motion(trial, setting)
    moved = jnp.where(verdict.accepted, motion.distance, 0)
    checking, found = check.survey(
        check.travelled(checking, moved, norms(site.params)[0], site), driver.memory, site
    )
    checking, status = check.conclude(checking, found, site)
    report = report._replace(accepted=verdict.accepted, status=status)
    progress = state.progress.after(trial.point.value, report, motion, ~probing)
    idle = progress.idle >= _PATIENCE[type(driver.memory)]
    due = ~probing & (idle | own.failed | _looks_finished(trial, report, found, site))
    checking = check.begin(checking, due, jnp.where(driver.memory.pairs > 0, found.newton.gain, 0))

    driver = driver._replace(memory=found.aim.model)
    driver, step = quasi_newton.propose(driver, found.aim.direction, verdict, setting)
    checking, probe = check.next_probe(checking, found, site)
    state = state._replace(driver=driver, progress=progress.afresh(due), check=checking)
    return state, trees.where(checking.active, probe, step), report


def _site(driver: AdQNState, state: State, setting: Setting) -> Site:
    params, value, grads = quasi_newton.anchor(driver)
    free = setting.bounds.free_at(params, grads)
    return Site(params, value, free(grads), state.chart.origin, free, Accuracy(setting.eps))


def _of_probe(reading: probes.Reading, driver: AdQNState, lower: jax.Array) -> Verdict:
    """A probe teaches the model, but is no step."""
    store = reading.final if isinstance(driver.memory, dense.Dense) else reading.convex
    no, zero = jnp.array(False), jnp.zeros_like(reading.curvature)
    return Verdict(lower, store, reading.curvature, no, no, driver.disputes, zero, zero + jnp.inf)


def _looks_finished(trial: Trial, report: Report, found: Survey, site: Site) -> jax.Array:
    """Whether the model's step is within tolerance; or with no model, the first one failed."""
    # The last pair gives a lower bound on what rounding costs.
    pulled = site.accuracy.eps * jnp.where(trial.tried, probes.pull(trial, site), 0)
    rounding = jnp.where(trial.line.bend > 0, pulled * (pulled / _positive(trial.line.bend)), 0)
    precise = report.accepted & found.newton.within(site.accuracy.aim(site.value, rounding))
    overshot = trial.tried & ~report.accepted
    stationary = report.accepted & (report.residual == 0)
    return stationary | jnp.where(found.aim.model.pairs > 0, precise, overshot)


def _positive(number: jax.Array) -> jax.Array:
    return jnp.where(number > 0, number, 1)
