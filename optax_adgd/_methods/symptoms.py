"""What ``adapt`` notes about a run for ``diagnose``. Nothing here changes a step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature.tally import MOST, Tally
from optax_adgd._methods.same_batch import WARMUP

# In healthy runs from an ordinary start, the slope stays under 40 times its first size. From a tiny
# start it rightly grows a millionfold, but only while the first search goes on.
_OVER_FIRST, _OVER_SEARCH = 100, 5
_EXPLOSION = 64  # evidence, so that it takes four such slopes, and not one outlier


class Step(NamedTuple):
    number: jax.Array
    finite: jax.Array  # whether the gradient is
    slope: jax.Array  # of the batch's loss along the new update, for a step of a fixed length
    grew: jax.Array  # whether λ did
    measured: jax.Array  # whether the slope along the last step was
    longest: jax.Array  # the step that λ allows for, over the size of the parameters


def slope_limit(limit: jax.Array, seen: Tally, step: Step) -> jax.Array:
    """The size of slope from which on the gradient has exploded, or 0 if that is not known."""
    searches = (limit > 0) & (2 * seen.runaway >= step.number)  # λ grew in three steps of four
    margin = jnp.where(step.number < WARMUP, _OVER_FIRST, jnp.where(searches, _OVER_SEARCH, 0))
    allowed = margin.astype(limit.dtype) * abs(step.slope)
    return jnp.clip(allowed, limit, jnp.finfo(limit.dtype).max)


def counted(seen: Tally, step: Step, limit: jax.Array) -> Tally:
    exploded = (limit > 0) & (abs(step.slope) > limit)
    # A rate may rightly grow for long. Only explosions fill the count, and then it stays full.
    by_growth = jnp.minimum(seen.runaway + jnp.where(step.grew, 1, -1), MOST.runaway - 1)
    lasts = exploded | (seen.runaway == MOST.runaway)
    lost = (step.longest > 0) & (step.longest < jnp.finfo(step.longest.dtype).eps)
    return seen._replace(
        runaway=jnp.where(lasts, seen.runaway + _EXPLOSION, by_growth),
        skipped=seen.skipped + jnp.int32(~step.finite),
        ascents=seen.ascents + jnp.int32((step.number < WARMUP) & step.measured & (step.slope > 0)),
        collapsed=jnp.where(step.measured, lost, seen.collapsed > 0),
    )
