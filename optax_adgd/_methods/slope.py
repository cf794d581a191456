"""Whether the last step was too long or too short, from the next batch's gradient.

That batch is independent of the step, so it gives an unbiased slope at the step's end. A
positive one is an overshoot, and a negative one an undershoot. The state has no room for the
step. The base's update for a zero gradient, which is its momentum, stands in for it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature.tally import MOST

FACTOR = 1.1  # by which an undershoot raises λ, and an overshoot lowers it
SEARCH = 8  # net overshoots, from which on the slope is measured only now and then
_STEEP = 0.5  # share of the slope that a step leaves; noise in many parameters leaves far less
_BOOST = 2  # more such factors, for a step at the peak that left the slope as steep as it was


class Slopes(NamedTuple):
    """Of this batch's loss, in a common unit. They are 0 on a step that does not measure them."""

    behind: jax.Array  # along the last step
    ahead: jax.Array  # along the base's new update


class Move(NamedTuple):
    overshoots: jax.Array  # less the undershoots, since λ's peak
    change: jax.Array  # of λ, between that peak and the floor
    growth: jax.Array  # of the peak
    steep: jax.Array  # whether the step fell so far short that the next slope is worth measuring


def respond(overshoots: jax.Array, slopes: Slopes, floor: jax.Array) -> Move:
    """λ follows the slope's sign, but not below ``floor`` times its peak."""
    depth = jnp.clip(-jnp.log(floor) / math.log(FACTOR), 0, MOST.overshoots - SEARCH)
    # The count goes on past the floor, so that a few undershoots by chance change nothing.
    count = jnp.minimum(overshoots + jnp.sign(slopes.behind), jnp.floor(depth) + SEARCH)
    change = FACTOR ** (jnp.minimum(overshoots, depth) - jnp.clip(count, 0, depth))

    descends = slopes.ahead < 0
    slope_left = jnp.where(descends, slopes.behind / jnp.where(descends, slopes.ahead, 1), 0)
    growth = FACTOR ** (1 + _BOOST * jnp.clip(slope_left, 0, 1))
    growth = jnp.where(count < 0, growth, 1)
    return Move(jnp.maximum(count, 0), change, growth, slope_left > _STEEP)
