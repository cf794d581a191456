"""Working coordinates: each parameter divided by a unit that its start suggests.

Unsharded parameters also become one flat vector, so that a step's size in the compiled
program does not depend on the number of leaves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.arrays import Array, namespace
from optax_adgd._numerics.reductions import largest, products, size_terms, sums
from optax_adgd._numerics.scalars import exponent, power_of_two
from optax_adgd._numerics.trees import Tree

_FEW = 32  # parameters; so few say nothing about their distribution
_SPREAD = 0.5, 2.0  # of log |x| in one population of draws; a Gaussian's is 1.1
_OUTLIER = 100.0  # times the largest or the least of such draws, which chance passes 1 time in 100
FAR = 1e3  # times a unit; a start that is off by more costs float32 six digits of the Hessian
_MISLEADING = 3.0  # powers of two, of spread added to the gradient; random sizes add about 1.6


def units_of(own: Tree, size: int, add_up: Callable[..., Any]) -> tuple[Tree, Any]:
    """The magnitudes of a start's entries, with 1 for a zero; and whether that start looks random.

    Many entries of like size are taken for draws from one distribution, such as random
    weights, whose differences mean nothing. They share their typical magnitude.
    """
    xp = namespace(jax.tree.leaves(own)[0])
    known = jax.tree.map(lambda x: ((x > 0) & xp.isfinite(x)).astype(x.dtype), own)
    own = jax.tree.map(lambda x, k: xp.where(k > 0, x, 1), own, known)
    if size <= _FEW:
        return jax.tree.map(power_of_two, own), False
    logs = jax.tree.map(xp.log, own)
    count, total, squares = add_up(known, logs, jax.tree.map(xp.square, logs))
    mean = total / xp.maximum(count, 1)
    variance = squares / xp.maximum(count, 1) - mean**2
    alike = (variance < _SPREAD[1] ** 2) & (count > _FEW)

    def leaf(x: jax.Array, k: jax.Array) -> jax.Array:
        typical, draws = xp.exp(mean).astype(x.dtype), count.astype(x.dtype)
        # The least of n draws is about 1 / n of the typical one.
        inlier = (x < _OUTLIER * typical) & (x * draws * _OUTLIER > typical)
        return power_of_two(xp.where(alike & (inlier | (k == 0)), typical, x))

    return jax.tree.map(leaf, own, known), alike & (variance > _SPREAD[0] ** 2)


def units_of_columns(origin: Array) -> tuple[Array, Array]:
    """The units, and each parameter's typical size in them, as in ``Scaling.typical``."""
    xp, add_up = namespace(origin), lambda *terms: [term.sum(0) for term in terms]
    units, _ = units_of(abs(origin), len(origin), add_up)
    return units, xp.maximum(abs(origin / units), 1) if len(origin) <= _FEW else xp.ones_like(units)


class Scaling(NamedTuple):
    """The map between parameters and working coordinates. Units are powers of two: it is exact."""

    units: Tree
    origin: Tree  # the start, in working coordinates
    random_norm: jax.Array | None  # its norm if it looks random, else 0
    order: jax.Array | None  # the units' mean exponent; None for few parameters

    def misleads(self, grads: Tree) -> jax.Array:
        """Whether a first gradient is clearly more even in the caller's units than in these.

        A parameter of small units has a large gradient. One that is merely close to 0, in a
        warm start for example, has not.
        """
        if (order := self.order) is None:
            return jnp.array(False)
        sizes = trees.divide_each(trees.absolute(grads), self.units)
        known = jax.tree.map(lambda size: (size != 0).astype(size.dtype), sizes)
        skew = jax.tree.map(lambda unit: exponent(unit) - order.astype(unit.dtype), self.units)
        both = products(known, trees.combine((2, jax.tree.map(exponent, sizes)), (1, skew)))
        count, skews, total, mixed = sums(known, products(known, skew), both, products(both, skew))
        # With g and u the exponents, var(g + u) - var(g) is the covariance of 2 g + u and u.
        return mixed * count - skews * total > _MISLEADING**2 * count**2

    def is_outgrown(self, position: Tree) -> jax.Array:
        """Whether parameters have left a tiny or a huge start far behind, on the mean."""
        sizes, count = trees.absolute(position), trees.size(position)
        tiny = jax.tree.map(lambda x, unit: jnp.where(unit < 1 / FAR, x, 0), sizes, self.units)
        huge = jax.tree.map(lambda unit: (unit > FAR).astype(unit.dtype), self.units)
        of_tiny, of_huge, huge_count = sums(tiny, products(huge, sizes), huge)
        return (of_tiny > FAR * count) | (FAR * of_huge < huge_count)

    def is_huge(self) -> jax.Array:
        return largest(self.units) > FAR

    def is_too_fine(self, wants_far_move: Tree, grads: Tree, value: jax.Array) -> jax.Array:
        """Whether a parameter is far from stationary, in a unit too tiny to affect the loss."""

        def leaf(wants: jax.Array, g: jax.Array, unit: jax.Array) -> jax.Array:
            unfelt = FAR * jnp.abs(g) < jnp.abs(value).astype(unit.dtype)
            return jnp.any(wants & unfelt & (unit < 1 / FAR))

        return jnp.stack(
            jax.tree.leaves(jax.tree.map(leaf, wants_far_move, grads, self.units))
        ).any()

    def unless(self, unscaled: jax.Array) -> "Scaling":
        """The caller's own units if ``unscaled``."""
        units = trees.where(unscaled, jax.tree.map(jnp.ones_like, self.units), self.units)
        origin = trees.where(unscaled, trees.multiply_each(self.origin, self.units), self.origin)
        return Scaling(units, origin, self.random_norm, self.order)

    def typical(self, unscaled: jax.Array) -> Tree:
        """Each parameter's size at the start, from 1 to 2; or 1 in the caller's own units."""
        return jax.tree.map(lambda size: jnp.where(unscaled, 1, size), trees.sizes(self.origin))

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
        return self.position(trees.as_stored(self.params(position, like)))


def scaling_of(start: Tree) -> Scaling:
    shaped = jax.tree.map(trees.widen, start) if flat.is_sharded(start) else flat.ravel(start)
    units, random = units_of(trees.absolute(shaped), trees.size(shaped), sums)
    origin = trees.divide_each(shaped, units)
    random_norm = jnp.where(random, sums(size_terms(origin))[0], 0)
    if trees.size(units) <= _FEW:  # a dense model soon learns what they got wrong
        return Scaling(units, origin, None, None)
    order = sums(jax.tree.map(exponent, units))[0] / max(trees.size(units), 1)
    return Scaling(units, origin, random_norm, order)
