"""Stepping with the quasi-Newton driver, in working coordinates.

The check shares the driver's model, so a failed check leaves it with the measured curvature.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature import dense, memory
from optax_adgd._curvature.secant import Point
from optax_adgd._methods import box, quasi_newton
from optax_adgd._methods.bounds import Bounds
from optax_adgd._methods.quasi_newton import AdQNState, Setting, Trial, Verdict
from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.norms import norms
from optax_adgd._numerics.scalars import together
from optax_adgd._numerics.trees import Tree
from optax_adgd._solving import check, probes, restarts, stopping
from optax_adgd._solving.accuracy import Accuracy
from optax_adgd._solving.check import Check, Survey
from optax_adgd._solving.problem import Problem, QuasiNewton
from optax_adgd._solving.site import Site
from optax_adgd._solving.solution import RUNNING, Status
from optax_adgd._solving.stepper import Evaluation, Report
from optax_adgd._solving.stopping import Motion, Progress
from optax_adgd._solving.units import Chart, chart_of

_MOST_DENSE = 64  # parameters; see "Choosing the model" in docs/benchmarks.md
_AFTER_CHECK = 1.0  # the longest step, relative to the parameters
_DOUBT = 10  # idle steps, of the 20 that make a stall
_PATIENCE = {dense.Dense: 8, memory.Memory: 24}  # steps with no progress before a check


class State(NamedTuple):
    chart: Chart
    bounds: Bounds
    trial: Tree
    driver: AdQNState
    progress: Progress
    check: Check | None
    plain: jax.Array  # whether the start's units have been given up


class Driven:
    def __init__(self, problem: Problem, options: QuasiNewton, like: Tree) -> None:
        self._problem, self._options, self._like = problem, options, like
        self._eps = trees.epsilon(like)

    def start(self, params: Tree) -> State:
        problem = self._problem
        chart = chart_of(restarts.origin(problem, params))
        position, bounds = chart.position(params), Bounds()
        if problem.prox is not None:
            bounds = Bounds(*map(chart.position, box.sides(problem.prox, params)))
        driver = restarts.resume(problem, quasi_newton.init(position, self._model(position)))
        checking = None
        if problem.limits.checked:
            checking = check.init(position, driver.memory, follows=True)
        progress = stopping.no_progress(trees.scalar_dtype(params))
        return State(chart, bounds, position, driver, progress, checking, jnp.array(False))

    def _model(self, position: Tree) -> Any:
        is_dense = self._options.dense
        if is_dense is None:
            is_dense = flat.size(position) <= _MOST_DENSE and not flat.is_sharded(position)
        return (
            dense.init(position) if is_dense else memory.init(position, self._options.slots, None)
        )

    def trial(self, state: State) -> Tree:
        return state.chart.unless(state.plain).params(state.trial, self._like)

    def answer(self, state: State) -> Tree:
        inner = state.driver.inner
        position = trees.where(inner.points > 0, inner.prev_params, state.trial)
        return state.chart.unless(state.plain).params(position, self._like)

    def method_state(self, state: State) -> AdQNState:
        return state.driver

    def origin(self, state: State, start: Tree) -> Tree:
        return trees.where(state.plain, trees.zeros(start), start)

    def step(self, state: State, seen: Evaluation) -> tuple[State, Report]:
        chart, driver, setting = state.chart.unless(state.plain), state.driver, self._setting(state)
        grads = jax.tree.map(flat.computed_once, chart.shaped(seen.grads), state.chart.units)
        point = Point(state.trial, seen.value, chart.gradient(grads))
        started = driver.inner.points > 0
        trial = quasi_newton.measure(quasi_newton.anchor(driver), point, started, setting)
        free = setting.bounds.free_at(point.params, point.grads)
        residual, finite = norms(free(grads))[0], trial.secant.finite
        report = Report(finite, residual, finite, trial.escaped, jnp.int32(RUNNING))
        doubts = state.chart.misleads(grads, ~started)
        if state.check is None:
            # With no check to notice a parameter whose unit is too small, idling must tell.
            doubts |= state.progress.idle >= _DOUBT
            new, step, report = _unchecked(state, trial, report, seen.number, setting)
        else:
            new, step, report = _checked(state, state.check, trial, report, setting)
        doubts &= started | (report.accepted & (report.residual > 0))
        following = trees.combine((1, new.driver.inner.prev_params), (1, step))
        new = new._replace(trial=chart.rounded(setting.bounds.clip(following), self._like))
        return _in_plain_units(new, doubts & ~state.plain), report

    def _setting(self, state: State) -> Setting:
        bounds = state.bounds
        if not bounds.absent:
            raw = Bounds(*(trees.multiply_each(side, state.chart.units) for side in bounds))
            bounds = trees.where(state.plain, raw, bounds)
        setting = Setting(self._eps, bounds, self._options.init_stepsize, scaled=True)
        if state.chart.random_norm is None:
            # Else the path would depend on where each start lies between two powers of two.
            return setting._replace(typical=state.chart.typical(state.plain))
        if isinstance(state.driver.memory, dense.Dense):
            return setting
        exempt = state.plain if state.check is None else state.plain | state.check.active
        return setting._replace(random_norm=jnp.where(exempt, 0, state.chart.random_norm))


def _in_plain_units(state: State, when: jax.Array) -> State:
    """Starts again from the last accepted point, in the caller's units."""
    inner = state.driver.inner
    params = trees.multiply_each(inner.prev_params, state.chart.units)
    inner = inner._replace(points=jnp.where(when, 0, inner.points))
    return state._replace(
        trial=trees.where(when, params, state.trial),
        driver=state.driver._replace(inner=inner),
        progress=state.progress.afresh(when),
        plain=state.plain | when,
    )


