"""``squares``: a loss that shows its residuals."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from optax_adgd._methods.base import check_number
from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.reductions import products
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem.robust import KINDS, Robust

_RESIDUALS, _SUM = "optax_adgd.residuals", "optax_adgd.squares"
_KINDS_BY_NAME = {_SUM: None} | {f"{_SUM}.{kind}": kind for kind in KINDS}


def squares(
    residuals: Callable[..., Tree], *, robust: str | None = None, scale: Any = 1.0
) -> Callable[..., jax.Array]:
    """The loss ``Σ |r|²``, from which a solve can also take the residuals' Jacobian.

    It is an ordinary function, and good wherever a loss is. The default solve fits it by
    Gauss-Newton steps, and :func:`uncertainty` gives it the errors of a least-squares fit. Both
    also do so for any function that returns this loss unchanged, such as a ``lambda``, ``jax.jit``
    or ``jax.checkpoint``. Once it is scaled or added to, it is a loss like any other.

    Args:
        residuals: ``residuals(params, *args)`` returns an array, or any pytree of arrays, real
            or complex. To weight a residual, divide it by its standard deviation.
        robust: ``"huber"``, ``"soft_l1"`` or ``"cauchy"``, for data with outliers. The loss is
            then twice the ``cost`` of SciPy's ``least_squares`` with that ``loss``.
        scale: for a robust fit, the size from which a residual begins to count for less, as
            SciPy's ``f_scale``. Take one to two times the scatter of the good points.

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
    if robust is not None and robust not in tuple(KINDS):
        raise ValueError(f"`robust` must be None or one of {list(KINDS)}, got {robust!r}.")
    if np.ndim(scale):
        raise ValueError("`scale` is one number. To give each residual its own, divide by it.")
    check_number("scale", scale, lambda number: number > 0, "positive")
    if robust is None and not (isinstance(scale, int | float) and scale == 1):
        raise ValueError('`scale` is for a robust fit. Add `robust="huber"`, or leave it out.')
    loss = functools.partial(_loss, residuals)  # unlike a closure, it can be pickled
    if robust is not None:
        loss = functools.partial(_robust_loss, residuals, robust, scale)
    vars(loss)["__name__"] = getattr(residuals, "__name__", "squares")
    return loss


def _loss(residuals: Callable[..., Tree], /, *args: Any, **kwargs: Any) -> jax.Array:
    return total(_arrays(residuals(*args, **kwargs)), None)


def _robust_loss(
    residuals: Callable[..., Tree], kind: str, scale: Any, /, *args: Any, **kwargs: Any
) -> jax.Array:
    leaves = _arrays(residuals(*args, **kwargs))
    return total(leaves, Robust(jnp.asarray(scale, trees.scalar_dtype(leaves)), kind))


def _arrays(residuals: Tree) -> list[jax.Array]:
    leaves = jax.tree.leaves(residuals)
    for leaf in leaves:
        if not isinstance(leaf, jax.Array | np.ndarray | np.number | float | complex | int):
            raise TypeError(f"`residuals` must return a pytree of arrays, but it holds {leaf!r}.")
    if not any(jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) for leaf in leaves):
        raise TypeError("`residuals` returned no floating-point array. Is a `return` missing?")
    return [jnp.asarray(leaf) for leaf in leaves]


def total(residuals: list[jax.Array], robust: Robust | None) -> jax.Array:
    """The residuals, then any scale, and their sum get names, which any trace keeps."""
    named = [checkpoint_name(r, _RESIDUALS) for r in residuals]
    if robust is None:
        return checkpoint_name(sum_of(named), _SUM)
    robust = Robust(checkpoint_name(robust.scale, _RESIDUALS), robust.kind)
    terms = robust.terms(flat.ravel(flat.gathered(named)))
    return checkpoint_name(terms.sum(), f"{_SUM}.{robust.kind}")


@jax.jit
def sum_of(residuals: list[jax.Array]) -> jax.Array:
    dtype = trees.scalar_dtype(residuals)
    return functools.reduce(jnp.add, [products(r, r).sum(dtype=dtype) for r in residuals])


def names_the_sum(equation: Any) -> bool:
    return _name(equation) in _KINDS_BY_NAME


def robust_kind(equation: Any) -> str | None:
    """Of one that ``names_the_sum``."""
    return _KINDS_BY_NAME[_name(equation)]


def names_residuals(equation: Any) -> bool:
    return _name(equation) == _RESIDUALS


def _name(equation: Any) -> str:
    return next((value for value in equation.params.values() if isinstance(value, str)), "")


def residuals_in(loss: functools.partial[Any]) -> Any:
    """The caller's function, if ``squares`` made the loss."""
    return loss.args[0] if loss.func in (_loss, _robust_loss) else None
