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


def joined(first: History, second: History, offset: jax.Array, last: History) -> History:
    """Two finished records as one, thinned evenly. The second's steps count from ``offset``."""
    second = second._replace(step=second.step + offset)
    both = jax.tree.map(lambda *rows: jnp.concatenate(rows), first, second)
    is_new = jnp.diff(both.step, prepend=-1) > 0
    size, count = len(first.step), is_new.sum()
    ranks = (jnp.arange(size) * jnp.maximum(count / size, 1)).astype(jnp.int32)
    chosen = jnp.searchsorted(jnp.cumsum(is_new), jnp.minimum(ranks + 1, count))
    return finish(jax.tree.map(lambda rows: rows[chosen], both), last)


def finish(history: History, last: History) -> History:
    order = jnp.argsort(history.step)
    earlier = (history.step[order] < last.step).at[-1].set(False)
    return jax.tree.map(lambda rows, new: jnp.where(earlier, rows[order], new), history, last)
