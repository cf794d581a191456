"""Following a direction that curvature does not bound, until the loss responds.

Near a point, a plateau looks like a flat valley of minima. They differ in what lies at their
edge. So the walk lengthens its step until the loss rises, and then bisects.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._methods.quasi_newton import Trial
from optax_adgd._numerics import trees
from optax_adgd._numerics.trees import Tree
from optax_adgd._solving.site import Site

_STEPS = 16  # enough to cross 33 decades, or to find an edge and bisect it
_EXPANSION = 8.0  # of the step, at first
_UNDERFLOWING = 2 / 3  # the power of the smallest number below which a slope is about to vanish
CLEARLY = 4.0  # probes must change a gradient entry by this many times its size


class Walk(NamedTuple):
    steps: jax.Array
    level: jax.Array  # the longest multiple of the direction at which the loss had not risen
    risen: jax.Array  # the shortest at which it had
    refuted: jax.Array  # whether it met a lower value, or a slope that fades into underflow
    moved: jax.Array  # whether the solve has followed it
    over: jax.Array

    @property
    def multiple(self) -> jax.Array:
        # A parameter that started at nearly 0 may be any number of decades from its size.
        expansion = jnp.where(self.level < _EXPANSION**3, _EXPANSION, _EXPANSION**3)
        onwards = jnp.maximum(expansion.astype(self.level.dtype) * self.level, 0.5)
        return jnp.where(self.risen == jnp.inf, onwards, (self.level + self.risen) / 2)


def init(dtype: Any) -> Walk:
    zero, no = jnp.zeros((), dtype), jnp.array(False)
    return Walk(jnp.zeros((), jnp.int32), zero, zero + jnp.inf, no, no, no)


def faint(site: Site) -> jax.Array:
    """A slope that no value could ever show, or that is on its way to underflow."""
    underflows = float(jnp.finfo(site.value.dtype).tiny) ** _UNDERFLOWING
    return jnp.maximum(site.accuracy.eps**2 * jnp.abs(site.value), underflows)


def unbounded(site: Site, swing: Tree) -> tuple[Tree, Tree]:
    """The entries whose slope the probes did not turn around, and where to walk.

    That is downhill in those. Where there was no slope and no response at all, it is back to
    the start, where the loss did respond, or towards 0 for a parameter that never left it.
    """
    slopes = trees.absolute(site.grads)
    if site.blur is not None:
        slopes = trees.combine((1, slopes), (1, site.blur))
    sloped = jax.tree.map(lambda slope, most: CLEARLY * slope > most, slopes, swing)

    def leaf(x: Any, x0: Any, size: Any, g: Any, most: Any, has_slope: Any) -> jax.Array:
        dead = most * size <= faint(site).astype(most.dtype)
        back = jnp.where(dead, jnp.where(x == x0, -x, x0 - x), 0)
        return jnp.where(has_slope, -jnp.sign(g) * size.astype(g.dtype), back)

    parts = site.params, site.origin, trees.sizes(site.params), site.grads, swing, sloped
    return sloped, site.free(jax.tree.map(leaf, *parts))


def observe(old: Walk, trial: Trial, site: Site) -> tuple[Walk, jax.Array]:
    """Takes in one evaluation, and says whether the loss was lower there."""
    line, slope = trial.line, trial.line.slope + trial.line.bend
    lower, follows = line.rise < -line.noise, not site.accuracy.first_order
    risen = ~trial.secant.finite | (line.rise > line.noise) | (slope > 0)
    # A solve that can follow the walk does so for as long as it lengthens and the loss falls.
    arrived = jnp.where(lower, (old.risen < jnp.inf) | (not follows), old.moved)
    # A slope may also have underflowed altogether, and show only in the values.
    fades = jnp.where(slope == 0, line.rise > line.noise, jnp.abs(slope) <= faint(site))
    # A flat valley of minima has no way down.
    descends = (slope < 0) & (-line.slope <= faint(site) * old.multiple)
    # The direction grows with the parameters, so after a move the multiple need not.
    level = jnp.where(lower, jnp.minimum(old.multiple, _EXPANSION**2), old.multiple)
    new = Walk(
        steps=old.steps + 1,
        level=jnp.where(risen, old.level, level),
        risen=jnp.where(risen, old.multiple, old.risen),
        refuted=old.refuted | lower | fades | descends,
        moved=old.moved | (lower & follows),
        over=arrived | (old.steps + 1 >= _STEPS),
    )
    return new, lower
