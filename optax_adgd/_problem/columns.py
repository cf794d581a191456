"""Trees of parameters as matrices with a column for each problem, in NumPy or JAX."""

import math
from typing import Any

import jax
import numpy as np

from optax_adgd._methods import box
from optax_adgd._numerics.arrays import Array, namespace
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import rows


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
            part = real if dtype is not None else real + 1j * imaginary
        parts.append(part.T.reshape(matrix.shape[-1], *leaf.shape).astype(dtype or leaf.dtype))
    return jax.tree.unflatten(treedef, parts)


def sides(xp: Any, prox: Any, like: Tree) -> tuple[Tree, Tree]:
    """Those of a box, as trees like the parameters, with ``Rows`` if problems have their own."""
    if not (queue := rows.queue(prox)):
        return box.sides(prox, like, xp)
    # ``box.sides`` only moves numbers about, so it can say where each problem's own go.
    nodes, treedef = jax.tree.flatten(prox, is_leaf=rows.is_rows)
    shapes = [np.shape(node.array)[1:] if rows.is_rows(node) else np.shape(node) for node in nodes]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    places = [
        np.arange(end - math.prod(s), end).reshape(s) for end, s in zip(ends, shapes, strict=True)
    ]
    table = of_tree(xp, nodes, len(queue[0]), jax.dtypes.canonicalize_dtype(float)).T
    wide = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, table.dtype), like)
    taken = lambda place, leaf: rows.Rows(table[:, place.astype(int)].astype(leaf.dtype))
    lower, upper = box.sides(jax.tree.unflatten(treedef, places), wide, np)
    return jax.tree.map(taken, lower, like), jax.tree.map(taken, upper, like)
