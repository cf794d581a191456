"""Keeping a limited-memory model from drifting along a symmetry of the loss.

From large random weights, a factorization first shrinks one factor to almost nothing. The
loss then falls most cheaply by inflating the other, which leaves the two so far out of
balance that progress stops. Gradient descent conserves their balance; a model's long steps do
not. Such directions have a curvature of about ``‖g‖ / ‖x‖``. So while parameters that have
shrunk below their start grow again, a multiple of that is added to the curvature learned.
"""

import jax
import jax.numpy as jnp

from optax_adgd._curvature.model import Pair
from optax_adgd._curvature.secant import Secant
from optax_adgd._numerics import trees
from optax_adgd._numerics.reductions import products, size_terms
from optax_adgd._numerics.scalars import together
from optax_adgd._numerics.trees import Tree

# The multiple, for a step that grows ‖x‖ by ``_FAST`` of itself or more. A quarter of it leaves
# the factors less balanced, and the solve half as long again.
_STRENGTH, _FAST = 4000.0, 0.03


def terms(step: Tree, params: Tree) -> list[Tree]:
    """Of the growth of ``‖x‖`` over a step that ends at ``params``, and of ``⟨s, s⟩``."""
    before = size_terms(trees.subtract(params, step))
    return [trees.subtract(size_terms(params), before), products(step, step)]


def damped(pair: Pair, secant: Secant, start_norm: jax.Array, summed: list[jax.Array]) -> Pair:
    """The pair with ``y + μ s`` for ``y``, given the sums of ``terms``."""
    shrunk = (secant.params_norm > 0) & (secant.params_norm < start_norm) & (pair.curvature > 0)
    size = jnp.where(shrunk, jnp.maximum(secant.params_norm, start_norm / 2), 1)
    outwards, squared = (jnp.where(shrunk, number, 0) for number in summed)
    growth = outwards / size
    extra = _STRENGTH * jnp.clip(growth / _FAST, 0, 1) * (secant.grad_norm / size)
    extra, pair = together(
        (
            extra,
            pair._replace(
                change_norm=pair.change_norm + extra * pair.distance,
                curvature=pair.curvature + extra * squared,
            ),
        ),
        size.dtype,
    )
    return pair._replace(change=trees.combine((1, pair.change), (extra, pair.step)))
