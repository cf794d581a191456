"""Keeping scalars in range, and their arithmetic in few kernels.

XLA compiles and launches a kernel for nearly every scalar that is used twice, and copies
the cheap logic behind it into each user. On small problems that is most of a step's
cost and most of the compile time. Stacking scalars into a vector makes it one kernel.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")

_WIDTH = 8  # XLA does not fuse a longer concatenation with what it joins


def representable(number: jax.Array) -> jax.Array:
    """Keeps a number, and so its reciprocal, positive and finite."""
    tiny = float(jnp.finfo(number.dtype).tiny)
    return jnp.clip(number, tiny, 1 / tiny)


def power_of_two(number: jax.Array) -> jax.Array:
    """The largest power of two that is at most a positive ``number``."""
    digits = jnp.finfo(number.dtype).nmant
    return jax.lax.bitcast_convert_type(_bits(number) >> digits << digits, number.dtype)


def exponent(number: jax.Array) -> jax.Array:
    """``log₂`` of a positive number, rounded down."""
    info = jnp.finfo(number.dtype)
    return ((_bits(number) >> info.nmant) - (info.maxexp - 1)).astype(number.dtype)


def near_reciprocal(number: jax.Array) -> jax.Array:
    """``1 / number`` to within an eighth, with no division, which would be a kernel."""
    info = jnp.finfo(number.dtype)
    one = (info.maxexp - 1) << info.nmant  # a float's bits are nearly its logarithm
    return jax.lax.bitcast_convert_type(one - (_bits(number) - one), number.dtype)


def _bits(number: jax.Array) -> jax.Array:
    integer = jnp.dtype(f"int{jnp.finfo(number.dtype).bits}")
    return jax.lax.bitcast_convert_type(representable(number), integer)


def together(tree: T, dtype: Any) -> T:
    """The same scalars, eight at most, computed at once. Integers must be exact in ``dtype``."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(tree)
    vector = jax.lax.optimization_barrier(jnp.stack([leaf.astype(dtype) for leaf in leaves]))
    return treedef.unflatten([vector[i].astype(leaf.dtype) for i, leaf in enumerate(leaves)])


def _table(numbers: list[jax.Array]) -> jax.Array:
    """Scalars of one dtype as rows of at most ``_WIDTH``, padded with zeros."""
    rows = -(-len(numbers) // _WIDTH)
    width = -(-len(numbers) // rows)
    padded = numbers + [jnp.zeros_like(numbers[0])] * (rows * width - len(numbers))
    return jnp.stack([jnp.stack(padded[k : k + width]) for k in range(0, len(padded), width)])


def packing(example: T) -> tuple[Callable[[T], Any], Callable[[Any], T]]:
    """``pack`` and ``unpack``, which gather the scalars of a loop's carry into a few tables."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(example)
    dtypes = [jnp.result_type(leaf) for leaf in leaves]
    by_dtype: dict[str, list[int]] = {}
    for index, (leaf, dtype) in enumerate(zip(leaves, dtypes, strict=True)):
        if getattr(leaf, "ndim", 0) == 0 and not jnp.issubdtype(dtype, jax.dtypes.extended):
            by_dtype.setdefault("int32" if dtype == jnp.bool_ else dtype.name, []).append(index)
    groups = [
        (dtype, indices[start : start + _WIDTH**2])
        for dtype, indices in by_dtype.items()
        for start in range(0, len(indices), _WIDTH**2)
    ]
    packed = {index for _, group in groups for index in group}

    def pack(tree: T) -> Any:
        flat = treedef.flatten_up_to(tree)
        tables = [_table([jnp.asarray(flat[i], dtype) for i in group]) for dtype, group in groups]
        return tables, [None if index in packed else leaf for index, leaf in enumerate(flat)]

    def unpack(carry: Any) -> T:
        flat = list(carry[1])
        for table, (_, group) in zip(carry[0], groups, strict=True):
            for position, index in enumerate(group):
                flat[index] = table[divmod(position, table.shape[1])].astype(dtypes[index])
        return treedef.unflatten(flat)

    return pack, unpack
