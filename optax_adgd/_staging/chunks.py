"""``vmap``, a few rows at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_adgd._numerics.cost import bytes_written
from optax_adgd._numerics.trees import Tree
from optax_adgd._staging.progress import Bar

_HOST_BYTES = 1 << 30  # for all CPU devices together; larger chunks are no faster


def size_that_fits(one_row: Any, devices: tuple[Any, ...]) -> int:
    """Rows for each device, if none of a row's intermediate arrays were ever freed."""
    limit = (devices[0].memory_stats() or {}).get("bytes_limit")
    budget = limit // 2 if limit else _HOST_BYTES // len(devices)
    return max(budget // max(bytes_written(one_row), 1), 1)


def map_rows(
    function: Callable[[Tree], Tree], rows: Tree, most: int, progress: bool = False
) -> Tree:
    """``vmap(function)``, for at ``most`` so many rows at a time."""
    if most == 1 and not progress:
        return jax.lax.map(function, rows)
    return map_blocks(jax.vmap(function), rows, most, "run" if progress else None)


def map_blocks(function: Callable[[Tree], Tree], rows: Tree, most: int, unit: str | None) -> Tree:
    """All blocks are of one size, so that ``function`` compiles once. A ``unit`` draws a bar."""
    count, bar = len(jax.tree.leaves(rows)[0]), Bar()
    chunks = -(-count // most)
    size = -(-count // chunks)

    def chunk(number: Any) -> Tree:
        indices = jnp.minimum(number * size + jnp.arange(size), count - 1)
        share = rows if chunks == 1 else jax.tree.map(lambda leaf: leaf[indices], rows)
        results = function(share)
        if unit:
            done = jnp.minimum((number + 1) * size, count)
            bar.report(unit, done, count, done == count, after=results)
        return results

    if chunks == 1:
        return chunk(0)
    stacked = jax.lax.map(chunk, jnp.arange(chunks))
    return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[:count], stacked)


def map_chosen(
    function: Callable[[jax.Array], jax.Array],
    rows: jax.Array,
    chosen: jax.Array,
    otherwise: jax.Array,
    size: int,
) -> jax.Array:
    """``function`` of the ``chosen`` rows, so many at a time. The others cost nothing."""
    order, count, size = jnp.argsort(~chosen), chosen.sum(), min(size, len(rows))

    def chunk(number: jax.Array, results: jax.Array) -> jax.Array:
        indices = order[jnp.minimum(number * size + jnp.arange(size), count - 1)]
        found = jax.vmap(function)(rows[indices]) if size > 1 else function(rows[indices[0]])[None]
        return results.at[indices].set(found)

    return jax.lax.fori_loop(0, -(-count // size), chunk, otherwise)
