"""Working coordinates: each parameter divided by a unit that its start suggests.

Unsharded parameters also become one flat vector, so that a step's size in the compiled
program does not depend on the number of leaves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.norms import products, sums
from optax_adgd._numerics.scalars import power_of_two
from optax_adgd._numerics.trees import Tree

_FEW = 32  # parameters; so few say nothing about their distribution
_ALIKE = 2.0  # the spread of log |x| in one population is under this; a Gaussian's is 1.1
_OUTLIER = 100.0


def units_of(start: Tree) -> Tree:
    """Each entry's own magnitude, and 1 for a zero.

    Many entries of like size are taken for draws from one distribution, such as random
    weights, whose differences mean nothing. They share their typical magnitude.
    """
    own = jax.tree.map(lambda x: jnp.abs(trees.widen(x)), start)
    known = jax.tree.map(lambda x: ((x > 0) & jnp.isfinite(x)).astype(x.dtype), own)
    own = jax.tree.map(lambda x, k: jnp.where(k > 0, x, 1), own, known)
    if trees.size(start) <= _FEW:
        return jax.tree.map(power_of_two, own)
    logs = jax.tree.map(jnp.log, own)
    count, total, squares = sums(known, logs, products(logs, logs))
    mean = total / jnp.maximum(count, 1)
    alike = (squares / jnp.maximum(count, 1) - mean**2 < _ALIKE**2) & (count > _FEW)

    def leaf(x: jax.Array, k: jax.Array) -> jax.Array:
        typical, draws = jnp.exp(mean).astype(x.dtype), count.astype(x.dtype)
        # The least of n draws is about 1 / n of the typical one.
        inlier = (x < _OUTLIER * typical) & (x * draws * _OUTLIER > typical)
        return power_of_two(jnp.where(alike & (inlier | (k == 0)), typical, x))

    return jax.tree.map(leaf, own, known)


class Chart(NamedTuple):
    """The map between parameters and working coordinates. Units are powers of two: it is exact."""

    units: Tree
    origin: Tree  # the start, in working coordinates

    def shaped(self, tree: Tree) -> Tree:
        """A tree like the parameters, laid out like the working coordinates."""
        if trees.layout(tree) == trees.layout(self.units):
            return jax.tree.map(trees.widen, tree)
        return flat.ravel(tree)

    def position(self, params: Tree) -> Tree:
        return trees.divide_each(self.shaped(params), self.units)

    def gradient(self, grads: Tree) -> Tree:
        return trees.multiply_each(self.shaped(grads), self.units)

    def params(self, position: Tree, like: Tree) -> Tree:
        scaled = trees.multiply_each(position, self.units)
        if trees.layout(like) == trees.layout(self.units):
            return trees.cast_like(scaled, like)
        return flat.unravel(scaled, like)

    def rounded(self, position: Tree, like: Tree) -> Tree:
        """The nearest position that parameters of a narrower dtype can hold."""
        if trees.epsilon(like) == trees.epsilon(position):
            return position
        return self.position(jax.lax.optimization_barrier(self.params(position, like)))


def chart_of(start: Tree) -> Chart:
    shaped = jax.tree.map(trees.widen, start) if flat.is_sharded(start) else flat.ravel(start)
    units = units_of(shaped)
    return Chart(units, trees.divide_each(shaped, units))
