"""Loops with their scalars packed, and a branch that stays one under ``vmap``."""

from collections.abc import Callable
from typing import TypeVar

import jax

from optax_adgd._numerics.scalars import packing

T = TypeVar("T")


def while_loop(goes_on: Callable[[T], jax.Array], body: Callable[[T], T], first: T) -> T:
    """``lax.while_loop``, with one kernel for all the scalars of its state."""
    pack, unpack = packing(first)
    last = jax.lax.while_loop(
        lambda packed: goes_on(unpack(packed)),
        lambda packed: pack(body(unpack(packed))),
        pack(first),
    )
    return unpack(last)


def when(condition: jax.Array, update: Callable[[T], T], state: T) -> T:
    """``update(state)`` if the condition holds, and otherwise ``state``.

    Under ``vmap``, ``lax.cond`` always computes both branches. A loop of at most one trip is
    skipped when no lane needs it, and does not copy the state. XLA moves out of that loop whatever
    does not depend on ``state``, so the costly part of ``update`` should.
    """

    def trip(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        condition, state = jax.lax.optimization_barrier(carry)
        return condition & False, update(state)

    return jax.lax.while_loop(lambda carry: carry[0], trip, (condition, state))[1]
