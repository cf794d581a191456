"""The counts that ``adapt`` keeps. They share one integer, since its state's layout is fixed."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Tally(NamedTuple):
    """Each count stops at 0, and at its entry of ``MOST``."""

    overshoots: Any  # less undershoots
    runaway: Any  # steps in which λ grew, less the others; full once the gradient has exploded
    skipped: Any  # batches whose gradient was not finite
    ascents: Any  # of the first ten updates of the base, those that pointed uphill
    informed: Any  # whether λ has ever had a slope to follow
    collapsed: Any  # whether even the longest step is lost in the rounding of the parameters

    @property
    def packed(self) -> jax.Array:
        """Negative, and so distinct from the count of steps that 0.2 kept in its place."""
        counts = (jnp.clip(jnp.int32(n), 0, most) for n, most in zip(self, MOST, strict=True))
        return ~sum((n << shift for n, shift in zip(counts, _SHIFTS, strict=True)), jnp.int32(0))


_BITS = Tally(overshoots=6, runaway=8, skipped=11, ascents=4, informed=1, collapsed=1)
_SHIFTS = 0, *itertools.accumulate(_BITS[:-1])
MOST = Tally(*(2**bits - 1 for bits in _BITS))


def unpack(packed: Any) -> Tally:
    """A run that 0.2 took past its tenth step has its rate, and does not search for one again."""
    bits = jnp.where(packed < 0, ~packed, jnp.where(packed > 10, MOST.overshoots, 0))
    return Tally(*((bits >> shift) & most for shift, most in zip(_SHIFTS, MOST, strict=True)))
