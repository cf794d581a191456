"""Second derivatives of a loss that may have no more than a first, in reverse mode."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import largest
from optax_adgd._numerics.scalars import representable
from optax_adgd._numerics.trees import Tree

Loss = Callable[[Any, Tree], jax.Array]  # of its data and the parameters
_DATA, _PARAMS = range(2)
_NEGLIGIBLE = 0.25  # the power of ε below which a parameter vanishes beside the largest


def of(
    loss: Loss, data: Any, x: Tree
) -> tuple[Tree, Callable[[Tree], Tree], Callable[[Tree], Any]]:
    """The gradient ``g`` at ``x``, and the gradients of ``⟨g, v⟩`` in ``x`` and in the data."""
    try:
        jax.eval_shape(lambda: _in_reverse(loss, (_DATA, _PARAMS), data, x, x))
        method = _in_reverse
    except Exception:  # JAX and the libraries built on it refuse in many ways
        method = _by_differences
    hessian = lambda v: method(loss, _PARAMS, data, x, v)
    return jax.grad(loss, _PARAMS)(data, x), hessian, lambda v: method(loss, _DATA, data, x, v)


def _in_reverse(loss: Loss, argnums: Any, data: Any, x: Tree, v: Tree) -> Any:
    return jax.grad(lambda *args: optax.tree.vdot(jax.grad(loss, _PARAMS)(*args), v), argnums)(
        data, x
    )


def _by_differences(loss: Loss, argnums: Any, data: Any, x: Tree, v: Tree) -> Any:
    """Central differences, over a step that changes no parameter by more than ∛ε of its size."""
    sizes = trees.absolute(x)
    # A parameter that vanishes beside the others may be a rounded 0, and has no size of its own.
    least = jnp.where(largest(sizes) > 0, trees.epsilon(x) ** _NEGLIGIBLE * largest(sizes), 1)
    sizes = jax.tree.map(lambda size: jnp.maximum(size, least), sizes)
    reach = largest(trees.divide_each(trees.absolute(v), sizes))
    step = trees.epsilon(x) ** (1 / 3) / representable(jnp.where(reach > 0, reach, 1))
    gradient = lambda h: jax.grad(loss, argnums)(data, trees.combine((1, x), (h, v)))
    return jax.tree.map(
        lambda g: (g[0] - g[1]) / (2 * step).astype(g.dtype),
        jax.lax.map(gradient, jnp.stack([step, -step])),
    )
