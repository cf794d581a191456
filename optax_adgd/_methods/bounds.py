"""Lower and upper bounds, as the solvers see them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._numerics.arrays import Array, namespace
from optax_adgd._numerics.reductions import largest
from optax_adgd._numerics.trees import Tree


class Bounds(NamedTuple):
    """Two trees like the parameters, or no bounds at all."""

    lower: Tree = None
    upper: Tree = None

    @property
    def absent(self) -> bool:
        return self.lower is None

    def or_infinite(self, position: Array) -> "Bounds":
        far = namespace(position).full_like(position, jnp.inf)
        return Bounds(-far, far) if self.absent else self

    def clip(self, params: Tree) -> Tree:
        def leaf(x: Array, low: Array, high: Array) -> Array:
            xp = namespace(x)
            return xp.minimum(xp.maximum(x, low), high)

        return params if self.absent else jax.tree.map(leaf, params, *self)

    def inside(self, vector: Tree, params: Tree) -> Tree:
        """``vector``, with 0 for the parameters that are on a bound."""
        if self.absent:
            return vector
        leaf = lambda v, x, low, high: jnp.where((low < x) & (x < high), v, 0)
        return jax.tree.map(leaf, vector, params, self.lower, self.upper)

    def inward(self, params: Tree) -> Tree:
        """1 for a parameter on its lower bound, -1 on its upper one, and otherwise 0."""
        if self.absent:
            return jax.tree.map(jnp.zeros_like, params)
        leaf = lambda x, low, high: jnp.where(x <= low, 1, -(x >= high).astype(x.dtype))
        return jax.tree.map(leaf, params, self.lower, self.upper)

    def open(self, params: Tree, step: Tree) -> Tree:
        """``step``, with 0 where it would push a parameter that is on a bound through it."""
        return self.free_at(params, jax.tree.map(jnp.negative, step))(step)

    def is_crossed(self, params: Tree, step: Tree) -> jax.Array:
        """Whether ``step`` leaves the box."""
        if self.absent:
            return jnp.array(False)
        leaf = lambda x, s, low, high: jnp.any((x + s < low) | (x + s > high))
        return jnp.stack(jax.tree.leaves(jax.tree.map(leaf, params, step, *self))).any()

    def overshoot(self, params: Tree, step: Tree) -> jax.Array:
        """How many times ``step`` covers the way to the first bound that it has yet to reach."""

        def leaf(x: jax.Array, s: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
            room = jnp.where(s < 0, x - low, high - x)
            return jnp.abs(s) / jnp.where(room > 0, room, jnp.inf)

        return largest(jax.tree.map(leaf, params, step, self.lower, self.upper))

    def holds(self, params: Tree, grads: Tree) -> Tree:
        """Whether each parameter is fixed, or the gradient presses it against its bound."""
        if self.absent:
            return jax.tree.map(lambda x: namespace(x).zeros(x.shape, bool), params)

        def leaf(x: Array, g: Array, low: Array, high: Array) -> Array:
            return ((x <= low) & (g > 0)) | ((x >= high) & (g < 0)) | (low == high)

        return jax.tree.map(leaf, params, grads, *self)

    def free_at(self, params: Tree, grads: Tree) -> Callable[[Tree], Tree]:
        """Zeroes a vector where a bound ``holds`` the parameter."""
        if self.absent:
            return lambda vector: vector
        leaf = lambda v, is_held: namespace(v).where(is_held, 0, v)
        return lambda vector: jax.tree.map(leaf, vector, self.holds(params, grads))
