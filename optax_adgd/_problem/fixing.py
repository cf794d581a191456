"""``fixed``: parameters that keep their start.

They get equal bounds, so that the solve compiles what it would without them. Where the method or
the prox takes no bounds, the loss reads their start instead, and they go unused.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from optax_adgd._methods import box
from optax_adgd._methods.spreading import normalised, spread
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import columns, rows
from optax_adgd._staging import data
from optax_adgd._staging import devices as placement


class Held(NamedTuple):
    """Two trees like the parameters."""

    mask: Tree
    start: Tree

    def put_into(self, params: Tree) -> Tree:
        return jax.tree.map(jnp.where, self.mask, self.start, params)


def mask_of(written: Any, like: Tree, name: str) -> Tree:
    """Booleans in the shapes of the parameters, from the argument of this ``name``."""

    def convert(node: Any) -> Any:
        if _is_names(node):
            return dict.fromkeys([node] if isinstance(node, str) else node, True)
        node = data.as_data(node, name)
        if not isinstance(node, bool) and getattr(node, "dtype", None) != np.bool_:
            raise TypeError(
                f"`{name}` holds {node!r}, but takes only names, booleans and boolean masks, as in "
                f'`{name}={{"centre": True}}`. The values of the parameters go in `x0`.'
            )
        return node

    flags = normalised(jax.tree.map(convert, written, is_leaf=_is_names), name, False)
    xp = placement.namespace_for(flags)

    def full(numbers: Any, leaf: Any) -> Any:
        if not box.fits(numbers.shape, leaf.shape):
            raise ValueError(
                f"`{name}` holds a mask of shape {numbers.shape} for a parameter of shape "
                f"{leaf.shape}. Give it one boolean, or one for each entry."
            )
        return xp.broadcast_to(numbers != 0, leaf.shape)

    return jax.tree.map(full, spread(flags, like, xp, False, f"`{name}`"), like)


def _is_names(node: Any) -> bool:
    is_collection = type(node) in (list, tuple, set, frozenset)
    return isinstance(node, str) or (is_collection and all(isinstance(x, str) for x in node))


def with_equal_bounds(prox: Any, held: Held, like: Tree) -> Partial:
    """The box ``prox``, or none, closed around each fixed entry. Both may have ``Rows``."""
    xp = placement.namespace_for((prox, held))
    unwrapped = lambda node: xp.asarray(node.array if rows.is_rows(node) else node)

    def leaf(mask: Any, start: Any, side: Any) -> Any:
        closed = xp.where(mask, unwrapped(start), unwrapped(side))
        return rows.Rows(closed) if rows.is_rows(start) or rows.is_rows(side) else closed

    sides = columns.sides(xp, prox or Partial(box.project, -np.inf, np.inf), like)
    return Partial(box.project, *(jax.tree.map(leaf, *held, side) for side in sides))
