"""What a measurement of the Hessian tells the check, whether it was dense or by Krylov's method."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature.decrease import VALUE_ULPS
from optax_adgd._numerics import trees
from optax_adgd._numerics.branches import when
from optax_adgd._numerics.reductions import largest
from optax_adgd._numerics.trees import Tree
from optax_adgd._second_order.accuracy import WEAK, Rounding
from optax_adgd._second_order.local import Local

VISIBLE = 0.01  # the least relative length of a flat direction; a shorter one is rounding
SLIGHT = 0.02  # of the loss; while a step can gain more, a search along a line is wasted
_MOVED = 0.1  # relative to a parameter; an unused one may drift less than that from its start


class Curvature(NamedTuple):
    rounding: Rounding
    step: Tree  # Newton's
    gain: jax.Array  # the decrease of the loss that it promises
    bounds_gain: jax.Array  # whether most of that is along directions that are not flat
    diagonal: Tree  # each entry's curvature, times its squared size
    radial: jax.Array  # xᵀ H x
    overlooked: Tree  # a relative move of each entry that the step may have missed
    definite: jax.Array  # whether no curvature was negative
    negative: Tree  # otherwise, a direction along which the curvature is -1
    lost_influence: jax.Array  # see ``has_lost_influence``
    flat: Tree  # the part of ``displacement`` along which there is next to no curvature
    wants_far_move: Tree  # the entries whose gradient is large beside their curvature
    products: jax.Array  # with the Hessian, that it took
    factor: jax.Array | None = None  # Z, of a dense model Z Zᵀ of the inverse Hessian
    heading: jax.Array | None = None  # u, with Z u the step
    is_whole: Any = True  # or else the measurement ran out of evaluations

    @property
    def cancels(self) -> jax.Array:
        """Whether the parameters' sizes cancel in the loss."""
        return jnp.abs(self.radial) < VALUE_ULPS * self.rounding.eps * self.rounding.energy


def has_lost_influence(local: Local, scaled_diagonal: Tree, rounding: Rounding) -> jax.Array:
    """Whether a parameter that the solve has moved no longer affects the loss."""
    travel, limit = trees.subtract(local.here.params, local.origin), WEAK * rounding.of_value
    unfelt = lambda share, k: jnp.any((k <= limit.astype(k.dtype)) & (share > _MOVED))
    found = jax.tree.leaves(jax.tree.map(unfelt, local.relative(travel), scaled_diagonal))
    return functools.reduce(jnp.logical_or, found)


def displacement(local: Local, lost_influence: jax.Array) -> Tree:
    """``x - x0``; but ``x`` for an entry near its start, unless any has ``lost_influence``."""
    leaf = lambda x, x0: jnp.where(lost_influence | (2 * jnp.abs(x - x0) > jnp.abs(x)), x - x0, x)
    return local.project(jax.tree.map(leaf, local.here.params, local.origin))


def flat_if_gradient_cancels(
    local: Local, curvature: Curvature, can_look: jax.Array
) -> tuple[Curvature, jax.Array]:
    """One long step down a tail can end where every term of the gradient cancels exactly.

    Unlike at a minimum, it then cancels twice as far out too, and the displacement counts as flat.
    Also says whether that took an evaluation.
    """
    cancels = lambda grads: largest(trees.absolute(grads)) == 0
    way, looks = displacement(local, curvature.lost_influence), cancels(local.here.grads) & can_look
    look = lambda step: trees.cast_like(local.sample(step).grads, step)
    grads = when(looks, look, trees.where(looks, way, local.here.grads))
    return curvature._replace(flat=trees.where(cancels(grads), way, curvature.flat)), looks


def weak_entries(
    scaled_diagonal: Tree, way: Tree, local: Local, rounding: Rounding, or_nearest: Any
) -> Tree:
    """The entries whose share of the displacement ``way`` hardly changes the loss.

    ``scaled_diagonal`` is each entry's curvature times its squared size. Where terms cancel in the
    loss, it can be all rounding and yet well above the estimate of that. So ``or_nearest`` also
    selects the entry with the least effect, if that is slight.
    """

    def effect(k: jax.Array, share: jax.Array) -> jax.Array:
        return jnp.where(share > VISIBLE, k * share**2, jnp.inf)

    effects = jax.tree.map(effect, scaled_diagonal, local.relative(way))
    least = functools.reduce(
        jnp.minimum, [leaf.min(initial=jnp.inf) for leaf in jax.tree.leaves(effects)]
    )
    suspect = jnp.minimum(least, SLIGHT * rounding.value)
    limit = jnp.maximum(WEAK * rounding.of_value, jnp.where(or_nearest, suspect, 0))
    return jax.tree.map(lambda leaf: leaf <= limit.astype(leaf.dtype), effects)
