"""Following the loss along a line on which second derivatives cannot tell what it does.

The search lengthens its step until the loss has risen, and goes back to the foot of that rise. It
ends at once if it meets a lower value. Otherwise the shape of the rise tells a minimum from a tail
that only flattens out. Five times ``rise / slope`` behind the foot, the slope of a polynomial has
vanished or turned, while that of an exponential has fallen by no more than ``e⁻⁵``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._numerics import trees
from optax_adgd._numerics.branches import while_loop
from optax_adgd._numerics.reductions import inner, largest
from optax_adgd._numerics.scalars import first_match
from optax_adgd._numerics.trees import Tree
from optax_adgd._second_order.local import Local

# Multiples of the direction. Six halvings find room before a bound, if there is any to speak of.
# Beyond a few times the way from the start, the solve has seen nothing.
_SHORTEST, _FARTHEST = 1 / 64, 4.0
_CLEARLY = 16.0  # times the noise; a smaller rise has no slope to speak of
# The foot is from this share of the first rise to so many times that: low enough for the leading
# power to show alone, and wide enough to be hit in two or three evaluations.
_FOOT, _BAND = 1e-6, 30.0
_DEGREE = 8.0  # of a polynomial; a higher one keeps as much of its slope as a tail does
_BACK, _TAIL = 5.0, 0.0015  # a Gaussian tail keeps 0.002 of its slope, and that polynomial 0.001


class Search(NamedTuple):
    lower: Any  # whether the loss is clearly lower at ``multiple``
    tail: Any  # whether it rose as it does from a tail, and not from a minimum
    rose_aside: Any
    multiple: jax.Array  # of the direction, to try next
    level: jax.Array  # the largest at which the loss was below the foot
    above: jax.Array  # the least at which it was not
    foot: jax.Array  # the rise to look for; 0 until there has been one
    slope: jax.Array  # at the foot; 0 until that is found
    evaluations: jax.Array
    goes_on: Any

    @property
    def rose(self) -> jax.Array:
        return self.foot > 0

    @property
    def met_a_wall(self) -> jax.Array:
        """A rise like that of a minimum, or one where a bound turns the line aside."""
        return (self.rose | self.rose_aside) & ~self.tail


def search(
    local: Local,
    direction: Tree,
    rounding: jax.Array,
    depth: jax.Array,
    is_flat: jax.Array,
    is_unresponsive: jax.Array,
    allowed: jax.Array,
) -> Search:
    """With at most ``allowed`` evaluations.

    The nearest minimum may lie lower by ``depth``, which like ``rounding`` is no news. Where the
    loss ``is_unresponsive``, only a slope that vanishes altogether shows a minimum.
    """
    noise = rounding + depth
    kept = jnp.where(is_unresponsive, 0, _TAIL).astype(noise.dtype)
    most = jnp.minimum(allowed, jnp.finfo(noise.dtype).nmant + 8)

    def iterate(old: Search) -> Search:
        step = trees.combine((old.multiple, direction))
        sample = local.sample(step)
        slope, rise = inner(sample.grads, direction), sample.value - local.here.value
        rise = jnp.where(jnp.isfinite(rise + slope), rise, jnp.inf)
        missed = trees.subtract(trees.subtract(sample.params, local.here.params), step)
        was_projected = largest(local.relative(missed)) > local.eps**0.5
        new = jax.tree.map(
            lambda lower, shorter, judged, nearer: first_match(
                (rise < -noise, lower),
                (was_projected, shorter),
                (old.slope > 0, judged),
                otherwise=nearer,
            ),
            old._replace(lower=True, tail=False, goes_on=False),
            _short_of_a_bound(old._replace(rose_aside=old.rose_aside | (rise > noise))),
            _behind_the_foot(old, rise + jnp.where(is_flat, 0, depth), slope, is_flat, kept),
            _towards_the_foot(old, rise, slope, noise),
        )
        count = old.evaluations + 1
        return new._replace(evaluations=count, goes_on=new.goes_on & (count < most))

    no, zero, count = allowed < allowed, jnp.zeros_like(noise), jnp.zeros_like(allowed)
    first = Search(no, no, no, zero + 1, zero, zero + jnp.inf, zero, zero, count, allowed > 0)
    return while_loop(lambda state: state.goes_on, iterate, first)


def _short_of_a_bound(old: Search) -> Search:
    """Past a bound or a kink, only a lower value would have meant anything."""
    halves = (old.level == 0) & (old.multiple > _SHORTEST)
    return old._replace(multiple=old.multiple / 2, tail=False, goes_on=halves)


def _behind_the_foot(
    old: Search, rise: jax.Array, slope: jax.Array, is_flat: jax.Array, kept: jax.Array
) -> Search:
    """A tail has ``kept`` a share of its slope. Beyond the point, a minimum has another wall.

    Along a flat direction its value and slope must agree, since either can be all rounding.
    """
    agree = (slope < 0) & (_DEGREE * rise > slope * old.multiple)
    turned = (old.multiple < 0) & (agree | (rise == jnp.inf) | ((rise > old.foot) & ~is_flat))
    tail = (jnp.abs(slope) > kept * old.slope) & ~turned
    # So near the point, the other wall may yet be too low for the values to show it.
    mirrors = tail & (slope < 0) & (-old.above < old.multiple) & (old.multiple < 0)
    return old._replace(tail=tail, multiple=-old.above, goes_on=mirrors)


def _towards_the_foot(old: Search, rise: jax.Array, slope: jax.Array, noise: jax.Array) -> Search:
    least = _CLEARLY * noise
    risen = (least < rise) & (rise < jnp.inf)
    foot = jnp.where(risen & (old.foot == 0), jnp.maximum(_FOOT * rise, least), old.foot)
    high = rise > jnp.maximum(foot, least)
    level = jnp.where(high, old.level, old.multiple)
    above = jnp.where(high, old.multiple, old.above)

    climbs = risen & high & (slope > 0)
    at_foot, subtangent = climbs & (rise <= _BAND * foot), rise / jnp.where(climbs, slope, 1)
    # Newton's method on the logarithms, which is exact for a power, or else bisection.
    excess = jnp.where(climbs, rise / (_BAND**0.5 * foot), 1)
    guess = old.multiple * excess ** -jnp.where(climbs, subtangent / old.multiple, 0)
    multiple = first_match(
        (at_foot, old.multiple - _BACK * subtangent),
        (climbs & (level < guess) & (guess < above), guess),
        (above < jnp.inf, (level + above) / 2),
        otherwise=2 * level,
    )
    return old._replace(
        tail=old.tail | risen,  # until the foot shows otherwise; rounding makes ragged rises
        multiple=multiple,
        level=level,
        above=above,
        foot=foot,
        slope=jnp.where(at_foot, slope, 0),
        # A rise that has only begun to show may be a gentle slope, with a lower loss behind.
        goes_on=(multiple <= _FARTHEST) | (jnp.minimum(rise, slope * old.multiple) > noise),
    )
