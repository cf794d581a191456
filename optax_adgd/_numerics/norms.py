"""Global norms of pytrees that neither overflow nor underflow."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._numerics import trees
from optax_adgd._numerics.scalars import representable, sum_jointly
from optax_adgd._numerics.trees import AxisName, Tree

# Below this many elements, launching a kernel costs more than its pass over memory.
_SMALL = 4096
_TINY = 128  # below this many, a second kernel costs more than vectorising a sum gains
_SIZEABLE = 1e-6  # beside such a gradient, underflow takes less from Δg than rounding does
_SHORT = 32  # XLA splits a longer plain sum in two, and stores its terms
_LONGEST_FUSED = 16  # side of a matrix
_FOLDS = 8, 10, 9, 7, 6, 5, 4  # a sum over more slices is not vectorised

# Or an update outside ``jit`` would compile its ``cond`` again on every call.
_compiled_once = functools.partial(jax.jit, static_argnames="axis_name", inline=True)


class Difference(NamedTuple):
    """``left - right``, left unevaluated so that it never has to be stored."""

    left: Tree
    right: Tree
    ignore_right: jax.Array | bool | None = None

    def evaluated(self) -> Tree:
        if (ignored := self.ignore_right) is None:
            return trees.subtract(self.left, self.right)
        return trees.subtract(self.left, trees.where(ignored, trees.zeros(self.right), self.right))


def _limits(dtype: Any) -> tuple[float, float]:
    """The factor to rescale by, and the smallest sum of squares that needs none.

    These exponents keep the squares of up to 2**40 elements in range.
    """
    exponent = jnp.finfo(dtype).maxexp
    return 2.0 ** (exponent * 11 // 16), 2.0 ** -(exponent * 15 // 32)


def _scale(plain: jax.Array) -> jax.Array:
    shift, least = _limits(plain.dtype)
    inside = jnp.where(plain < least, shift, 1.0)
    return jnp.where(jnp.isinf(plain), 1 / shift, inside).astype(plain.dtype)


def _roots(sums: jax.Array, scale: jax.Array) -> jax.Array:
    root = jnp.sqrt(sums)
    return jnp.where(jnp.isfinite(sums), jnp.minimum(root / scale, jnp.finfo(sums.dtype).max), root)


@_compiled_once
def norms(*items: Tree | Difference, axis_name: AxisName = None) -> jax.Array:
    """The 2-norms of trees of one structure, as a vector.

    A norm is finite exactly when its tree is; one too large to represent saturates.
    A sum of squares that leaves the safe range is taken again, scaled by a power of two.
    """
    like = items[0].left if isinstance(items[0], Difference) else items[0]
    dtype = trees.scalar_dtype(like)
    plain = _sums_of_squares(items, None, dtype, axis_name)
    return _rescaled(items, plain, _scale(plain), axis_name)


def _rescaled(
    items: Sequence[Any], plain: jax.Array, scale: jax.Array, axis_name: AxisName
) -> jax.Array:
    again = lambda: _sums_of_squares(items, scale, plain.dtype, axis_name)
    sums = jax.lax.cond(jnp.any(scale != 1), again, lambda: plain)
    return _roots(sums, scale)


def secant_norms(
    step: Difference, change: Difference, sizes_needed: jax.Array | bool, axis_name: AxisName
) -> jax.Array:
    """``‖Δx‖, ‖Δg‖, ‖x‖, ‖g‖``, in one pass over memory on an ordinary step.

    The last two may be 0 unless they are asked for or a difference is 0.
    """
    if sizes_needed is True:
        return norms(step, change, step.left, change.left, axis_name=axis_name)
    return _secant_norms(step, change, sizes_needed, axis_name=axis_name)


@_compiled_once
def _secant_norms(
    step: Difference, change: Difference, sizes_needed: jax.Array | bool, axis_name: AxisName
) -> jax.Array:
    plain = _sums_of_squares((step, change), None, trees.scalar_dtype(step.left), axis_name)
    scale = _scale(plain)

    def carefully() -> jax.Array:
        sizes = norms(step.left, change.left, axis_name=axis_name)
        negligible = jnp.array([False, True]) & (scale > 1) & (sizes[1] > _SIZEABLE)
        changes = _rescaled((step, change), plain, jnp.where(negligible, 1, scale), axis_name)
        return jnp.concatenate([changes, sizes])

    ordinary = lambda: jnp.concatenate([jnp.sqrt(plain), jnp.zeros_like(plain)])
    return jax.lax.cond(sizes_needed | jnp.any(scale != 1), carefully, ordinary)


def unit(tree: Tree, norm: jax.Array) -> Tree:
    """``tree / norm``, or zeros if the norm is 0, whatever the tree holds."""
    safe = trees.where(norm > 0, tree, trees.zeros(tree))
    return jax.tree.map(_clamped, trees.combine((1 / representable(norm), safe)))


def _clamped(array: jax.Array) -> jax.Array:
    """With the largest float for an infinity, which keeps a product apart from the next one.

    If ``a`` is a constant, XLA turns ``(a b)²`` into ``a² b²``, which can be ``0 · ∞``. No
    compiler can move a factor across a clamp, since that would be wrong in exact arithmetic.
    """
    if jnp.iscomplexobj(array):
        return jax.lax.complex(_clamped(array.real), _clamped(array.imag))
    largest = float(jnp.finfo(array.dtype).max)
    return jnp.clip(array, -largest, largest)


def _square(array: jax.Array, scale: jax.Array | None) -> jax.Array:
    """``(scale * array)²``, with a clamp on each side of the product. See ``_clamped``."""
    size = jnp.abs(array)
    if scale is not None:
        # Scaled down, an entry under 1 adds nothing. Where a sum is scaled up, none is over 1.
        least, most = jnp.where(scale < 1, 1, 0), jnp.where(scale > 1, 1, jnp.inf)
        size = scale * jnp.clip(size, least.astype(size.dtype), most.astype(size.dtype))
    return jnp.minimum(size, float(jnp.finfo(size.dtype).max)) ** 2


def _sums_of_squares(
    items: Sequence[Tree | Difference], scale: jax.Array | None, dtype: Any, axis_name: AxisName
) -> jax.Array:
    """One sum for each item, after multiplying it by its entry of ``scale``."""

    def squares(array: jax.Array, factor: jax.Array | None) -> jax.Array:
        parts = [array.real, array.imag] if jnp.iscomplexobj(array) else [array]
        return functools.reduce(jnp.add, [_square(part.astype(dtype), factor) for part in parts])

    def leaf_sums(*leaves: Any) -> jax.Array:
        arrays = [jnp.asarray(leaf, trees.wide_dtype(leaves[0])) for leaf in leaves]
        factors = [None] * len(arrays) if scale is None else scale
        terms = [squares(x, factor) for x, factor in zip(arrays, factors, strict=True)]
        return sum_each(terms, len(rows) > 1)

    columns = [
        jax.tree.leaves(item.evaluated() if isinstance(item, Difference) else item)
        for item in items
    ]
    rows = list(zip(*columns, strict=True)) or [(0.0,) * len(items)]
    return total([leaf_sums(*row) for row in rows], axis_name)


def sum_each(arrays: list[jax.Array], one_of_many: bool = False) -> jax.Array:
    """The sums of arrays of one shape, in a way that XLA fuses with what computes them.

    With plain sums, a solve takes 1.2 times as long at 10 parameters.
    For ``one_of_many`` leaves, fewer kernels to compile count for more than their speed.
    """
    first, shortest_folded = arrays[0], _SMALL if one_of_many else _TINY
    if first.size <= _SHORT:
        return jnp.stack(arrays).sum(range(1, first.ndim + 1))
    if len(arrays) == 1 or not jax.typeof(first).sharding.mesh.empty:
        return jnp.stack([array.sum() for array in arrays])
    if first.size > shortest_folded:
        return _folded([array.ravel() for array in arrays])
    return jnp.stack(sum_jointly(arrays, range(first.ndim)))


def _folded(vectors: list[jax.Array]) -> jax.Array:
    """Adds a few slices first: one vectorised pass, six times as fast as separate sums."""
    size = len(vectors[0])
    folds = next((folds for folds in _FOLDS if size % folds == 0), _FOLDS[0])
    even = size - size % folds
    parts = sum_jointly([vector[:even].reshape(folds, -1) for vector in vectors], [0])
    joint = parts[0].size <= _SMALL
    found = jnp.stack(sum_jointly(parts, [0]) if joint else [part.sum() for part in parts])
    return found if even == size else found + sum_each([vector[even:] for vector in vectors])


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


def sums(*terms: Tree, axis_name: AxisName = None) -> jax.Array:
    """The sum of the entries of each of several real trees of one structure, in one pass."""
    dtype = trees.scalar_dtype(terms[0])
    rows = list(zip(*map(jax.tree.leaves, terms), strict=True))
    parts = [sum_each([leaf.astype(dtype) for leaf in row], len(rows) > 1) for row in rows]
    return total(parts or [jnp.zeros(len(terms), dtype)], axis_name)


def count_entries(tree: Tree, axis_name: AxisName = None) -> jax.Array:
    """Over all the devices of ``axis_name``, as a float."""
    # An empty sum is 0, and varies over the devices as its leaf does.
    dtype = trees.scalar_dtype(tree)
    counts = [
        leaf.real[None][:0].sum(dtype=dtype) + float(leaf.size) for leaf in jax.tree.leaves(tree)
    ]
    return total(counts or [jnp.zeros((), dtype)], axis_name)


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """``left @ right``, at full precision on any device.

    A short one is written as a sum, which fuses with its neighbours. Without that, a small
    solve takes up to 1.1 times as long.
    """
    if max(*left.shape, *right.shape) > _LONGEST_FUSED:
        return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)
    if right.ndim == 1:
        return (left * right[None]).sum(1)
    return (left[..., None] * jax.lax.expand_dims(right, range(left.ndim - 1))).sum(-2)


def products(left: Tree, right: Tree) -> Tree:
    """The terms of the real inner product, in at least 32 bits."""

    def leaf(a: Any, b: Any) -> jax.Array:
        a, b = trees.widen(a), jnp.asarray(b, trees.wide_dtype(a))
        return (jnp.conj(a) * b).real if jnp.iscomplexobj(a) else a * b

    return jax.tree.map(leaf, left, right)


def size_terms(tree: Tree) -> Tree:
    """The terms of ``Σ |x_i| / √n``: the 2-norm for even entries, but it has no squares.

    So where any norm will do, this one needs no guard against overflow and no root.
    """
    return trees.combine((max(trees.size(tree), 1) ** -0.5, trees.absolute(tree)))


def inner(left: Tree, right: Tree, axis_name: AxisName = None) -> jax.Array:
    """The real inner product. It can overflow where its value does."""
    return sums(products(left, right), axis_name=axis_name)[0]


def largest(tree: Tree) -> jax.Array:
    """The largest entry of a tree that has no negative one."""
    dtype = trees.scalar_dtype(tree)
    peaks = [leaf.max(initial=0).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.maximum, peaks)


def largest_of_each(*items: Tree) -> jax.Array:
    """``largest`` of several trees of one structure, in one pass."""
    dtype = trees.scalar_dtype(items[0])
    rows = zip(*map(jax.tree.leaves, items), strict=True)
    peaks = [jnp.stack(row).max(range(1, row[0].ndim + 1), initial=0) for row in rows]
    return functools.reduce(jnp.maximum, [peak.astype(dtype) for peak in peaks])
