"""Updating a loop's state on some steps only."""

from collections.abc import Callable
from typing import TypeVar

import jax

from optax_adgd._numerics import trees

T = TypeVar("T")

_MOST_COPIED = 128  # entries


def when(condition: jax.Array, update: Callable[[T], T], state: T) -> T:
    """``update(state)`` if the condition holds, and otherwise ``state``.

    ``lax.cond`` copies the whole state either way, which makes a step on 20,000 parameters 1.15
    times as long. A loop of at most one trip works in place, and under ``vmap`` it is skipped
    when no lane needs it.
    """
    if trees.size(state) <= _MOST_COPIED:
        return jax.lax.cond(condition, update, lambda same: same, state)
    trip = lambda carry: (carry[0] & False, update(carry[1]))
    return jax.lax.while_loop(lambda carry: carry[0], trip, (condition, state))[1]
