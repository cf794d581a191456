"""The operator behind ``prox.box``."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from optax_adgd._methods.spreading import spread
from optax_adgd._numerics.arrays import Array
from optax_adgd._numerics.trees import Tree
from optax_adgd._staging import advice

EMPTY = "The box is empty: `lower` exceeds `upper`. Swap or correct them."
FIXED = np.int8(2)  # among ``contacts``


def written_sides(lower: Any, upper: Any) -> tuple[Any, Any]:
    """The arguments of ``box`` as two sides. Refuses what is no bound, and warns of a slip."""
    has_upper = not (isinstance(upper, float) and upper == np.inf)
    if hasattr(lower, "lb") and hasattr(lower, "ub"):
        if hasattr(lower, "fun") or not _is_identity(getattr(lower, "A", np.eye(1))):
            raise TypeError(
                f"A {type(lower).__name__} bounds a function of the parameters, and `box` bounds "
                "the parameters themselves. Write `box(lower, upper)` for those, and pass "
                "this as `constraints=`."
            )
        if has_upper and upper is not None:
            raise TypeError("A `Bounds` holds both sides. Write `box(bounds)` with no `upper`.")
        return np.squeeze(lower.lb), np.squeeze(lower.ub)
    for name, side in [("lower", lower), ("upper", upper)]:
        leaves = jax.tree.leaves(side)  # a tree made from a model also holds functions
        odd = [x for x in leaves if not (_is_real(x) or (callable(x) and len(leaves) > 1))]
        if odd:
            raise TypeError(
                f"`{name}` holds {odd[0]!r}, which is no bound. Write `box(lower, upper)`, each a "
                "real number, a list, an array or a tree of those, with None for no bound."
            )
    nodes = jax.tree.leaves(lower, is_leaf=lambda node: type(node) is list or _is_interval(node))
    if not has_upper and any(map(_is_interval, nodes)):
        advice.warn(
            "`box` takes this pair for two lower bounds. If it is `(lower, upper)`, as in SciPy's "
            "`curve_fit`, write `box(*pair)`. If they are lower bounds, add `upper=None`."
        )
    return lower, upper


def _is_identity(matrix: Any) -> bool:
    dense = matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)
    return np.array_equal(dense, np.eye(len(dense)))


def _is_real(leaf: Any) -> bool:
    is_array = isinstance(leaf, int | float | jax.Array) or hasattr(leaf, "__array__")
    return is_array and getattr(getattr(leaf, "dtype", None), "kind", "f") != "c"


def _is_interval(node: Any) -> bool:
    is_pair = type(node) is tuple and len(node) == 2
    is_number = lambda end: isinstance(end, int | float | np.number) and np.isfinite(end)
    return is_pair and all(map(is_number, node)) and bool(node[0] < node[1])


def project(lower: Tree, upper: Tree, params: Tree, stepsize: Any) -> Tree:
    """NaN where the box is empty, so that no solve in it can succeed."""

    def leaf(x: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
        # Between equal bounds, `clip` would leave `x` a share of the derivative.
        clipped = jnp.where((low == high) & (x == high), high, jnp.clip(x, low, high))
        return jnp.where(low > high, jnp.nan, clipped)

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


def contacts(x: Array, lower: Array, upper: Array) -> Array:
    """1 on a bound, 2 where equal bounds fix the entry, and otherwise 0."""
    return (x <= lower).astype(np.int8) + (x >= upper).astype(np.int8)


def is_empty(prox: Any, params: Tree) -> bool:
    """Its sides must be at hand."""
    lower, upper = map(jax.tree.leaves, _sides(prox.args, params, np))
    return any(np.any(low > high) for low, high in zip(lower, upper, strict=True))


def fits(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    """Whether an array of this ``shape`` can be broadcast to the ``whole``."""
    lengths = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(own in (1, full) for own, full in lengths)


def _sides(given: tuple[Tree, ...], params: Tree, xp: Any = jnp) -> tuple[Tree, Tree]:
    def fitting(side: jax.Array, x: Any) -> jax.Array:
        if not fits(side.shape, x.shape):
            raise ValueError(
                f"A bound of shape {side.shape} does not fit a parameter of shape {x.shape}. For "
                "SciPy's list of `(lower, upper)` pairs, pass `box(*zip(*pairs))`, and for one "
                "such pair `box(*pair)`. For a bound for each problem of a batch, give `in_axes` "
                "a third entry."
            )
        return side

    low, high = spread(given[0], params, xp, -np.inf), spread(given[1], params, xp, np.inf)
    return jax.tree.map(fitting, low, params), jax.tree.map(fitting, high, params)
