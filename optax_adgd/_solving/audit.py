"""The check, for a method that has no model to lend it and cannot use what it finds.

The method pauses whenever its residual has fallen far enough, or stalls. A failed check says
how much further the residual must fall.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature import dense, memory
from optax_adgd._curvature.model import Lesson
from optax_adgd._curvature.secant import Point
from optax_adgd._methods import quasi_newton
from optax_adgd._methods.operators import Prox
from optax_adgd._methods.quasi_newton import Setting
from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.trees import Tree
from optax_adgd._rules import divide
from optax_adgd._solving import check, stationarity
from optax_adgd._solving.accuracy import Accuracy
from optax_adgd._solving.check import Check
from optax_adgd._solving.directions import KRYLOV_STEPS
from optax_adgd._solving.site import Site
from optax_adgd._solving.stationarity import Mapping
from optax_adgd._solving.stepper import Evaluation, Report
from optax_adgd._solving.stopping import Motion
from optax_adgd._solving.units import Chart

_MOST_DENSE = 2 * KRYLOV_STEPS  # parameters, each of which takes a probe
_STEEP = 10.0  # a larger first residual does not loosen the first target
_LEAST_FALL, _MOST_FALL = 2.0, 1e4  # of the residual between two checks


class Gate(NamedTuple):
    """When the method pauses."""

    opening: jax.Array  # whether the next evaluation is of the point to be checked
    checking: jax.Array  # whether it is that or a probe
    target: jax.Array  # the residual at which the next check is due; negative at first
    residual: jax.Array  # at the last accepted point
    travel: jax.Array  # since the last check, relative to the parameters

    def after(self, report: Report, motion: Motion, stalled: jax.Array) -> "Gate":
        """After a step of the method."""
        digits, size = Accuracy(motion.eps).digits, jnp.maximum(motion.params_norm, 1)
        first_target = digits * jnp.minimum(report.residual, _STEEP)
        target = jnp.where(self.target < 0, first_target, self.target)
        # At the rate that the residual just changed, is its zero near?
        fall = jnp.abs(report.residual - self.residual)
        near = report.residual * motion.distance <= fall * digits * size
        near &= (motion.distance > 0) | (report.residual == 0)
        due = stalled | (report.accepted & (report.residual <= target) & near)
        residual = jnp.where(report.accepted, report.residual, self.residual)
        travel = self.travel + jnp.where(report.accepted, motion.distance / size, 0)
        return Gate(due, due, target, residual, travel)


class Audit(NamedTuple):
    trial: Tree  # in the caller's coordinates
    value: jax.Array  # at the point under check
    grads: Tree
    mapping: Mapping | None
    model: Any
    check: Check


class Subject(NamedTuple):
    """What is being checked."""

    params: Tree
    chart: Chart
    prox: Prox | None
    stepsize: jax.Array | None  # the method's


def init(params: Tree, chart: Chart, prox: Prox | None) -> tuple[Gate, Audit]:
    position, zero = chart.position(params), jnp.zeros((), trees.scalar_dtype(params))
    if flat.size(position) <= _MOST_DENSE and not flat.is_sharded(position):
        model: Any = dense.init(position)
    else:
        model = memory.init(position, 1, None)  # enough to keep directions conjugate
    mapping, no = None if prox is None else stationarity.no_mapping(params), jnp.array(False)
    audit = Audit(
        params,
        zero,
        trees.zeros(position),
        mapping,
        model,
        check.init(position, model, follows=False),
    )
    return Gate(no, no, zero - 1, zero, zero), audit


def step(
    gate: Gate, old: Audit, seen: Evaluation, subject: Subject
) -> tuple[Gate, Audit, jax.Array]:
    """Takes in the evaluation of the subject or of a probe, and gives the solve's status."""
    chart, eps, no = subject.chart, trees.epsilon(subject.params), jnp.array(False)
    params = trees.where(gate.opening, subject.params, old.trial)
    mapping, grads = _as_smooth(old.mapping, gate.opening, params, seen.grads, subject)
    point = Point(chart.position(params), seen.value.astype(old.value.dtype), chart.gradient(grads))
    value, grads = trees.where(gate.opening, (point.value, point.grads), (old.value, old.grads))
    here = Point(chart.position(subject.params), value, grads)
    blur = None if mapping is None else trees.absolute(chart.gradient(mapping.blur))
    free, accuracy = (lambda vector: vector), Accuracy(eps, first_order=True)
    site = Site(here.params, value, grads, chart.origin, free, accuracy, blur)

    trial = quasi_newton.measure(here, point, ~gate.opening, Setting(eps, scaled=True))
    checking = old.check._replace(course=old.check.course._replace(travel=gate.travel))
    checking, reading, _ = check.observe(checking, trial, site)
    one = jnp.ones_like(reading.pair.curvature)
    lesson = Lesson(reading.store, one, no, no, one)
    checking, found = check.survey(checking, old.model.learn(reading.pair, lesson, None), site)
    checking, status = check.conclude(checking, found, site)
    gain = jnp.where(old.model.pairs > 0, found.newton.gain, 0)
    checking, probe = check.next_probe(check.begin(checking, gate.opening, gain), found, site)

    following = chart.params(trees.combine((1, here.params), (1, probe)), params)
    if subject.prox is not None and mapping is not None:
        following = stationarity.onto_face(subject.prox, following, mapping)
    target = jnp.where(found.complete, gate.residual / _fall(checking, found, site), gate.target)
    gate = Gate(no, checking.active, target, gate.residual, checking.course.travel)
    return gate, Audit(following, value, grads, mapping, found.aim.model, checking), status


def _as_smooth(
    old: Mapping | None, opening: jax.Array, params: Tree, grads: Tree, subject: Subject
) -> tuple[Mapping | None, Tree]:
    """With a prox, the gradient mapping stands in for the gradient."""
    if subject.prox is None or subject.stepsize is None:
        return None, grads
    fresh = stationarity.mapping_at(subject.prox, params, grads, subject.stepsize)
    mapping = trees.where(opening, fresh, old)
    return mapping, stationarity.gradient_mapping(subject.prox, params, grads, mapping.stepsize)


def _fall(checking: Check, found: check.Survey, site: Site) -> jax.Array:
    """The fall of the residual that should bring the Newton step within tolerance."""
    limit = site.accuracy.aim(site.value, checking.probes.scales.rounding)
    gain = divide(jnp.maximum(found.newton.gain, 0), limit.gain)
    excess = jnp.nan_to_num(jnp.maximum(found.newton.move / limit.move, jnp.sqrt(gain)))
    return jnp.clip(_LEAST_FALL * excess, _LEAST_FALL, _MOST_FALL)
