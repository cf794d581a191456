"""A caller's data as arrays, and the arrays of a pytree apart from the rest."""

import dataclasses
from typing import Any

import jax
import numpy as np

from optax_adgd._numerics.sparse import on_device
from optax_adgd._numerics.sparse_formats import is_scipy
from optax_adgd._numerics.trees import Tree

_DYNAMIC = (jax.Array, np.ndarray, np.generic, float, complex)


def as_data(leaf: Any, name: str) -> Any:
    """Another library's array or sparse matrix as one that JAX takes; anything else as it is."""
    if is_scipy(leaf):
        return as_bcoo(leaf)
    if isinstance(leaf, np.str_):
        return str(leaf)
    is_foreign_array = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | type)
    return as_numbers(leaf, name) if is_foreign_array else leaf


def as_bcoo(matrix: Any) -> Any:
    """``BCOO.from_scipy_sparse``, which would compile a program for each number of entries."""
    from jax.experimental.sparse import BCOO  # slow to import, and rarely needed

    entries = matrix.tocoo(copy=False)
    indices = np.stack([entries.row, entries.col], 1, dtype=np.int32)
    return BCOO(on_device((entries.data.copy(), indices)), shape=matrix.shape)


def as_numbers(array: Any, name: str) -> np.ndarray:
    if isinstance(array, np.ma.MaskedArray):
        raise ValueError(
            f"`{name}` holds a NumPy masked array, whose mask JAX would ignore. Pass "
            "`array.compressed()`, or `array.filled(0)` with `~array.mask` as weights."
        )
    # JAX caches its conversion of a NumPy array by identity, even across `enable_x64`.
    numbers = np.asarray(array).view()
    is_number = lambda entry: isinstance(entry, int | float | np.number | np.bool_)
    if numbers.dtype.kind == "O" and all(map(is_number, numbers.flat)):
        return numbers.astype(float)  # a table of mixed or nullable columns
    if numbers.dtype.kind in "OSTUMm" or numbers.dtype.names:
        raise TypeError(
            f"`{name}` holds a {type(array).__name__} that is not all numbers (dtype "
            f"{numbers.dtype}). Encode or drop text, dates and missing entries, and pass a table's "
            "columns as `frame[columns].to_numpy(float)`."
        )
    if numbers.dtype.kind == "f" and numbers.itemsize > 8:
        return numbers.astype(float)
    return numbers.astype(numbers.dtype.newbyteorder("="), copy=False)  # FITS files are big-endian


def pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("`to_dataframe` needs pandas: `pip install pandas`.") from error
    return pandas


def is_dynamic(leaf: Any) -> bool:
    """Whether a leaf is traced. Python's ints and bools are not: they may set a shape."""
    return isinstance(leaf, _DYNAMIC)


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays and floats."""

    treedef: Any
    static: tuple[tuple[type, Any] | None, ...]

    def fill(self, arrays: list[Any]) -> Any:
        remaining = iter(arrays)
        leaves = [next(remaining) if entry is None else entry[1] for entry in self.static]
        return self.treedef.unflatten(leaves)


def split(tree: Tree) -> tuple[Skeleton, list[Any]]:
    leaves, treedef = jax.tree.flatten(tree)
    static = tuple(None if is_dynamic(leaf) else (type(leaf), leaf) for leaf in leaves)
    return Skeleton(treedef, static), [leaf for leaf in leaves if is_dynamic(leaf)]
