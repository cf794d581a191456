"""Trees of parameters as matrices with a column for each problem, in NumPy or JAX."""

import math
from typing import Any

import jax
import numpy as np

from optax_adgd._methods import box
from optax_adgd._numerics.arrays import Array, namespace
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import rows
from optax_adgd._staging import data


def of_tree(xp: Any, tree: Tree, count: int, dtype: Any) -> Array:
    """In the order of ``flat.ravel``. What is not ``Rows`` is the same in every column."""
    parts = []
    for node in jax.tree.leaves(tree, is_leaf=rows.is_rows):
        stack = xp.asarray(node.array) if rows.is_rows(node) else xp.asarray(node)[None]
        table = stack.reshape(len(stack), math.prod(stack.shape[1:])).T
        parts += [table.real, table.imag] if xp.iscomplexobj(table) else [table]
    whole = [xp.broadcast_to(part.astype(dtype), (len(part), count)) for part in parts]
    return xp.concatenate(whole)


def as_tree(matrix: Array, like: Tree, dtype: Any = None) -> Tree:
    """With the problems along the first axis of each leaf."""
    xp, (leaves, treedef), parts, end = namespace(matrix), jax.tree.flatten(like), [], 0
    for leaf in leaves:
        is_complex = np.issubdtype(leaf.dtype, np.complexfloating)
        begin, end = end, end + leaf.size * (1 + is_complex)
        part = matrix[begin:end]
        if is_complex:
            real, imaginary = (half.astype(leaf.dtype) for half in xp.split(part, 2))
            part = real + 1j * imaginary if dtype is None else part[: leaf.size]
        parts.append(part.T.reshape(matrix.shape[-1], *leaf.shape).astype(dtype or leaf.dtype))
    return jax.tree.unflatten(treedef, parts)


def blank(xp: Any, shapes: Tree, count: int) -> Tree:
    """Zeros, with the problems along the last axis of each leaf."""
    return jax.tree.map(lambda leaf: xp.zeros((*leaf.shape, count), leaf.dtype), shapes)


def sides(xp: Any, prox: Any, like: Tree) -> tuple[Tree, Tree]:
    """Those of a box, as trees like the parameters, with ``Rows`` if problems have their own."""
    if not rows.queue(prox):
        return box.sides(prox, like, xp)
    # ``box.sides`` only moves numbers about, so it can say where each problem's own go.
    numbers, taken_up = [], 0

    def numbered(node: Any) -> Any:
        nonlocal taken_up
        if not (rows.is_rows(node) or _is_number(node)):
            return node  # a tree made from a model also holds functions and keys
        shape = np.shape(node.array)[1:] if rows.is_rows(node) else np.shape(node)
        numbers.append(node)
        taken_up += math.prod(shape)
        return np.arange(taken_up - math.prod(shape), taken_up).reshape(shape)

    places = jax.tree.map(numbered, prox, is_leaf=rows.is_rows)
    table = of_tree(xp, numbers, rows.count(prox), jax.dtypes.canonicalize_dtype(float)).T
    wide = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, table.dtype), like)

    def taken(place: np.ndarray, leaf: Any) -> rows.Rows:
        is_absent = np.isinf(place)  # from a dict
        given = table[:, np.where(is_absent, 0, place).astype(int)]
        return rows.Rows(xp.where(is_absent, place, given).astype(leaf.dtype))

    lower, upper = box.sides(places, wide, np)
    return jax.tree.map(taken, lower, like), jax.tree.map(taken, upper, like)


def _is_number(leaf: Any) -> bool:
    has_dtype = isinstance(leaf, int) or data.is_dynamic(leaf)
    return has_dtype and jax.numpy.issubdtype(jax.numpy.result_type(leaf), np.number)
