"""``squares``: a loss that shows its residuals."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from optax_adgd._numerics import trees
from optax_adgd._numerics.reductions import products
from optax_adgd._numerics.trees import Tree

_RESIDUALS, _SUM = "optax_adgd.residuals", "optax_adgd.squares"


def squares(residuals: Callable[..., Tree]) -> Callable[..., jax.Array]:
    """The loss ``Σ |r|²``, from which a solve can also take the residuals' Jacobian.

    It is an ordinary function, and good wherever a loss is. The default solve fits it by
    Gauss-Newton steps, and :func:`uncertainty` gives it the errors of a least-squares fit. Both
    also do so for any function that returns this loss unchanged, such as a ``lambda``, ``jax.jit``
    or ``jax.checkpoint``. Once it is scaled or added to, it is a loss like any other.

    Args:
        residuals: ``residuals(params, *args)`` returns an array, or any pytree of arrays, real
            or complex. To weight a residual, divide it by its standard deviation.

    Example:
        >>> import jax.numpy as jnp, optax_adgd as oa
        >>> loss = oa.squares(lambda p, t, y: p[0] * jnp.exp(-t / p[1]) - y)
        >>> t = jnp.linspace(0, 10, 20)
        >>> sol = oa.minimize(loss, jnp.ones(2), (t, 5 * jnp.exp(-t / 3)))
        >>> print(sol.success, *(f"{p:.3f}" for p in sol.params))
        True 5.000 3.000
    """
    if not callable(residuals):
        raise TypeError(
            "`squares` takes the function that computes the residuals, not their values: "
            f"`squares(lambda params, x, y: model(params, x) - y)`. Got {type(residuals).__name__}."
        )
    loss = functools.partial(_loss, residuals)  # unlike a closure, it can be pickled
    vars(loss)["__name__"] = getattr(residuals, "__name__", "squares")
    return loss


def _loss(residuals: Callable[..., Tree], /, *args: Any, **kwargs: Any) -> jax.Array:
    leaves = jax.tree.leaves(residuals(*args, **kwargs))
    for leaf in leaves:
        if not isinstance(leaf, jax.Array | np.ndarray | np.number | float | complex | int):
            raise TypeError(f"`residuals` must return a pytree of arrays, but it holds {leaf!r}.")
    if not any(jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) for leaf in leaves):
        raise TypeError("`residuals` returned no floating-point array. Is a `return` missing?")
    return sum_of_squares([jnp.asarray(leaf) for leaf in leaves])


def sum_of_squares(residuals: list[jax.Array]) -> jax.Array:
    """Both the residuals and their sum get a name, which any trace keeps."""
    return checkpoint_name(_sum([checkpoint_name(r, _RESIDUALS) for r in residuals]), _SUM)


@jax.jit
def _sum(residuals: list[jax.Array]) -> jax.Array:
    dtype = trees.scalar_dtype(residuals)
    return functools.reduce(jnp.add, [products(r, r).sum(dtype=dtype) for r in residuals])


def names_the_sum(equation: Any) -> bool:
    return _has_name(equation, _SUM)


def names_residuals(equation: Any) -> bool:
    return _has_name(equation, _RESIDUALS)


def _has_name(equation: Any, name: str) -> bool:
    return any(isinstance(value, str) and value == name for value in equation.params.values())


def residuals_in(loss: functools.partial[Any]) -> Any:
    """The caller's function, if ``squares`` made the loss."""
    return loss.args[0] if loss.func is _loss else None
