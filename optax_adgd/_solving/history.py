"""A record of a solve in bounded memory, however many steps it takes.

Once the buffer is full only every second step is recorded, then every fourth, and so on.
Step ``k`` goes to slot ``k mod n`` for an odd ``n``: the ``n`` multiples of a power of two
fall in distinct slots, so new entries overwrite exactly those being thinned out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class History(NamedTuple):
    """Entries in order of ``step``. The final one is repeated to fill the arrays."""

    step: jax.Array
    value: jax.Array
    residual: jax.Array
    stepsize: jax.Array | None  # None if the method has no AdGD stepsize


_UNUSED = 2**31 - 1  # later than any step


def init(entry: History, size: int) -> History:
    empty = jax.tree.map(lambda leaf: jnp.zeros(size, leaf.dtype), entry)
    return empty._replace(step=jnp.full(size, _UNUSED, jnp.int32))


def record(history: History, entry: History) -> History:
    size = len(history.step)
    ring = size - 1 + size % 2
    stride = jnp.left_shift(1, 32 - jax.lax.clz(entry.step // ring))
    slot = jnp.where(entry.step % stride == 0, entry.step % ring, size)
    return jax.tree.map(lambda rows, new: rows.at[slot].set(new, mode="drop"), history, entry)


def finish(history: History, last: History) -> History:
    order = jnp.argsort(history.step)
    earlier = (history.step[order] < last.step).at[-1].set(False)
    return jax.tree.map(lambda rows, new: jnp.where(earlier, rows[order], new), history, last)
