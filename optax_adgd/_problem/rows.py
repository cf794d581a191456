"""Marking the inputs that differ from problem to problem in a batch."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from optax_adgd._methods.spreading import Listed
from optax_adgd._numerics.sparse import Sparse
from optax_adgd._numerics.trees import Tree
from optax_adgd._staging import closures, data
from optax_adgd._staging import devices as placement


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    array: Any  # with a row for each problem


class Axes(NamedTuple):
    """``in_axes``, each as for ``jax.vmap``."""

    x0: Any = None
    args: Any = None
    prox: Any = None


def parse(in_axes: Any) -> Axes:
    if not isinstance(in_axes, tuple | list):
        return Axes(in_axes, in_axes)
    if len(in_axes) not in (2, 3):
        raise ValueError(
            f"`in_axes` must be `(x0_axis, args_axes)` or `(x0_axis, args_axes, prox_axis)`, got "
            f"{in_axes!r}. Put the axes of several arguments in a tuple: `(None, (0, None))`."
        )
    x0, *others = in_axes
    return Axes(x0, *(tuple(axes) if isinstance(axes, list) else axes for axes in others))


def is_rows(node: Any) -> bool:
    return isinstance(node, Rows)


def _mark(leaf: Any, axis: Any) -> Any:
    if axis is None or not data.is_dynamic(leaf):
        return leaf
    if not isinstance(axis, int) or not -np.ndim(leaf) <= axis < np.ndim(leaf):
        raise ValueError(
            f"`in_axes` names axis {axis!r} of an array of shape {np.shape(leaf)}. Use None for "
            "what all problems share. A list is a pytree: to batch one, pass `jnp.array(...)`."
        )
    move = jnp.moveaxis if isinstance(leaf, jax.Array) else np.moveaxis
    return Rows(move(leaf, axis, 0) if axis else leaf)


def marked(tree: Tree, prefix: Any, name: str) -> list[Any]:
    """The leaves of ``tree``. ``prefix`` gives their axes."""
    treedef: Any
    axes, treedef = jax.tree.flatten(prefix, is_leaf=lambda node: node is None)
    try:
        parts = treedef.flatten_up_to(tree)
    except ValueError as error:
        what = f"the {len(tree)} `args`" if name == "args" else f"`{name}`"
        raise ValueError(
            f"{prefix!r} in `in_axes` does not match the structure of {what}. Give each an axis, "
            "or None if it is shared."
        ) from error
    is_sparse = lambda node: isinstance(node, Sparse) or getattr(node, "n_batch", None) == 0
    pairs = list(zip(parts, axes, strict=True))
    for part, axis in pairs:
        if axis is not None and any(map(is_sparse, jax.tree.leaves(part, is_leaf=is_sparse))):
            raise ValueError(
                "`in_axes` gives an axis to a sparse matrix. Use None to share it, or pass a dense "
                "array or a `BCOO` with `n_batch=1`."
            )
    return [_mark(leaf, axis) for part, axis in pairs for leaf in jax.tree.leaves(part)]


def marked_tree(tree: Tree, prefix: Any, name: str) -> Tree:
    return jax.tree.unflatten(jax.tree.structure(tree), marked(tree, prefix, name))


def marked_prox(prox: Any, axis: Any) -> Any:
    """One axis applies to the operator's arrays; a tuple has one for each of its arguments."""
    if axis is None:
        return prox
    if prox is None:
        raise ValueError(
            "A third entry of `in_axes` is for `prox`, but there is no `prox`. Put the axes of "
            "several arguments in a tuple: `(None, (None, 0))`."
        )
    if isinstance(axis, tuple) and isinstance(prox, Partial):
        return Partial(prox.func, *marked_tree(prox.args, axis, "prox"), **prox.keywords)
    if not isinstance(axis, int):
        return marked_tree(prox, axis, "prox")
    is_listed = lambda node: isinstance(node, Listed)
    nodes = jax.tree.leaves(prox, is_leaf=is_listed)
    # A list beside an array, or beside a deeper list, gives each parameter its own number.
    arrays = [max(np.ndim(node), 2) for node in nodes if data.is_dynamic(node) and np.ndim(node)]
    depth = max([*arrays, *(np.ndim(node.values) for node in nodes if is_listed(node))], default=0)

    def mark(node: Any) -> Any:
        if is_listed(node):
            return Listed(_mark(node.values, axis)) if np.ndim(node.values) == depth else node
        return _mark(node, axis) if data.is_dynamic(node) and np.ndim(node) else node

    return jax.tree.map(mark, prox, is_leaf=is_listed)


