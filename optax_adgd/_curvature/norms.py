"""Global norms of pytrees that neither overflow nor underflow."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from optax_adgd._curvature import trees
from optax_adgd._curvature.trees import AxisName, Tree

# Below this many elements, launching a kernel costs more than its pass over memory.
_SMALL = 4096
# Below this many, it is cheaper to sum at every scale at once than to choose one.
_TINY = 128
_SHORT = 32  # XLA splits a longer plain sum in two, and stores its terms

T = TypeVar("T")


class Difference(NamedTuple):
    """``left - right``, left unevaluated so that it never has to be stored."""

    left: Tree
    right: Tree


def is_small(tree: Tree) -> bool:
    return trees.size(tree) <= _SMALL


def if_needed(needed: jax.Array, compute: Callable[[], T], otherwise: T, tree: Tree) -> T:
    """``compute()``, skipped when it is not ``needed`` and ``tree`` is large."""
    if is_small(tree):
        return compute()
    return jax.lax.cond(needed, compute, lambda: otherwise)


def norms(*items: Tree | Difference, axis_name: AxisName = None) -> jax.Array:
    """The 2-norms of trees of one structure, as a vector.

    A norm is finite exactly when its tree is; one too large to represent saturates.
    A sum of squares that leaves the safe range is taken again, scaled by a power of two.
    """
    like = items[0].left if isinstance(items[0], Difference) else items[0]
    info = jnp.finfo(trees.scalar_dtype(like))
    # These exponents keep the squares of up to 2**40 elements in range.
    shift, smallest_sum = 2.0 ** (info.maxexp * 11 // 16), 2.0 ** -(info.maxexp * 15 // 32)

    def choose(plain: jax.Array, if_overflow: Any, if_underflow: Any, otherwise: Any) -> jax.Array:
        inside = jnp.where(plain < smallest_sum, if_underflow, otherwise)
        return jnp.where(jnp.isinf(plain), if_overflow, inside).astype(info.dtype)

    def sums(scale: jax.Array | None) -> jax.Array:
        return _sums_of_squares(items, scale, info.dtype, axis_name)

    if trees.size(like) <= _TINY:
        # Hidden from the compiler, which would otherwise square first and scale after.
        factors = jax.lax.optimization_barrier(jnp.array([[1], [1 / shift], [shift]], info.dtype))
        plain, down, up = sums(factors)
        scaled = choose(plain, down, up, plain)
        scale = choose(plain, 1 / shift, shift, 1.0)
    else:
        plain = sums(None)
        scale = choose(plain, 1 / shift, shift, 1.0)
        scaled = if_needed(jnp.any(scale != 1), lambda: sums(scale), plain, like)
    root = jnp.sqrt(scaled)
    return jnp.where(jnp.isfinite(scaled), jnp.minimum(root / scale, info.max), root)


def _sums_of_squares(
    items: Sequence[Tree | Difference], scale: jax.Array | None, dtype: Any, axis_name: AxisName
) -> jax.Array:
    """One sum for each item, after multiplying by ``scale``, which broadcasts against them."""

    def squares(array: jax.Array, factor: jax.Array | None) -> jax.Array:
        parts = [array.real, array.imag] if jnp.iscomplexobj(array) else [array]
        parts = [part.astype(dtype) * (1 if factor is None else factor) for part in parts]
        return functools.reduce(jnp.add, [part**2 for part in parts])

    def leaf_sums(*leaves: Any) -> jax.Array:
        arrays = [jnp.asarray(leaf, trees.wide_dtype(leaves[0])) for leaf in leaves]
        axes = tuple(range(arrays[0].ndim))
        if scale is not None and scale.ndim == 2:
            terms = squares(jnp.stack(arrays)[None], scale.reshape(scale.shape + (1,) * len(axes)))
            return terms.sum([axis + 2 for axis in axes])
        factors = [None] * len(arrays) if scale is None else scale
        return sum_each([squares(x, factor) for x, factor in zip(arrays, factors, strict=True)])

    columns = [
        jax.tree.leaves(trees.subtract(*item) if isinstance(item, Difference) else item)
        for item in items
    ]
    rows = list(zip(*columns, strict=True)) or [(0.0,) * len(items)]
    return total([leaf_sums(*row) for row in rows], axis_name)


def sum_each(arrays: list[jax.Array]) -> jax.Array:
    """The sums of arrays of one shape, in a way that XLA fuses with what computes them."""
    first = arrays[0]
    if first.size <= _SHORT:
        return jnp.stack(arrays).sum(range(1, first.ndim + 1))
    if is_small(first) and jax.typeof(first).sharding.mesh.empty and len(arrays) > 1:
        add = lambda left, right: tuple(map(jnp.add, left, right))
        zeros = (first.dtype.type(0),) * len(arrays)
        return jnp.stack(jax.lax.reduce(tuple(arrays), zeros, add, tuple(range(first.ndim))))
    return jnp.stack([array.sum() for array in arrays])


def total(parts: list[jax.Array], axis_name: AxisName) -> jax.Array:
    """Adds the partial sums of a tree's leaves, over the devices of ``axis_name`` too."""
    if axis_name is None:
        return functools.reduce(jnp.add, parts)
    for axis in axis_name if isinstance(axis_name, tuple) else (axis_name,):
        index = jax.lax.axis_index(axis)
        if axis in varying_axes(index):  # JAX tracks which leaves are split
            parts = [
                part if axis in varying_axes(part) else jnp.where(index == 0, part, 0)
                for part in parts  # a replicated leaf counts once
            ]
    return jax.lax.psum(functools.reduce(jnp.add, parts), axis_name)


def varying_axes(array: jax.Array) -> frozenset[Hashable]:
    """The ``shard_map`` axes along which devices hold different values of ``array``."""
    return jax.typeof(array).manual_axis_type.varying


def inner(left: Tree, right: Tree, axis_name: AxisName = None) -> jax.Array:
    """The real inner product. It can overflow where its value does."""
    dtype = trees.scalar_dtype(left)
    parts = [
        (jnp.conj(trees.widen(a)) * trees.widen(b)).real.sum().astype(dtype)
        for a, b in zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True)
    ]
    return total(parts or [jnp.zeros((), dtype)], axis_name)
