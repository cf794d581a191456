"""Proximal operators, for ``minimize(..., prox=...)`` and ``adprox``.

Each function returns ``prox(params, stepsize)``, the minimiser of
``stepsize * penalty(x) + ‖x - params‖² / 2``. The operators are pytrees: their numbers
may be traced, batched and differentiated, and changing them does not recompile.

A strength or a bound is a number, or a tree like the parameters (or a prefix of it)
whose leaves broadcast against theirs. A strength of 0 leaves that part free.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial

from optax_adgd._methods.adprox import Prox
from optax_adgd._numerics import trees
from optax_adgd._numerics.trees import Tree

__all__ = ["box", "constraint", "elastic_net", "group_lasso", "l1", "nuclear_norm"]


def l1(strength: Tree) -> Prox:
    """The penalty ``Σ strength |x|``.

    Example:
        >>> import jax.numpy as jnp, optax_adgd as oa
        >>> prox = oa.prox.l1({"w": 1.0, "b": 0.0})  # the intercept goes free
        >>> result = prox({"w": jnp.array([2.0, 0.5]), "b": jnp.array(0.5)}, 1.0)
        >>> print(result["w"], result["b"])
        [1. 0.] 0.5
    """
    return Partial(_l1, _checked("strength", strength))


def elastic_net(l1: Tree, l2: Tree) -> Prox:
    """The penalty ``Σ l1 |x| + l2 |x|² / 2``."""
    return Partial(_elastic_net, _checked("l1", l1), _checked("l2", l2))


def group_lasso(strength: Tree, *, axis: int | tuple[int, ...] | None = None) -> Prox:
    """The penalty ``Σ strength ‖group‖₂``.

    Each leaf is one group. With ``axis``, norms are taken along that axis of each leaf,
    so ``axis=-1`` makes every row a group. Strengths broadcast against the norms with
    that axis kept, as ``(rows, 1)``.
    """
    return Partial(_GroupLasso(axis), _checked("strength", strength))


def nuclear_norm(strength: Tree) -> Prox:
    """The penalty ``strength`` times the sum of singular values of each matrix.

    A leaf with more than two axes is a stack of matrices. A vector counts as a matrix
    of one row, so give an intercept a strength of 0.
    """
    return Partial(_nuclear_norm, _checked("strength", strength))


def box(lower: Tree = -np.inf, upper: Tree = np.inf) -> Prox:
    """The constraint ``lower <= x <= upper``. ``box(0.0)`` is non-negativity."""
    for bound in jax.tree.leaves((lower, upper)):
        if _is_known(bound) and np.isnan(bound).any():
            raise ValueError("A bound is NaN. Use -inf or inf for a side with no bound.")
    lows, highs = jax.tree.leaves(lower), jax.tree.leaves(upper)
    if trees.structure(lower) == trees.structure(upper):
        pairs = list(zip(lows, highs, strict=True))
    else:
        pairs = [(a, b) for a in lows for b in highs] if 1 in (len(lows), len(highs)) else []
    if any(_is_known(a) and _is_known(b) and np.any(np.greater(a, b)) for a, b in pairs):
        raise ValueError("The box is empty: `lower` exceeds `upper`. Swap or correct them.")
    return Partial(_box, lower, upper)


def constraint(projection: Callable[..., Tree], *args: Any, **kwargs: Any) -> Prox:
    """The constraint that ``projection(params, *args, **kwargs)`` projects onto.

    Example:
        >>> import jax.numpy as jnp, optax, optax_adgd as oa
        >>> simplex = oa.prox.constraint(optax.projections.projection_simplex)
        >>> print(simplex(jnp.array([2.0, 0.0]), 1.0))
        [1. 0.]
    """
    if not callable(projection):
        raise TypeError(
            "`projection` must be a function such as `optax.projections.projection_simplex`, "
            f"got {projection!r}."
        )
    return Partial(_project, Partial(projection), args, kwargs)


def _is_known(leaf: Any) -> bool:
    return not isinstance(leaf, jax.core.Tracer)


def _checked(name: str, strength: Tree) -> Tree:
    for leaf in jax.tree.leaves(strength):
        if _is_known(leaf) and not np.all(np.isfinite(leaf) & np.greater_equal(leaf, 0)):
            raise ValueError(f"`{name}` must be finite and not negative, got {leaf}.")
    return strength


def _spread(numbers: Tree, params: Tree) -> Tree:
    """``numbers`` as a full tree like ``params``, each leaf in its parameter's real dtype."""
    if isinstance(numbers, list | tuple) and jax.tree_util.all_leaves([params]):
        numbers = jnp.asarray(numbers)  # a list of numbers for a single array
    try:
        full = jax.tree.map(lambda n, part: jax.tree.map(lambda _: n, part), numbers, params)
    except ValueError as error:
        raise ValueError(
            f"Strengths and bounds must be a number or match the parameters' structure, "
            f"{jax.tree.structure(params)}, got {jax.tree.structure(numbers)}."
        ) from error
    return jax.tree.map(lambda n, x: jnp.asarray(n, jnp.asarray(x).real.dtype), full, params)


