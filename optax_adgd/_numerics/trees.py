"""Pytree arithmetic that keeps dtypes and shardings, with no implicit promotion."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from optax_adgd._numerics import internals
from optax_adgd._numerics.leaves import leafwise

Tree = Any
AxisName = Hashable | tuple[Hashable, ...] | None


def dtype_of(leaf: Any) -> np.dtype:
    """``jnp.result_type``, which is slow enough to show in the trace of a model."""
    return leaf.dtype if isinstance(leaf, jax.Array) else jnp.result_type(leaf)


def wide_dtype(leaf: Any) -> np.dtype:
    """The dtype in which to compute with ``leaf``: its own, but at least 32 bits."""
    dtype = dtype_of(leaf)
    wide_enough = jnp.issubdtype(dtype, jnp.inexact) and dtype.itemsize >= 4
    return dtype if wide_enough else np.dtype(np.float32)


def _as_array(leaf: Any, dtype: np.dtype) -> jax.Array:
    """``jnp.asarray``, likewise."""
    is_one = isinstance(leaf, jax.Array) and leaf.dtype == dtype and not leaf.weak_type
    return leaf if is_one else jnp.asarray(leaf, dtype)


def widen(leaf: Any) -> jax.Array:
    return _as_array(leaf, wide_dtype(leaf))


def scalar_dtype(tree: Tree) -> np.dtype:
    """The real dtype of norms and stepsizes: float64 if any leaf is that precise."""
    dtypes = set(map(wide_dtype, jax.tree.leaves(tree)))
    return np.dtype(np.float64 if any(jnp.finfo(d).bits == 64 for d in dtypes) else np.float32)


def epsilon(tree: Tree) -> float:
    """The machine epsilon of the coarsest leaf."""
    dtypes = {dtype_of(leaf) for leaf in jax.tree.leaves(tree) if np.size(leaf)}
    inexact = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    return max(float(jnp.finfo(dtype).eps) for dtype in inexact or [np.dtype(np.float32)])


def size(tree: Tree) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(tree))


def structure(tree: Tree) -> Any:
    return jax.tree.structure(tree)


def layout(tree: Tree) -> tuple[Any, list[tuple[int, ...]]]:
    """The structure and the shapes, for comparing two trees."""
    return structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


def zeros(tree: Tree, wide: bool = False) -> Tree:
    """Zeros in buffers of their own, never weakly typed."""
    dtype = wide_dtype if wide else dtype_of
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, dtype(leaf)), tree)


def is_on_device(leaf: Any) -> bool:
    """Whether ``leaf`` is a JAX array with a placement, as a tracer is not."""
    return isinstance(leaf, jax.Array) and not isinstance(leaf, internals.Tracer)


def replicated(params: Tree, value: Any, dtype: Any = None) -> jax.Array:
    """A small state entry, placed where an update of ``params`` will leave it."""
    return beside(params, jnp.array(value, dtype or scalar_dtype(params)))


def beside(params: Tree, array: Any) -> Any:
    """``array`` on all the devices of ``params``, unless it has a place on their mesh."""
    if is_on_device(array) and isinstance(array.sharding, NamedSharding):
        return array
    for leaf in jax.tree.leaves(params):
        if is_on_device(leaf) and isinstance(leaf.sharding, NamedSharding):
            return jax.device_put(array, NamedSharding(leaf.sharding.mesh, PartitionSpec()))
    return array


def cast_like(tree: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda a, b: _as_array(a, dtype_of(b)), tree, like)


def as_stored(tree: Tree) -> Tree:
    """In at least 32 bits, with the rounding of its own dtype.

    XLA drops the rounding of a cast to half precision that is cast back at once.
    """

    def leaf(x: jax.Array) -> jax.Array:
        if x.dtype == wide_dtype(x):
            return x
        info, wide = jnp.finfo(x.dtype), widen(x)
        rounded = jax.lax.reduce_precision(wide, info.nexp, info.nmant)
        if info.nexp == jnp.finfo(wide.dtype).nexp:
            return rounded
        spacing = float(info.smallest_subnormal)  # ``reduce_precision`` has no subnormal numbers
        return jnp.where(
            jnp.abs(wide) < float(info.tiny), jnp.round(wide / spacing) * spacing, rounded
        )

    return jax.tree.map(leaf, tree)


@leafwise
def where(condition: jax.Array | bool, new: Tree, old: Tree) -> Tree:
    """``new`` or ``old``, in the dtypes of ``old``."""
    return jnp.where(condition, cast_like(new, old), old)


@leafwise
def zero_if(condition: jax.Array | bool, tree: Tree) -> Tree:
    return jnp.where(condition, zeros(tree), tree)


def combine(*terms: tuple[Any, Tree]) -> Tree:
    """The sum of ``coefficient * tree`` over the terms, in at least 32 bits."""
    coefficients = [None if isinstance(c, int) and c == 1 else c for c, _ in terms]
    return _combine(coefficients, *(tree for _, tree in terms))


@leafwise
def _combine(coefficients: list[Any], *leaves: Any) -> jax.Array:
    dtype = wide_dtype(leaves[0])
    products = [
        _as_array(leaf, dtype) if c is None else _coefficient(c, dtype) * _as_array(leaf, dtype)
        for c, leaf in zip(coefficients, leaves, strict=True)
    ]
    return sum(products[1:], products[0])


def subtract(left: Tree, right: Tree) -> Tree:
    return jax.tree.map(lambda a, b: widen(a) - _as_array(b, wide_dtype(a)), left, right)


def absolute(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.abs(widen(x)), tree)


def sizes(tree: Tree) -> Tree:
    """Each entry's magnitude, or 1 if that is more."""
    return jax.tree.map(lambda x: jnp.maximum(x, 1), absolute(tree))


def multiply_each(tree: Tree, factors: Tree) -> Tree:
    return jax.tree.map(lambda x, factor: x * factor.astype(x.dtype), tree, factors)


def divide_each(tree: Tree, factors: Tree) -> Tree:
    return jax.tree.map(lambda x, factor: x / factor.astype(x.dtype), tree, factors)


def _coefficient(value: Any, dtype: np.dtype) -> jax.Array:
    value, info = jnp.asarray(value), jnp.finfo(dtype)
    if value.dtype == np.float64 and info.bits < 64:
        value = jnp.clip(value, -float(info.max), float(info.max))  # in a mixed tree
    return value.astype(dtype)
