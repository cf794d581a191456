"""Measuring the Hessian at a point, by gradient differences along conjugate directions.

Each probe is one evaluation, and teaches the model as a step would. The first nudges every
parameter, to learn what rounding costs. Each later one is as long as gives a set ``energy``
⟨s, y⟩, which is well clear of that noise whatever the units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._methods.quasi_newton import Trial
from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import inner
from optax_adgd._numerics.scalars import representable
from optax_adgd._numerics.trees import Tree
from optax_adgd._rules import divide
from optax_adgd._solving.accuracy import Accuracy
from optax_adgd._solving.directions import arbitrary
from optax_adgd._solving.site import Site

NUDGE = -1  # the index of the first probe
_MISFIT = 16.0  # a probe whose energy is off by more than this factor is made again
_MAX_RETRIES = 3
_SHORTEN = 1 / 64  # a probe that left the domain


class Probes(NamedTuple):
    index: jax.Array  # of the direction being probed
    retries: jax.Array
    stretch: jax.Array  # the probe's length over the one that the model suggests
    reach: jax.Array  # the probe's relative length
    expected: jax.Array  # its energy by the model
    energy: jax.Array
    rounding: jax.Array  # the loss that an error of one ulp in each parameter costs
    flat: jax.Array  # whether a direction had next to no curvature
    saddle: jax.Array  # whether a probe met negative curvature
    way_down: Tree  # that probe
    stiffness: Tree  # about |A| |x|, from the nudge
    swing: Tree  # the most that each entry of the gradient has changed


class Reading(NamedTuple):
    """What one probe showed."""

    final: jax.Array  # whether it stands for its direction
    convex: jax.Array
    curvature: jax.Array  # positive in any case, for the model to learn


def init(params: Tree) -> Probes:
    zeros, zero = trees.zeros(params), jnp.zeros((), trees.scalar_dtype(params))
    count, no = jnp.zeros((), jnp.int32), jnp.array(False)
    return Probes(
        count,
        count,
        zero,
        zero,
        zero,
        zero,
        zero,
        no,
        no,
        zeros,
        trees.absolute(zeros),
        trees.absolute(zeros),
    )


def nudge(site: Site) -> Tree:
    """The first probe."""
    signed = jax.tree.map(lambda size: size * arbitrary(size), site.magnitudes)
    return site.free(trees.cast_like(trees.combine((site.accuracy.nudge, signed)), site.params))


def pull(trial: Trial, site: Site) -> jax.Array:
    """``Σ |x_i y_i|``. Without their signs, the terms cannot cancel along a soft direction."""
    return inner(site.magnitudes, trees.absolute(trial.pair.change))


def observe(
    old: Probes, trial: Trial, site: Site, measuring: jax.Array, gain: jax.Array
) -> tuple[Probes, Reading]:
    """Takes in a probe. ``gain`` is what a Newton step was last thought to gain."""
    accuracy, value, curvature = site.accuracy, jnp.abs(site.value), trial.pair.curvature
    nudged, probed = measuring & (old.index == NUDGE), measuring & (old.index != NUDGE)

    cost = accuracy.nudge * jnp.where(trial.tried, pull(trial, site), 0)
    rounding = jnp.where(nudged, (accuracy.eps / accuracy.nudge) ** 2 * cost, old.rounding)
    # Probes must reach well past the Newton step to show that the slope turns.
    past = 100 * jnp.minimum(gain, accuracy.least(value, rounding).gain)
    energy = jnp.where(
        nudged, jnp.maximum(accuracy.eps ** (2 / 3) * value + cost, past), old.energy
    )

    misfit, stretch = _refit(old, trial, accuracy)
    again = probed & misfit & (old.retries < _MAX_RETRIES)
    final = probed & ~again & trial.tried
    in_residuals, in_params, at_worst = _noise(old, trial, value, accuracy.eps)
    noise, slope = in_residuals + in_params, jnp.abs(trial.line.slope)
    negative = probed & (curvature < -at_worst)
    # What a probe keeps of stiffer directions can pass for a little curvature.
    straight = curvature <= noise + 16 * in_params
    flat = straight & (slope <= noise + in_params)
    convex = ~flat & (curvature > noise)
    # A flat direction is taught enough curvature to keep steps out of it, and a straight
    # slope enough to bound them.
    taught = jnp.maximum(noise, slope / 16)
    taught = jnp.where(flat, jnp.maximum(energy, old.expected), jnp.where(convex, curvature, taught))
    index = old.index + (measuring & ~again).astype(jnp.int32)
    retries, stretch = jnp.where(again, old.retries + 1, 0), jnp.where(again, stretch, 1)
    any_flat = (old.flat & ~nudged) | (final & straight)
    saddle = (old.saddle & ~nudged) | negative

    def widest(most: jax.Array, change: jax.Array) -> jax.Array:
        most = jnp.where(nudged, 0, most)
        return jnp.where(measuring & trial.tried, jnp.maximum(most, jnp.abs(change)), most)

    way_down = trees.where(negative, trial.pair.step, old.way_down)
    stiffness = trees.where(
        nudged & trial.tried,
        trees.combine((1 / accuracy.nudge, trees.absolute(trial.pair.change))),
        old.stiffness,
    )
    swing = jax.tree.map(widest, old.swing, trial.pair.change)
    new = Probes(
        index,
        retries,
        stretch,
        old.reach,
        old.expected,
        energy,
        rounding,
        any_flat,
        saddle,
        way_down,
        stiffness,
        swing,
    )
    return new, Reading(final & ~negative, final & convex, representable(taught))


def _refit(old: Probes, trial: Trial, accuracy: Accuracy) -> tuple[jax.Array, jax.Array]:
    """Whether the probe had the wrong length, and the stretch that would suit."""
    curvature, finite = trial.pair.curvature, trial.secant.finite
    too_long = (curvature > _MISFIT * old.energy) & (old.energy > 0)
    too_short = (_MISFIT * curvature < old.energy) & (old.reach < accuracy.reach / 4)
    # A bound may have held the probe back, and leave room on the other side.
    blocked = ~trial.tried & (old.retries == 0)
    most = divide(accuracy.reach, old.reach)
    factor = jnp.minimum(jnp.sqrt(divide(old.energy, curvature)), most)
    factor = jnp.where(finite, jnp.where(blocked, -factor, factor), _SHORTEN)
    return (~finite | too_long | too_short | blocked) & (old.reach > 0), old.stretch * factor


def _noise(old: Probes, trial: Trial, value: jax.Array, eps: float) -> tuple[jax.Array, jax.Array]:
    """The rounding error of a probe's energy: as in a sum of squares, and at worst."""
    force = inner(trees.absolute(trial.pair.step), old.stiffness)
    in_residuals = eps * jnp.sqrt(value) * jnp.sqrt(old.reach * force)
    in_params = 4 * eps**2 * force / representable(old.reach)
    return in_residuals, in_params, 4 * eps * (old.reach * value + force) + old.energy * 1e-4


def length(
    probes: Probes, move: jax.Array, energy: jax.Array, accuracy: Accuracy
) -> tuple[Probes, jax.Array]:
    """The multiple of a direction to probe, given its relative length and its energy."""
    suggested = jnp.sqrt(probes.energy) * jax.lax.rsqrt(representable(energy))
    longest = accuracy.reach / representable(move)
    suggested = jnp.minimum(jnp.where(probes.energy > 0, suggested, jnp.inf), longest)
    multiple = jnp.clip(suggested * probes.stretch, -longest, longest)
    return probes._replace(
        reach=jnp.abs(multiple) * move, expected=multiple * (multiple * energy)
    ), multiple
