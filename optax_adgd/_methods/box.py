"""The operator behind ``prox.box``."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from optax_adgd._methods.spreading import spread
from optax_adgd._numerics.trees import Tree

EMPTY = "The box is empty: `lower` exceeds `upper`. Swap or correct them."


def project(lower: Tree, upper: Tree, params: Tree, stepsize: Any) -> Tree:
    """NaN where the box is empty, so that no solve in it can succeed."""
    leaf = lambda x, low, high: jnp.where(low > high, jnp.nan, jnp.clip(x, low, high))
    params = jax.tree.map(jnp.asarray, params)
    return jax.tree.map(leaf, params, *_sides((lower, upper), params))


def is_box(prox: Any) -> bool:
    return isinstance(prox, Partial) and prox.func is project


def sides(prox: Any, params: Tree, xp: Any = jnp) -> tuple[Tree, Tree]:
    """The two sides of a box, in the shapes and dtypes of ``params``."""

    def full(side: Any, x: Any) -> Any:
        return np.broadcast_to(side, x.shape) if xp is np else side + jnp.zeros_like(x)

    lower, upper = (jax.tree.map(full, side, params) for side in _sides(prox.args, params, xp))
    return lower, upper


def on_bound(prox: Any, params: Tree) -> Tree:
    return jax.tree.map(lambda x, low, high: (x <= low) | (x >= high), params, *sides(prox, params))


def is_empty(prox: Any, params: Tree) -> bool:
    """Its sides must be at hand."""
    lower, upper = map(jax.tree.leaves, _sides(prox.args, params, np))
    return any(np.any(low > high) for low, high in zip(lower, upper, strict=True))


def _sides(given: tuple[Tree, ...], params: Tree, xp: Any = jnp) -> tuple[Tree, Tree]:
    def fitting(side: jax.Array, x: Any) -> jax.Array:
        lengths = zip(side.shape[::-1], x.shape[::-1], strict=False)
        if side.ndim > len(x.shape) or any(own not in (1, full) for own, full in lengths):
            raise ValueError(
                f"A bound of shape {side.shape} does not fit a parameter of shape {x.shape}. For "
                "SciPy's list of `(lower, upper)` pairs, pass `box(*zip(*pairs))`. For a bound for "
                "each problem of a batch, give `in_axes` a third entry."
            )
        return side

    low, high = (jax.tree.map(fitting, spread(side, params, xp), params) for side in given)
    return low, high