def _motion(trial: Trial, setting: Setting) -> Motion:
    return Motion(trial.length, trial.extent, setting.eps)


def _unchecked(
    state: State, trial: Trial, report: Report, count: jax.Array, setting: Setting
) -> tuple[State, Tree, Report]:
    motion = _motion(trial, setting)
    verdict = quasi_newton.judge(state.driver, trial, setting)
    verdict, residual = together((verdict, report.residual), report.residual.dtype)
    driver = quasi_newton.learn(state.driver, trial, verdict, setting)
    driver = quasi_newton.loosen(driver, trial, verdict.accepted & ~motion.short, setting)
    driver, step = quasi_newton.propose(*quasi_newton.aim(driver, setting), verdict, setting)

    report = report._replace(accepted=verdict.accepted, residual=residual)
    progress = state.progress.after(trial.point.value, report, motion, motion.short)
    report = report._replace(status=stopping.at_limit(progress.overdue(count) >= 0))
    return state._replace(driver=driver, progress=progress), step, report


def _checked(
    state: State, checking: Check, trial: Trial, report: Report, setting: Setting
) -> tuple[State, Tree, Report]:
    """Like ``_unchecked``, but the trial may be a probe, and the check may choose the next."""
    probing, motion = checking.active, _motion(trial, setting)
    driver, checking, verdict, failed = _judge_and_learn(state, checking, trial, setting)
    site = _site(driver, state, setting)
    moved = jnp.where(verdict.accepted, trial.pair.distance, 0)
    size = jnp.where(verdict.accepted, trial.secant.params_norm, checking.course.size)
    checking = checking._replace(course=checking.course.moved(moved, size, site))
    checking, found = check.survey(checking, driver.memory, site)
    checking, status = check.conclude(checking, found, site)
    precise = ~probing & verdict.accepted & _is_precise(trial, found, site)
    status = jnp.where(precise & check.still_holds(checking, site), Status.CONVERGED.value, status)
    report = report._replace(
        accepted=verdict.accepted, status=status, escaped=report.escaped & ~probing
    )

    # A retreat from a long step is left to finish.
    near = ~probing & (verdict.accepted | (trial.tried & (trial.length < site.accuracy.reach)))
    progress = state.progress.after(trial.point.value, report, motion, near)
    due = precise | (near & (failed | _is_at_rest(driver, progress, report)))
    checking = check.begin(checking, due, jnp.where(driver.memory.pairs > 0, found.newton.gain, 0))

    driver = driver._replace(memory=found.aim.model)
    driver, step = quasi_newton.propose(driver, found.aim.direction, verdict, setting)
    checking, probe = check.next_probe(checking, found, site)
    state = state._replace(driver=driver, progress=progress.afresh(due), check=checking)
    return state, trees.where(checking.active, probe, step), report


def _judge_and_learn(
    state: State, checking: Check, trial: Trial, setting: Setting
) -> tuple[AdQNState, Check, Verdict, jax.Array]:
    """Also says whether the model has failed, for which it is not cleared but checked."""
    driver, probing = state.driver, checking.active
    checking, reading, lower = check.observe(checking, trial, _site(driver, state, setting))
    own = quasi_newton.judge(driver, trial, setting)
    unfailed = own._replace(failed=jnp.array(False))
    verdict = trees.where(probing, _of_probe(reading, driver, lower), unfailed)
    verdict, checking, failed = together((verdict, checking, own.failed), trial.length.dtype)
    driver = quasi_newton.learn(driver, trial._replace(pair=reading.pair), verdict, setting)
    stepped = verdict.accepted & ~probing & ~_motion(trial, setting).short
    driver = quasi_newton.loosen(driver, trial, stepped, setting)
    rejections = jnp.where(probing, 0, driver.rejections)
    return driver._replace(rejections=rejections), checking, verdict, failed


def _is_at_rest(driver: AdQNState, progress: Progress, report: Report) -> jax.Array:
    """A stall; or a zero gradient or a failed first step, as from a start at the answer."""
    stalled = progress.idle >= _PATIENCE[type(driver.memory)]
    return stalled | jnp.where(report.accepted, report.residual == 0, driver.memory.pairs == 0)


def _site(driver: AdQNState, state: State, setting: Setting) -> Site:
    params, value, grads = quasi_newton.anchor(driver)
    free = setting.bounds.free_at(params, grads)
    origin = state.chart.unless(state.plain).origin
    return Site(params, value, free(grads), origin, free, Accuracy(setting.eps))


def _of_probe(reading: probes.Reading, driver: AdQNState, lower: jax.Array) -> Verdict:
    """A probe teaches the model, but is no step unless it ends a walk downhill."""
    no, one = jnp.array(False), jnp.ones_like(driver.length)
    limits, stepsize = (0 * one, _AFTER_CHECK * one), driver.inner.stepsize
    return Verdict(lower, reading.store, one, no, no, driver.disputes, *limits, stepsize, no)


def _is_precise(trial: Trial, found: Survey, site: Site) -> jax.Array:
    """Whether the model's step is within tolerance."""
    # The last pair gives a lower bound on what rounding costs.
    pulled, convex = site.accuracy.eps * probes.pull(trial, site), trial.line.bend > 0
    rounding = jnp.where(convex, pulled * (pulled / jnp.where(convex, trial.line.bend, 1)), 0)
    within = found.newton.within(site.accuracy.aim(site.value, rounding))
    return within & (found.aim.model.pairs > 0)
