"""The state that every full-batch method keeps: the last point, λ and θ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature import noise
from optax_adgd._curvature.method_info import MethodInfo
from optax_adgd._curvature.safeguards import Past
from optax_adgd._curvature.secant import Point, Secant
from optax_adgd._numerics import trees
from optax_adgd._numerics.scalars import representable
from optax_adgd._numerics.trees import Tree

_MOST_POINTS = 2**30  # the count stops short of overflow


class AdGDState(NamedTuple):
    """State of Adaptive Gradient Descent. Its layout is a checkpoint format."""

    prev_params: Tree  # the last point whose gradient was finite
    prev_grads: Tree
    stepsize: jax.Array  # λ
    theta: jax.Array  # θ
    points: jax.Array  # distinct finite points seen so far
    noisy_steps: jax.Array  # see ``noise.Noise``

    @property
    def last(self) -> Point:
        return Point(self.prev_params, None, self.prev_grads)

    @property
    def past(self) -> Past:
        return Past(representable(self.stepsize), self.theta, self.points)

    def adgd_standing(self) -> MethodInfo:
        return MethodInfo(self.stepsize, self.noisy_steps)


def init(params: Tree) -> AdGDState:
    return AdGDState(
        prev_params=trees.zeros(params),
        prev_grads=trees.zeros(params),
        stepsize=trees.replicated(params, 0),
        theta=trees.replicated(params, 1),
        points=trees.replicated(params, 0, jnp.int32),
        noisy_steps=trees.replicated(params, 0, jnp.int32),
    )


def record(
    state: AdGDState,
    point: Point,
    secant: Secant,
    accepted: jax.Array,
    fades: jax.Array | bool = True,
) -> AdGDState:
    """Moves on to ``point`` if it was ``accepted``. The next step starts from ``prev_params``.

    A non-finite start has nothing to retreat to, so it is kept and shows in the update.
    Evidence of noise ``fades`` on a step that adds none.
    """
    starts = state.points == 0
    is_new = secant.moved | (secant.finite & starts)
    # A step that underflowed to 0 may still have moved x, but then it barely changed the gradient.
    visible = secant.grad_change > float(jnp.finfo(state.stepsize.dtype).tiny) ** 0.5
    noisy = ~starts & secant.changed_in_place & visible
    return state._replace(
        prev_params=trees.where(accepted | starts, point.params, state.prev_params),
        prev_grads=trees.where(accepted | starts, point.grads, state.prev_grads),
        points=jnp.minimum(state.points + is_new.astype(state.points.dtype), _MOST_POINTS),
        noisy_steps=noise.unpack(state.noisy_steps).after_step(noisy, fades).packed,
    )


def retreat(state: AdGDState, params: Tree) -> Tree:
    """The way back to the last accepted point: exactly 0 unless ``params`` were rejected."""
    return trees.subtract(state.prev_params, params)
