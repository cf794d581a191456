"""The lasso's and the elastic net's penalty, as numbers that the quick stage can read."""

from typing import Any, NamedTuple, cast

import jax
import numpy as np

from optax_adgd import prox as operators
from optax_adgd._methods.spreading import spread
from optax_adgd._numerics import trees
from optax_adgd._numerics.arrays import Array
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import columns

_FUNCTIONS = [cast(Any, p).func for p in (operators.l1(0.0), operators.elastic_net(0.0, 0.0))]


class Penalty(NamedTuple):
    """``Σ l1 |x| + l2 x² / 2``. Both strengths are columns."""

    l1: Array
    l2: Array

    def at(self, x: Array) -> Array:
        return (self.l1 * abs(x) + self.l2 * x * x / 2).sum(0)


def is_lasso(prox: Any) -> bool:
    return getattr(prox, "func", None) in _FUNCTIONS


def penalty_of(prox: Any, like: Tree) -> Penalty:
    def column(strength: Tree) -> Array:
        full = lambda numbers, leaf: np.broadcast_to(numbers, leaf.shape)
        tree = jax.tree.map(full, spread(strength, like, np), like)
        return columns.of_tree(np, tree, 1, trees.scalar_dtype(like))

    return Penalty(*map(column, (*prox.args, 0.0)[:2]))
