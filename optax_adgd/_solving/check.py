"""The check of an answer: measure the curvature, and decide what it shows.

It runs inside the solver's loop and borrows its evaluations, so nothing compiles twice. Each
goes to ``observe``. Then, once the model has learned from it, come ``survey``, ``conclude``
and ``next_probe``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature.decrease import VALUE_ULPS
from optax_adgd._methods.quasi_newton import Trial
from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import products, sums
from optax_adgd._numerics.trees import Tree
from optax_adgd._solving import directions, probes, walk
from optax_adgd._solving.accuracy import Newton, relative
from optax_adgd._solving.directions import Aim, Columns, Krylov, Stage
from optax_adgd._solving.probes import Probes, Reading
from optax_adgd._solving.site import Site
from optax_adgd._solving.solution import RUNNING, Status
from optax_adgd._solving.walk import Walk

_OFF, _MEASURING, _WALKING = range(3)
_BETTER = 4.0  # a Newton step that gains this many times less than before shows progress


class Past(NamedTuple):
    """The best that earlier checks saw, and how far the solve has moved since the last."""

    gain: jax.Array
    value: jax.Array
    travel: jax.Array
    stuck: jax.Array  # whether the last check found no progress
    # The value and the parameters' size when the value last fell appreciably.
    marked_value: jax.Array
    marked_size: jax.Array
    size: jax.Array


class Check(NamedTuple):
    phase: jax.Array
    gain: jax.Array  # the Newton step's, as thought when the check began
    probes: Probes
    directions: Columns | Krylov
    walk: Walk
    outcome: jax.Array  # the status, unless the walk refutes it
    past: Past

    @property
    def active(self) -> jax.Array:
        return self.phase != _OFF


class Survey(NamedTuple):
    """What the model and the probes so far say about the site."""

    aim: Aim
    newton: Newton
    sloped: jax.Array  # whether some entry of the gradient has not turned around
    level: jax.Array  # whether nothing responded at all
    lead: Tree  # where to walk
    has_lead: jax.Array


def init(params: Tree, model: Any) -> Check:
    dtype, count = trees.scalar_dtype(params), jnp.zeros((), jnp.int32)
    worst, zero = jnp.array(jnp.inf, dtype), jnp.zeros((), dtype)
    parts = probes.init(params), directions.init(params, model), walk.init(dtype)
    return Check(
        count + _OFF,
        zero,
        *parts,
        count,
        Past(worst, worst, zero, jnp.array(False), worst, worst, zero),
    )


def begin(check: Check, due: jax.Array, gain: jax.Array) -> Check:
    return check._replace(
        phase=jnp.where(due, _MEASURING, check.phase),
        probes=check.probes._replace(index=jnp.where(due, probes.NUDGE, check.probes.index)),
        gain=jnp.where(due, gain, check.gain),
    )


def travelled(check: Check, distance: jax.Array, size: jax.Array, site: Site) -> Check:
    past, size = check.past, jnp.maximum(size, 1)
    fell = site.value + site.accuracy.least(site.value, 0).gain < past.marked_value
    return check._replace(
        past=past._replace(
            travel=past.travel + distance / size,
            marked_value=jnp.where(fell, site.value, past.marked_value),
            marked_size=jnp.where(fell & (past.marked_value < jnp.inf), size, past.marked_size),
            size=size,
        )
    )


def observe(
    check: Check, trial: Trial, site: Site, moves: bool
) -> tuple[Check, Reading, jax.Array]:
    """Returns what a probe showed, and whether a walk has found a lower value."""
    measuring, walking = check.phase == _MEASURING, check.phase == _WALKING
    probed, reading = probes.observe(check.probes, trial, site, measuring, check.gain)
    walked, lower = walk.observe(check.walk, trial, site, moves)
    new = check._replace(
        probes=probed,
        directions=check.directions.advance(trial.pair, reading.convex),
        walk=trees.where(walking, walked, walk.init(walked.level.dtype)),
    )
    return new, reading, walking & lower


def _stage(check: Check, model: Any) -> Stage:
    index, measuring = check.probes.index, check.phase == _MEASURING
    complete = (index >= check.directions.count(model)) | (check.probes.saddle & (index != probes.NUDGE))
    return Stage(index, check.probes.retries == 0, measuring & ~complete, measuring & complete)


def has_measured(check: Check, model: Any) -> jax.Array:
    return _stage(check, model).finished


def survey(check: Check, model: Any, site: Site) -> tuple[Check, Survey]:
    advanced, aim = check.directions.aim(model, site, _stage(check, model))
    sloped, lead = walk.unbounded(site, check.probes.swing)
    lead = trees.where(check.probes.saddle, check.probes.way_down, lead)
    sizes = trees.sizes(site.params)
    terms = (
        sloped,
        trees.absolute(lead),
        products(check.probes.swing, sizes),
        trees.subtract(sizes, site.free(sizes)),
    )
    slope, slopes, leads, swings, held = sums(products(site.grads, aim.direction), *terms)
    newton = Newton(relative(aim.direction, site.params), -slope / 2)
    level = (swings <= walk.faint(site)) & (held == 0) & (site.value != 0) & (site.blur is None)
    has_lead = (leads > 0) & (site.blur is None)
    found = Survey(aim, newton, slopes > 0, level, lead, has_lead)
    return check._replace(directions=advanced), found


def conclude(check: Check, found: Survey, site: Site) -> tuple[Check, jax.Array]:
    """Ends a phase that is complete. The status is ``RUNNING`` if the solve is to go on."""
    measured, past = has_measured(check, found.aim.model), check.past
    outcome, close, stuck = _outcome(check, found, site)
    walks = measured & found.has_lead & (close | stuck | check.probes.saddle)

    walked = (check.phase == _WALKING) & check.walk.over
    refuted = (check.walk.refuted | (found.level & (check.walk.risen == jnp.inf))) & (
        check.outcome == Status.CONVERGED.value
    )
    status = jnp.where(measured & ~walks, outcome, RUNNING)
    status = jnp.where(walked, jnp.where(refuted, Status.PLATEAU.value, check.outcome), status)
    best = past._replace(
        gain=jnp.fmin(past.gain, found.newton.gain),
        value=jnp.minimum(past.value, site.value),
        travel=0,
        stuck=stuck,
    )
    new = check._replace(
        phase=jnp.where(walks, _WALKING, jnp.where(measured | walked, _OFF, check.phase)),
        outcome=jnp.where(measured, outcome, check.outcome),
        past=trees.where(measured, best, past),
    )
    again = walked & check.walk.moved  # the model knows nothing of the new place
    return begin(new, again & ~check.probes.saddle, jnp.zeros_like(check.gain)), jnp.where(again, RUNNING, status)


def _outcome(check: Check, found: Survey, site: Site) -> tuple[jax.Array, jax.Array]:
    """The status that a complete measurement earns, and whether steps have no more to give."""
    accuracy, newton, past = site.accuracy, found.newton, check.past
    adequate = newton.within(accuracy.least(site.value, check.probes.rounding))
    adequate |= newton.gain <= accuracy.least(0.0, check.probes.rounding).gain
    fell = site.value + VALUE_ULPS * accuracy.eps * jnp.abs(site.value) < past.value
    improved = fell | (_BETTER * newton.gain < past.gain)
    # Drifting along a flat valley of minima is no progress.
    stuck = ~improved & (adequate | (past.travel < accuracy.reach))
    close = newton.within(accuracy.aim(site.value, check.probes.rounding)) | (adequate & stuck)

    ran_off = check.probes.flat & (past.size > 8 * past.marked_size)
    plateau = found.sloped | (found.level & ~found.has_lead) | ran_off
    failure = jnp.where(close | (newton.gain <= accuracy.least(site.value, check.probes.rounding).gain), Status.PLATEAU.value, Status.PRECISION_LIMIT.value)
    failure = jnp.where(check.probes.saddle, Status.SADDLE.value, failure)
    confirmed = close & ~plateau & ~check.probes.saddle
    status = jnp.where(
        confirmed, Status.CONVERGED.value, jnp.where(stuck & past.stuck, failure, RUNNING)
    )
    return status.astype(jnp.int32), close, stuck


def next_probe(check: Check, found: Survey, site: Site) -> tuple[Check, Tree]:
    """The step from the site to where an active check evaluates next."""
    sized, multiple = probes.length(
        check.probes, found.newton.move, found.aim.energy, site.accuracy
    )
    step = trees.combine((multiple, found.aim.direction))
    step = trees.where(sized.index == probes.NUDGE, probes.nudge(site), step)
    walking = trees.combine((check.walk.multiple, found.lead))
    return check._replace(probes=sized), trees.where(check.phase == _WALKING, walking, step)
