"""A sparse matrix with its rows cut into pieces of one width, and its product with an array.

A piece's sum is a few gathers and multiply-adds, which XLA compiles into one loop. Only the
pieces' sums are then scattered, where the usual formats scatter every entry.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_WIDTHS = 1, 2, 4, 8, 16  # a wider piece takes longer to compile, and is no faster
_SCATTER = 5  # the time to scatter a piece's sum, in gathers
_MOST_SLOTS = 2  # for each entry
_COUNT_BITS, _LEAST_MULTIPLE = 5, 8  # so that similar matrices have one shape, which shards evenly
_UNCHECKED: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Pieces(NamedTuple):
    values: Any  # a row for each piece, padded with zeros
    columns: Any  # of each value; for padding, one past the matrix's last
    rows: Any  # of each piece, in order


def cut(matrix: Any) -> Pieces:
    """Of a SciPy CSR matrix, as NumPy arrays. It may have duplicate or unsorted entries."""
    lengths = np.diff(matrix.indptr)
    width = _fastest_width(lengths)
    counts = -(-lengths // width)
    used, size = int(counts.sum()), _rounded_up(int(counts.sum()))
    rows = np.full(size, max(len(lengths) - 1, 0), np.int32)
    rows[:used] = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)

    # Every piece is full, except perhaps the last of each row.
    filled = np.zeros(size, np.uint8)
    filled[:used] = width
    filled[np.cumsum(counts)[lengths > 0] - 1] = (lengths[lengths > 0] - 1) % width + 1
    is_entry = np.tri(width + 1, width, -1, dtype=bool).take(filled, 0)

    index = np.uint16 if matrix.shape[1] < 1 << 16 else np.uint32
    values = np.zeros(is_entry.shape, matrix.dtype)
    columns = np.full(is_entry.shape, matrix.shape[1], index)
    values[is_entry] = matrix.data[: matrix.nnz]
    columns[is_entry] = matrix.indices[: matrix.nnz].astype(index)
    return Pieces(values, columns, rows)


def _fastest_width(lengths: np.ndarray) -> int:
    counts = {width: int((-(-lengths // width)).sum()) for width in _WIDTHS}
    compact = [width for width in _WIDTHS if width * counts[width] <= _MOST_SLOTS * counts[1]]
    return min(compact, key=lambda width: counts[width] * (width + _SCATTER))


def _rounded_up(count: int) -> int:
    multiple = max(1 << max(count.bit_length() - _COUNT_BITS, 0), _LEAST_MULTIPLE)
    return -(-count // multiple) * multiple


@functools.partial(jax.jit, static_argnames="height")
def multiply(pieces: Pieces, right: jax.Array, height: int) -> jax.Array:
    """The matrix of so many rows, times the first axis of ``right``, in the dtype of that."""
    # Padding reads a zero, since 0 times an infinite entry would be NaN.
    padded = jnp.pad(right, [(0, 1)] + [(0, 0)] * (right.ndim - 1))
    padded = jax.lax.optimization_barrier(padded)  # or it might be computed again for each entry

    def term(slot: int) -> jax.Array:
        values = jax.lax.expand_dims(pieces.values[:, slot], range(1, right.ndim))
        return values.astype(right.dtype) * padded.at[pieces.columns[:, slot]].get(**_UNCHECKED)

    sums = functools.reduce(operator.add, map(term, range(pieces.values.shape[1])))
    zeros = jnp.zeros_like(right, shape=(height, *right.shape[1:]))
    return zeros.at[pieces.rows].add(sums, indices_are_sorted=True, **_UNCHECKED)
