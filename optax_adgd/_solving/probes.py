"""Measuring the Hessian at a point, by gradient differences along conjugate directions.

Each probe is one evaluation, and teaches the model as a step would. The first nudges every
parameter, to learn what rounding costs. Each later one is as long as gives a set ``energy``
⟨s, y⟩, which is well clear of that noise whatever the units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature.model import Pair
from optax_adgd._methods.quasi_newton import Trial
from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import inner
from optax_adgd._numerics.scalars import representable, together
from optax_adgd._numerics.trees import Tree
from optax_adgd._rules import divide
from optax_adgd._solving.accuracy import Accuracy
from optax_adgd._solving.directions import arbitrary
from optax_adgd._solving.site import Site
from optax_adgd._solving.walk import CLEARLY

NUDGE = -1  # the index of the first probe
_MISFIT = 16.0  # a probe whose energy is off by more than this factor is made again
_MAX_RETRIES = 3  # of a probe; on a quadratic, one finds the length
_FULL_LENGTH = 0.25  # of the longest probe; a longer one cannot be stretched to any use
_ULPS = 4  # of error in each term of a probe's energy
_SHORTEN = 1 / 64  # a probe that left the domain
_LEFTOVER = 16.0  # what a probe keeps of stiffer directions, in roundings of the parameters
_DOWNHILL = 16.0  # the Newton step along a straight slope, in probes


class Sizing(NamedTuple):
    """The length of the probe under way."""

    retries: jax.Array
    stretch: jax.Array  # over the length that the model suggests
    reach: jax.Array  # relative to the parameters
    expected: jax.Array  # its energy by the model


class Scales(NamedTuple):
    """What the nudge showed."""

    energy: jax.Array
    rounding: jax.Array  # the loss that an error of one ulp in each parameter costs
    stiffness: Tree  # about |A| |x|, for the Hessian A


class Findings(NamedTuple):
    shallow: jax.Array  # whether a direction had next to no curvature
    flat: jax.Array  # whether one had none that rounding lets show
    saddle: jax.Array  # whether one had negative curvature
    way_down: Tree  # that one, or None if the method could not follow it
    swing: Tree  # the most that each entry of the gradient has changed


class Probes(NamedTuple):
    number: jax.Array  # of the direction being probed
    sizing: Sizing
    scales: Scales
    findings: Findings


class Reading(NamedTuple):
    """What one probe has to teach."""

    store: jax.Array
    convex: jax.Array
    pair: Pair  # whose curvature is positive in any case


class _Shape(NamedTuple):
    """The loss along a probe, as far as rounding lets it show."""

    convex: jax.Array
    negative: jax.Array
    flat: jax.Array
    shallow: jax.Array
    stand_in: jax.Array  # the curvature to teach if it is not convex


def init(params: Tree, follows: bool) -> Probes:
    zeros, zero = trees.zeros(params), jnp.zeros((), trees.scalar_dtype(params))
    count, no, reals = jnp.zeros((), jnp.int32), jnp.array(False), trees.absolute(zeros)
    sizing, scales = (
        Sizing(count, zero, zero, zero),
        Scales(zero, zero, jax.tree.map(_rough, reals)),
    )
    return Probes(count, sizing, scales, Findings(no, no, no, zeros if follows else None, reals))


def _rough(leaf: jax.Array) -> jax.Array:
    """Half the memory, with the same range, for what is read only to its order of magnitude."""
    return leaf.astype(jnp.bfloat16) if leaf.dtype == jnp.float32 and leaf.size > 4096 else leaf


def nudge(site: Site) -> Tree:
    """The first probe."""
    signed = jax.tree.map(lambda size: size * arbitrary(size), site.magnitudes)
    return site.free(trees.cast_like(trees.combine((site.accuracy.nudge, signed)), site.params))


def pull(trial: Trial, site: Site) -> jax.Array:
    """``Σ |x_i y_i|``. Without their signs, the terms cannot cancel along a soft direction."""
    return jnp.where(trial.tried, inner(site.magnitudes, trees.absolute(trial.pair.change)), 0)


def observe(
    old: Probes, trial: Trial, site: Site, measuring: jax.Array, gain: jax.Array, margin: float
) -> tuple[Probes, Reading]:
    """Takes in a probe. Each is to have ``margin`` times the Newton step's expected ``gain``."""
    nudged, probed = measuring & (old.number == NUDGE), measuring & (old.number != NUDGE)
    scales = trees.where(nudged, _scales(trial, site, gain, margin), old.scales)
    misfit, stretch = _refit(old, trial, site.accuracy)
    again = probed & misfit & (old.sizing.retries < _MAX_RETRIES)
    sizing = old.sizing._replace(
        retries=jnp.where(again, old.sizing.retries + 1, 0), stretch=jnp.where(again, stretch, 1)
    )

    shape, final = _shape(old, trial, site), probed & ~again & trial.tried
    flags = nudged, probed, final, again
    (nudged, probed, final, again), shape, scales, sizing = together(
        (flags, shape, scales, sizing), trial.length.dtype
    )
    past = trees.where(nudged, trees.zeros(old.findings), old.findings)
    widest = jax.tree.map(_widest, past.swing, trial.pair.change, site.grads)
    way_down = old.findings.way_down
    if way_down is not None:
        way_down = trees.where(probed & shape.negative, trial.pair.step, way_down)
    findings = Findings(
        shallow=past.shallow | (final & shape.shallow),
        flat=past.flat | (final & shape.flat),
        saddle=past.saddle | (probed & shape.negative),
        way_down=way_down,
        swing=trees.where(measuring & trial.tried, widest, past.swing),
    )
    pair = _stiffened(trial, site, shape.stand_in, final & ~shape.convex)
    new = Probes(old.number + (measuring & ~again).astype(jnp.int32), sizing, scales, findings)
    return new, Reading(final & ~shape.negative, final & shape.convex, pair)


