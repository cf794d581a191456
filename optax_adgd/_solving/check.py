"""The check of an answer: measure the curvature, and decide what it shows.

It runs inside the solver's loop and borrows its evaluations, so nothing compiles twice. Each
goes to ``observe``. Then, once the model has learned from it, come ``survey``, ``conclude``
and ``next_probe``. "The check" in ``docs/minimize.md`` says the same in words.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._methods.quasi_newton import Trial
from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import products, sums
from optax_adgd._numerics.scalars import together
from optax_adgd._numerics.trees import Tree
from optax_adgd._solving import course, directions, probes, walk
from optax_adgd._solving.accuracy import Newton, relative
from optax_adgd._solving.course import Course
from optax_adgd._solving.directions import Aim, Columns, Krylov, Stage
from optax_adgd._solving.probes import Probes, Reading
from optax_adgd._solving.site import Site
from optax_adgd._solving.solution import RUNNING, Status
from optax_adgd._solving.walk import Walk

_OFF, _MEASURING, _WALKING = range(3)
_CANCELLED = 16.0  # ulps of the loss
_CONVERGED, _PLATEAU = Status.CONVERGED.value, Status.PLATEAU.value


class Check(NamedTuple):
    phase: jax.Array
    gain: jax.Array  # the Newton step's, as thought when the check began
    outcome: jax.Array  # the status, unless the walk refutes it
    vouches: jax.Array  # whether the last check found nothing wrong but a short step to go
    probes: Probes
    directions: Columns | Krylov
    walk: Walk
    course: Course

    @property
    def active(self) -> jax.Array:
        return self.phase != _OFF


class Survey(NamedTuple):
    """What the model and the probes so far say about the site."""

    aim: Aim
    newton: Newton
    complete: jax.Array  # whether the last probe has just come in
    sloped: jax.Array  # whether some entry of the gradient has not turned around
    level: jax.Array  # whether nothing responded at all
    lead: Tree  # where to walk
    has_lead: jax.Array


def init(params: Tree, model: Any, follows: bool) -> Check:
    """``follows`` says whether the solve can go on from where a walk leads."""
    dtype, count = trees.scalar_dtype(params), jnp.zeros((), jnp.int32)
    parts = probes.init(params, follows), directions.init(params, model), walk.init(dtype)
    return Check(
        count + _OFF, jnp.zeros((), dtype), count, jnp.array(False), *parts, course.init(dtype)
    )


def begin(check: Check, due: jax.Array, gain: jax.Array | float) -> Check:
    return check._replace(
        phase=jnp.where(due, _MEASURING, check.phase),
        probes=check.probes._replace(number=jnp.where(due, probes.NUDGE, check.probes.number)),
        gain=jnp.where(due, gain, check.gain),
    )


def observe(check: Check, trial: Trial, site: Site) -> tuple[Check, Reading, jax.Array]:
    """Returns what a probe has to teach, and whether a walk has found a lower value."""
    measuring, walking = check.phase == _MEASURING, check.phase == _WALKING
    margin = directions.margin(check.directions, site.accuracy.first_order)
    probed, reading = probes.observe(check.probes, trial, site, measuring, check.gain, margin)
    if isinstance(check.directions, Krylov):  # a stand-in would push out a real pair
        reading = reading._replace(store=reading.convex)
    walked, lower = walk.observe(check.walk, trial, site)
    new = check._replace(
        probes=probed,
        directions=check.directions.advance(trial.pair, reading.convex),
        walk=trees.where(walking, walked, walk.init(walked.level.dtype)),
    )
    return new, reading, walking & lower


def survey(check: Check, model: Any, site: Site) -> tuple[Check, Survey]:
    index, findings = check.probes.number, check.probes.findings
    done = (index >= check.directions.count(model)) | (findings.saddle & (index != probes.NUDGE))
    measuring = check.phase == _MEASURING
    stage = Stage(index, check.probes.sizing.retries == 0, measuring & ~done, measuring & done)
    advanced, aim = check.directions.aim(model, site, stage)

    sloped, lead = walk.unbounded(site, findings.swing)
    if findings.way_down is not None:
        lead = trees.where(findings.saddle, findings.way_down, lead)
    sizes = trees.sizes(site.params)
    slope, slopes, leads, response, held = sums(
        products(site.grads, aim.direction),
        sloped,
        trees.absolute(lead),
        products(findings.swing, sizes),
        trees.subtract(sizes, site.free(sizes)),
    )
    newton, smooth = (
        Newton(relative(aim.direction, site.params), jnp.abs(slope) / 2),
        site.blur is None,
    )
    level = (response <= walk.faint(site)) & (held == 0) & (site.value != 0) & smooth
    found = Survey(aim, newton, stage.finished, slopes > 0, level, lead, (leads > 0) & smooth)
    return check._replace(directions=advanced), found


def conclude(check: Check, found: Survey, site: Site) -> tuple[Check, jax.Array]:
    """Ends a phase that is complete. The status is ``RUNNING`` if the solve is to go on."""
    close, stuck = _standing(check, found.newton, site)
    outcome, saddle = _outcome(check, found, site, close, stuck), check.probes.findings.saddle
    walks = found.complete & found.has_lead & (close | stuck | saddle)

    walked = (check.phase == _WALKING) & check.walk.over
    refuted = check.walk.refuted | (found.level & (check.walk.risen == jnp.inf))
    after_walk = jnp.where(refuted & (check.outcome == _CONVERGED), _PLATEAU, check.outcome)
    status = jnp.where(found.complete & ~walks, outcome, RUNNING)
    status = jnp.where(walked & ~check.walk.moved, after_walk, status)
    new = check._replace(
        phase=jnp.where(walks, _WALKING, jnp.where(found.complete | walked, _OFF, check.phase)),
        outcome=jnp.where(found.complete, outcome, check.outcome),
        course=check.course.checked(found.complete, found.newton.gain, stuck, site),
        vouches=jnp.where(found.complete, _is_clean(check, found, site), check.vouches),
    )
    # Off a plateau, the model knows nothing of the parameters that have come to life.
    return begin(new, walked & check.walk.moved & ~saddle, 0.0), status


def _is_clean(check: Check, found: Survey, site: Site) -> jax.Array:
    findings, rounding = check.probes.findings, check.probes.scales.rounding
    near = found.newton.within(
        Newton(site.accuracy.nearby, site.accuracy.slack(site.value, rounding))
    )
    clean = ~(found.sloped | found.has_lead | found.level | findings.saddle | findings.shallow)
    return near & clean & isinstance(check.directions, Columns)


def still_holds(check: Check, site: Site) -> jax.Array:
    """Whether the Hessian that the last check measured will do for this point too."""
    return check.vouches & (check.course.travel <= site.accuracy.nearby)


def _standing(check: Check, newton: Newton, site: Site) -> tuple[jax.Array, jax.Array]:
    """Whether the Newton step is small enough, and whether steps have stopped helping."""
    accuracy, rounding = site.accuracy, check.probes.scales.rounding
    adequate = accuracy.adequate(newton, site.value, rounding)
    # Drifting along a flat valley of minima is no progress.
    drifted = adequate | (check.course.travel < accuracy.reach)
    stuck = drifted & ~check.course.improved(newton.gain, site)
    return newton.within(accuracy.aim(site.value, rounding)) | (adequate & stuck), stuck


def _outcome(
    check: Check, found: Survey, site: Site, close: jax.Array, stuck: jax.Array
) -> jax.Array:
    """The status that a complete measurement earns. A failure must be seen twice."""
    accuracy, rounding, findings = (
        site.accuracy,
        check.probes.scales.rounding,
        check.probes.findings,
    )
    # Where the whole loss is no more than rounding, so are its slopes.
    vanished = (jnp.abs(site.value) < accuracy.slack(0.0, rounding)) & (site.blur is None)
    plateau = (found.sloped & ~vanished) | (found.level & ~found.has_lead)
    plateau |= findings.shallow & check.course.ran_off
    # Where terms cancel so far that rounding shows in the loss, a flat valley may well slope.
    blurred = (
        findings.flat & ~vanished & (rounding > _CANCELLED * accuracy.eps * jnp.abs(site.value))
    )
    blurred &= site.blur is None
    gains_little = found.newton.gain <= accuracy.slack(site.value, rounding)
    failure = jnp.where(gains_little & ~blurred, _PLATEAU, Status.PRECISION_LIMIT.value)
    failure = jnp.where(findings.saddle, Status.SADDLE.value, failure)
    failure = jnp.where(stuck & check.course.was_stuck, failure, RUNNING)
    return jnp.where(close & ~(plateau | blurred | findings.saddle), _CONVERGED, failure).astype(
        jnp.int32
    )


def next_probe(check: Check, found: Survey, site: Site) -> tuple[Check, Tree]:
    """The step from the site to where an active check evaluates next."""
    aim = found.aim
    sized, multiple = probes.length(check.probes, found.newton.move, aim.energy, site.accuracy)
    check, multiple, stride = together(
        (check._replace(probes=sized), multiple, check.walk.multiple), multiple.dtype
    )
    step = trees.combine((multiple, aim.direction))
    step = trees.where(check.probes.number == probes.NUDGE, probes.nudge(site), step)
    return check, trees.where(check.phase == _WALKING, trees.combine((stride, found.lead)), step)
