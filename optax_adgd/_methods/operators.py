"""Calling a proximal operator."""

from collections.abc import Callable

import jax

from optax_adgd._numerics import trees
from optax_adgd._numerics.trees import Tree
from optax_adgd._staging.closures import hoist, is_reverse_only

Prox = Callable[[Tree, jax.Array], Tree]


def derivative(prox: Prox, point: Tree, lam: jax.Array, direction: Tree) -> Tree:
    operator, captured = hoist(lambda point: prox(point, lam), point)
    if is_reverse_only(operator.jaxpr):
        raise TypeError("The prox has no forward derivative.")
    return jax.jvp(lambda point: operator(captured, point), (point,), (direction,))[1]


def apply_prox(prox: Prox, point: Tree, lam: jax.Array, like: Tree) -> tuple[Tree, Tree]:
    """The prox at ``point`` in the dtypes of ``like``, and the subgradient it certifies."""
    result = prox(point, lam)
    if trees.layout(result) != trees.layout(point):
        raise ValueError(
            "`prox(params, stepsize)` must return the structure and shapes of `params`, "
            f"{trees.layout(point)}, but returned {trees.layout(result)}."
        )
    subgradient = trees.combine((1 / lam, trees.subtract(point, result)))
    return trees.cast_like(result, like), subgradient
