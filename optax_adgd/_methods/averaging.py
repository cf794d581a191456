"""The averaged iterate of Theorem 1, kept as a running mean."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature.safeguards import Safeguards
from optax_adgd._curvature.secant import Secant
from optax_adgd._curvature.stepsize import AdGDState
from optax_adgd._methods import fallback
from optax_adgd._numerics import trees
from optax_adgd._numerics.scalars import cast, representable
from optax_adgd._numerics.trees import Tree


class AveragedState(NamedTuple):
    """AdGD's state and the averaged iterate. Its layout is a checkpoint format."""

    inner: AdGDState
    average: Tree  # x̂, in at least float32
    weight: jax.Array  # S, or 0 while the average has not begun


def init(inner: AdGDState, params: Tree) -> AveragedState:
    copy = jax.tree.map(lambda leaf: jnp.array(leaf, trees.wide_dtype(leaf)), params)
    return AveragedState(inner, copy, trees.replicated(params, 0))


def update(
    state: AveragedState, new: AdGDState, params: Tree, secant: Secant, guards: Safeguards
) -> AveragedState:
    """``S_k x̂_k = S_{k-1} x̂_{k-1} + λ_k x_k + β λ_k θ_k (x_k - x_{k-1})``.

    The average begins again after a retreat, which changes a stepsize that it has already used.
    On noisy gradients β = 0, which makes it a plain weighted mean.
    """
    noisy = fallback.is_active(new)
    point = trees.where(noisy, params, new.prev_params)
    beta = cast(jnp.where(noisy, 0, 1 / guards.rule.offset), new.theta)
    # The tiny probe step is left out: it would give x¹ almost all the weight.
    skip = 2 if guards.init_stepsize is None else 1
    begins = state.weight == 0
    lead = beta * new.theta
    weight = representable(state.weight + new.stepsize * jnp.where(begins, 1 + lead, 1))
    share = new.stepsize / weight
    running = trees.combine(
        (1, state.average),
        (share, trees.subtract(point, state.average)),
        (share * lead, trees.subtract(point, state.inner.prev_params)),
    )
    average = trees.where(begins, point, running)
    return AveragedState(new, average, jnp.where(secant.finite & (new.points > skip), weight, 0))