def _thresholds(strength: Tree, params: Tree, stepsize: Any) -> Tree:
    return trees.combine((stepsize, _spread(strength, trees.zeros(params, wide=True))))


def _shrink(x: jax.Array, size: jax.Array, threshold: jax.Array) -> jax.Array:
    """Shortens ``x``, of length ``size``, by ``threshold``, to exactly 0 if that is more."""
    shrunk = x - threshold.astype(x.dtype) * (x / jnp.where(size > 0, size, 1).astype(x.dtype))
    # A free entry keeps its derivative of 1 at 0, and NaN stays NaN.
    return jnp.where((size <= threshold) & (threshold > 0), 0, shrunk)


def _leafwise(function: Callable[..., jax.Array], params: Tree, *others: Tree) -> Tree:
    return jax.tree.map(lambda x, *rest: function(trees.widen(x), *rest), params, *others)


def _l1(strength: Tree, params: Tree, stepsize: Any) -> Tree:
    thresholds = _thresholds(strength, params, stepsize)
    return _leafwise(lambda x, threshold: _shrink(x, jnp.abs(x), threshold), params, thresholds)


def _elastic_net(l1: Tree, l2: Tree, params: Tree, stepsize: Any) -> Tree:
    sparse, ridge = _l1(l1, params, stepsize), _thresholds(l2, params, stepsize)
    return _leafwise(lambda x, r: x / (1 + r).astype(x.dtype), sparse, ridge)


class _GroupLasso:
    """Holds ``axis`` as static data that compares by value, so that jit's cache hits."""

    def __init__(self, axis: int | tuple[int, ...] | None) -> None:
        self.axis = axis

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _GroupLasso) and self.axis == other.axis

    def __hash__(self) -> int:
        return hash(self.axis)

    def __call__(self, strength: Tree, params: Tree, stepsize: Any) -> Tree:
        def leaf(x: jax.Array, threshold: jax.Array) -> jax.Array:
            axis = self.axis if x.ndim else None
            peak = jax.lax.stop_gradient(jnp.abs(x).max(axis, keepdims=True, initial=0))
            squares = (jnp.abs(x) / jnp.where(peak > 0, peak, 1)) ** 2
            size = peak * jnp.sqrt(jnp.where(peak > 0, squares.sum(axis, keepdims=True), 1))
            return _shrink(x, size, threshold)

        return _leafwise(leaf, params, _thresholds(strength, params, stepsize))


def _nuclear_norm(strength: Tree, params: Tree, stepsize: Any) -> Tree:
    def leaf(x: jax.Array, threshold: jax.Array) -> jax.Array:
        left, values, right = jnp.linalg.svd(jnp.atleast_2d(x), full_matrices=False)
        kept = _shrink(values, values, threshold).astype(x.dtype)
        low_rank = jnp.matmul(left * kept[..., None, :], right, precision="highest")
        return jnp.where(threshold == 0, x, low_rank.reshape(x.shape))

    return _leafwise(leaf, params, _thresholds(strength, params, stepsize))


def _box(lower: Tree, upper: Tree, params: Tree, stepsize: Any) -> Tree:
    lower, upper = _spread(lower, params), _spread(upper, params)
    return optax.projections.projection_box(params, lower, upper)


def _is_box(prox: Any) -> bool:
    return isinstance(prox, Partial) and prox.func is _box


def _bounds(prox: Any, params: Tree) -> tuple[Tree, Tree]:
    """The two sides of a box, in the shapes and dtypes of ``params``."""
    lower, upper = (
        jax.tree.map(lambda side, x: side + jnp.zeros_like(x), _spread(sides, params), params)
        for sides in prox.args
    )
    return lower, upper


def _project(
    projection: Callable[..., Tree], args: Any, kwargs: Any, params: Tree, stepsize: Any
) -> Tree:
    return projection(params, *args, **kwargs)
