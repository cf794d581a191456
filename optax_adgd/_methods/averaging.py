"""The averaged iterate of Theorem 1, kept as a running mean."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature.stepsize import AdGDState, Secant
from optax_adgd._numerics import trees
from optax_adgd._numerics.scalars import representable
from optax_adgd._numerics.trees import Tree
from optax_adgd._rules import Scalar


class AveragedState(NamedTuple):
    """AdGD's state and the averaged iterate. Its layout is a checkpoint format."""

    inner: AdGDState
    average: Tree  # x̂, in at least float32
    weight: jax.Array  # S, or 0 while the average has not begun


def init(inner: AdGDState, params: Tree) -> AveragedState:
    copy = jax.tree.map(lambda leaf: jnp.array(leaf, trees.wide_dtype(leaf)), params)
    return AveragedState(inner, copy, trees.replicated(params, 0))


def update(
    state: AveragedState, new: AdGDState, point: Tree, secant: Secant, beta: Scalar, skip: int
) -> AveragedState:
    """``S_k x̂_k = S_{k-1} x̂_{k-1} + λ_k x_k + β λ_k θ_k (x_k - x_{k-1})``.

    The average begins after ``skip`` points, and again after a retreat, which
    changes a stepsize that it has already used.
    """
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
