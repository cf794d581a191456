"""The check, for a method that has no model to lend it and cannot use what it finds.

The method pauses whenever its residual has fallen far enough, or stalls. A failed check says
how much further the residual must fall.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature import dense, memory
from optax_adgd._curvature.model import Lesson
from optax_adgd._methods import quasi_newton
from optax_adgd._methods.adprox import Prox
from optax_adgd._methods.quasi_newton import Point, Setting
from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.norms import Difference, norms
from optax_adgd._numerics.trees import Tree
from optax_adgd._rules import divide
from optax_adgd._solving import check, restarts, stationarity
from optax_adgd._solving.accuracy import Accuracy, relative
from optax_adgd._solving.check import Check
from optax_adgd._solving.directions import KRYLOV_STEPS
from optax_adgd._solving.problem import Problem
from optax_adgd._solving.site import Site
from optax_adgd._solving.stationarity import Mapping
from optax_adgd._solving.stepper import Evaluation, Report
from optax_adgd._solving.stopping import Motion
from optax_adgd._solving.units import Chart, chart_of

_MOST_DENSE = 2 * KRYLOV_STEPS  # parameters, each of which takes a probe
_STEEP = 10.0  # a larger first residual does not loosen the first target
_LEAST_FALL, _MOST_FALL = 2.0, 1e4  # of the residual between two checks


class Audit(NamedTuple):
    opening: jax.Array  # whether the next evaluation is of the point to be checked
    trial: Tree  # in the caller's coordinates
    target: jax.Array  # the residual at which the next check is due; negative at first
    residual: jax.Array  # at the last accepted point
    chart: Chart
    here: Point
    mapping: Mapping | None
    model: Any
    check: Check

    @property
    def active(self) -> jax.Array:
        return self.opening | self.check.active


def init(problem: Problem, params: Tree) -> Audit:
    chart = chart_of(restarts.origin(problem, params))
    position, zero = chart.position(params), jnp.zeros((), trees.scalar_dtype(params))
    if flat.size(position) <= _MOST_DENSE and not flat.is_sharded(position):
        model: Any = dense.init(position)
    else:
        model = memory.init(position, 1, None)  # enough to keep directions conjugate
    here = Point(position, zero, trees.zeros(position))
    mapping = None if problem.prox is None else stationarity.no_mapping(params)
    checking = check.init(position, model)
    return Audit(jnp.array(False), params, zero - 1, zero, chart, here, mapping, model, checking)


def open_if_due(
    old: Audit, accepted: Tree, report: Report, motion: Motion, stalled: jax.Array
) -> Audit:
    accuracy = Accuracy(motion.eps)
    first_target = accuracy.digits * jnp.minimum(report.residual, _STEEP)
    target = jnp.where(old.target < 0, first_target, old.target)
    # At the rate that the residual just changed, how far away is its zero?
    fall = jnp.abs(report.residual - old.residual)
    remaining = divide(report.residual, fall) * motion.distance
    near = (report.residual == 0) | (
        remaining <= accuracy.digits * jnp.maximum(motion.params_norm, 1)
    )
    due = stalled | (report.accepted & (report.residual <= target) & near)
    residual = jnp.where(report.accepted, report.residual, old.residual)
    return old._replace(opening=due, trial=accepted, target=target, residual=residual)


def step(old: Audit, seen: Evaluation, prox: Prox | None, stepsize: Any) -> tuple[Audit, Report]:
    chart, opening, eps = old.chart, old.opening, trees.epsilon(old.trial)
    grads, mapping, blur = seen.grads, old.mapping, None
    if prox is not None and mapping is not None:
        fresh = stationarity.mapping_at(prox, old.trial, grads, stepsize)
        mapping = trees.where(opening, fresh, mapping)
        grads = stationarity.gradient_mapping(prox, old.trial, grads, mapping.stepsize)
        blur = trees.absolute(chart.gradient(mapping.blur))
    value = seen.value.astype(old.residual.dtype)
    point = Point(chart.position(old.trial), value, chart.gradient(grads))
    trial = quasi_newton.measure(old.here, point, ~opening, Setting(eps))
    here = trees.where(opening, point, old.here)
    site = Site(*here, chart.origin, lambda vector: vector, Accuracy(eps, first_order=True), blur)

    moved, size = norms(Difference(here.params, old.here.params), here.params)
    checking, reading, _ = check.observe(
        check.travelled(old.check, moved, size, site), trial, site, moves=False
    )
    store = reading.final if isinstance(old.model, dense.Dense) else reading.convex
    no = jnp.array(False)
    lesson = Lesson(store, reading.curvature, no, no, jnp.ones_like(value))
    model = old.model.learn(trial.pair._replace(curvature=reading.curvature), lesson, None)
    checking, found = check.survey(checking, model, site)
    target = jnp.where(
        check.has_measured(checking, model), _next_target(old, found, site), old.target
    )
    checking, status = check.conclude(checking, found, site)
    checking = check.begin(checking, opening, jnp.where(model.pairs > 0, found.newton.gain, 0))
    checking, probe = check.next_probe(checking, found, site)

    following = chart.params(trees.combine((1, here.params), (1, probe)), old.trial)
    if prox is not None and mapping is not None:
        following = stationarity.onto_face(prox, following, mapping)
    new = Audit(
        no, following, target, old.residual, chart, here, mapping, found.aim.model, checking
    )
    return new, Report(no, old.residual, ~no, no, status)


def _next_target(old: Audit, found: check.Survey, site: Site) -> jax.Array:
    """The residual at which the Newton step should be within tolerance, with a margin."""
    limit = site.accuracy.aim(site.value, old.check.probes.rounding)
    gain = divide(jnp.maximum(found.newton.gain, 0), limit.gain)
    excess = jnp.nan_to_num(jnp.maximum(found.newton.move / limit.move, jnp.sqrt(gain)))
    return old.residual / jnp.clip(_LEAST_FALL * excess, _LEAST_FALL, _MOST_FALL)