def _widest(swing: jax.Array, change: jax.Array, grad: jax.Array) -> jax.Array:
    # A slope that ends at exactly 0, on a flat floor, has turned as well as any.
    ends = grad + change == 0
    return jnp.maximum(swing, jnp.where(ends, 2 * CLEARLY, 1).astype(swing.dtype) * jnp.abs(change))


def _scales(trial: Trial, site: Site, gain: jax.Array, margin: float) -> Scales:
    accuracy, value = site.accuracy, jnp.abs(site.value)
    cost = accuracy.nudge * pull(trial, site)
    rounding = (accuracy.eps / accuracy.nudge) ** 2 * cost
    # Probes must reach well past the Newton step to show that the slope turns.
    enough = jnp.maximum(accuracy.slack(value, rounding), accuracy.aim(value, rounding).gain)
    beyond = margin * jnp.minimum(gain, enough)
    stiffness = trees.combine((1 / accuracy.nudge, trees.absolute(trial.pair.change)))
    stiffness = trees.where(trial.tried, stiffness, trees.zeros(stiffness))
    return Scales(jnp.maximum(accuracy.visible * value + cost / 2, beyond), rounding, stiffness)


def _refit(old: Probes, trial: Trial, accuracy: Accuracy) -> tuple[jax.Array, jax.Array]:
    """Whether the probe had the wrong length, and the stretch that would suit."""
    curvature, finite = trial.pair.curvature, trial.secant.finite
    energy, reach = old.scales.energy, old.sizing.reach
    too_long = (curvature > _MISFIT * energy) & (energy > 0)
    too_short = (_MISFIT * curvature < energy) & (reach < accuracy.reach * _FULL_LENGTH)
    # A bound may have held the probe back, and leave room on the other side.
    blocked = ~trial.tried & (old.sizing.retries == 0)
    factor = jnp.minimum(jnp.sqrt(divide(energy, curvature)), divide(accuracy.reach, reach))
    factor = jnp.where(finite, jnp.where(blocked, -factor, factor), _SHORTEN)
    return (~finite | too_long | too_short | blocked) & (reach > 0), old.sizing.stretch * factor


def _shape(old: Probes, trial: Trial, site: Site) -> _Shape:
    eps, value, reach = site.accuracy.eps, jnp.abs(site.value), old.sizing.reach
    curvature, slope, energy = trial.pair.curvature, jnp.abs(trial.line.slope), old.scales.energy
    force = inner(trees.absolute(trial.pair.step), old.scales.stiffness)
    # The errors of the probe's energy: those of a sum of squares, and those of any loss.
    from_params = _ULPS * eps**2 * force / representable(reach)
    noise = from_params + eps * jnp.sqrt(value) * jnp.sqrt(reach * force)
    at_worst = _ULPS * eps * (reach * value + force) + energy / _MISFIT**3

    flat = (curvature <= noise + _LEFTOVER * from_params) & (slope <= noise + from_params)
    # A flat direction is given enough curvature to keep steps out of it.
    firm = jnp.where(energy > 0, energy, old.sizing.expected)
    convex = ~flat & (curvature > noise)
    # Shallow: doubling the parameters would hardly show, and nothing pins them down here.
    weak = curvature <= reach**2 * site.accuracy.slack(value, 0.0)
    pinned = convex & (slope * reach <= site.accuracy.digits * curvature)
    return _Shape(
        convex=convex,
        flat=flat & (reach >= site.accuracy.reach * _FULL_LENGTH),
        negative=curvature < -at_worst,
        shallow=(weak & ~pinned) | (curvature <= _LEFTOVER * noise),
        stand_in=representable(jnp.where(flat, firm, jnp.maximum(noise, slope / _DOWNHILL))),
    )


def _stiffened(trial: Trial, site: Site, curvature: jax.Array, needed: jax.Array) -> Pair:
    """The pair with a spring along its step, which brings it up to ``curvature``."""
    pair, sizes = trial.pair, trees.sizes(site.params)
    spring = trees.divide_each(trees.divide_each(pair.step, sizes), sizes)
    strength = (curvature - pair.curvature) / jnp.where(needed, inner(pair.step, spring), 1)
    change = trees.combine((1, pair.change), (jnp.where(needed, strength, 0), spring))
    return pair._replace(change=change, curvature=jnp.where(needed, curvature, pair.curvature))


def length(
    probes: Probes, move: jax.Array, energy: jax.Array, accuracy: Accuracy
) -> tuple[Probes, jax.Array]:
    """The multiple of a direction to probe, given its relative length and its energy."""
    wanted, longest = probes.scales.energy, accuracy.reach / representable(move)
    suggested = jnp.sqrt(wanted) * jax.lax.rsqrt(representable(energy))
    suggested = jnp.minimum(jnp.where(wanted > 0, suggested, jnp.inf), longest)
    multiple = jnp.clip(suggested * probes.sizing.stretch, -longest, longest)
    reach, expected = jnp.abs(multiple) * move, multiple * (multiple * energy)
    return probes._replace(sizing=probes.sizing._replace(reach=reach, expected=expected)), multiple
