"""Parameters whose last digit shows in the loss, as that of a Julian date does in float32."""

import jax
import jax.numpy as jnp

from optax_adgd._numerics import trees
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem.units import FAR
from optax_adgd._second_order.accuracy import first_order_tolerance
from optax_adgd._second_order.curvature import SLIGHT, Curvature
from optax_adgd._second_order.local import Local


def moves_alone(local: Local, curvature: Curvature) -> jax.Array:
    """Whether Newton's step in one parameter gains. No rounding of another excuses that."""
    rounding, tolerance = curvature.rounding, first_order_tolerance(local.eps)
    # Rounding in the loss's own arithmetic may leave any parameter a little to gain.
    unseen = rounding.slight + jnp.minimum(rounding.of_params, tolerance * rounding.value)

    def moves(g: jax.Array, size: jax.Array, k: jax.Array) -> jax.Array:
        gains = jnp.sqrt(2 * unseen).astype(k.dtype) * jnp.sqrt(k)  # the slope from which it does
        return jnp.abs(g) * size > jnp.maximum(tolerance * k, gains)

    return _any(jax.tree.map(moves, local.here.grads, local.sizes, curvature.diagonal))


def _any(flags: Tree) -> jax.Array:
    return jnp.stack([leaf.any() for leaf in jax.tree.leaves(flags)]).any()


def shows(curvature: Curvature) -> jax.Array:
    """Whether the rounding of the parameters costs more than a solve may leave."""
    rounding = curvature.rounding
    return rounding.of_params > rounding.slight + 2 * rounding.floor


def has_run_far(local: Local, curvature: Curvature) -> jax.Array:
    """Whether parameters whose terms cancel have grown until their rounding is much of the loss.

    Along a flat direction, only their rounding may then have ended the descent.
    """
    grown = jax.tree.map(lambda x, x0: x > FAR * x0, local.sizes, trees.sizes(local.origin))
    rounding = curvature.rounding
    return curvature.cancels & _any(grown) & (rounding.of_params > SLIGHT * rounding.value)


def shares(local: Local, curvature: Curvature) -> Tree:
    """Each parameter's share of what their rounding costs."""
    per_energy = 1 / curvature.rounding.energy
    share = lambda k, x: k * per_energy.astype(k.dtype) * jnp.minimum(jnp.abs(x), 1) ** 2
    return jax.tree.map(share, curvature.diagonal, local.here.params)