def split(tree: Tree) -> tuple[data.Skeleton, list[Any]]:
    """``data.split``, with ``Rows`` kept whole."""
    plain = jax.tree.map(lambda node: node.array if is_rows(node) else node, tree, is_leaf=is_rows)
    nodes = jax.tree.leaves(tree, is_leaf=is_rows)
    return data.split(plain)[0], [n for n in nodes if is_rows(n) or data.is_dynamic(n)]


def queue(tree: Tree) -> list[Any]:
    return [node.array for node in jax.tree.leaves(tree, is_leaf=is_rows) if is_rows(node)]


def count(tree: Tree) -> int:
    sizes = {len(array) for array in queue(tree)}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            "`in_axes` must pick out batch axes of one size, at least 1, but found sizes "
            f"{sorted(sizes)}. Use None for what all problems share, and an axis for the rest. For "
            "a box, the third entry may be a pair such as `(None, 0)`."
        )
    return sizes.pop()


def with_row(tree: Tree, row: list[Any]) -> Tree:
    """One problem's inputs, given its share of the ``queue``."""
    own = iter(row)
    return jax.tree.map(lambda n: next(own) if is_rows(n) else n, tree, is_leaf=is_rows)


def with_queue(tree: Tree, queue: list[Any]) -> Tree:
    """Some of the problems, given their part of the ``queue``."""
    return with_row(tree, list(map(Rows, queue)))


def in_parts(tree: Tree, size: int) -> list[Tree]:
    """Of so many problems each, with their ``Rows`` in NumPy. A single problem is one part."""
    arrays = list(map(np.asarray, queue(tree)))
    begins = range(0, len(arrays[0]) if arrays else 1, size)
    return [with_queue(tree, [array[begin : begin + size] for array in arrays]) for begin in begins]


def emptied(tree: Tree) -> Tree:
    """What all problems share, with a place for the rest."""
    return with_queue(tree, [None] * len(queue(tree)))


def only(stacked: Tree) -> Tree:
    """The first row of each leaf."""
    return jax.tree.map(lambda leaf: leaf[0], stacked)


def example(tree: Tree) -> Tree:
    """With the shape of a row in place of each ``Rows``."""
    return with_row(tree, [jax.eval_shape(only, a) for a in queue(tree)])


def shapes(tree: Tree) -> Tree:
    """Of one problem's arrays."""

    def shape(node: Any) -> jax.ShapeDtypeStruct:
        leaf = node.array if is_rows(node) else node
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        return jax.ShapeDtypeStruct(leaf.shape[is_rows(node) :], dtype)

    return jax.tree.map(shape, tree, is_leaf=is_rows)


def selected(results: Tree, batch: tuple[int, ...], index: Any) -> Tree:
    """Of the problems at a NumPy ``index`` into the ``batch``, whose axes lead each array."""
    if not batch:
        raise TypeError(f"This {type(results).__name__} is of one problem, so it has no index.")
    xp = placement.namespace_for((results, index))
    counter = jnp if closures.has_tracers(index) else np  # which refuses an index out of range
    places = counter.arange(math.prod(batch)).reshape(batch)[index]

    def leaf(array: Any) -> Any:
        if getattr(array, "shape", ())[: len(batch)] != batch:
            return array  # a model's function, say
        is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
        shape = math.prod(batch), *array.shape[len(batch) :]
        if xp is jnp or is_key:
            return jnp.reshape(array, shape)[places]
        taken = np.asarray(array).reshape(shape)[places]
        return placement.beside(array, taken) if isinstance(array, jax.Array) else taken

    return jax.tree.map(leaf, results)


def each(function: Callable[[Tree], Any], tree: Tree) -> Any:
    """``function`` of every problem's ``tree``, stacked; or of ``tree`` if all share it."""
    if not queue(tree):
        return function(tree)
    count(tree)
    # vmap would leave a NumPy array in its own precision, which custom rules refuse.
    return jax.vmap(lambda row: function(with_row(tree, row)))(list(map(jnp.asarray, queue(tree))))
