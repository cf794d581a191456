"""What ``adgd`` does once it knows that its gradients are noisy. This is not the paper's.

It is Ivgi, Hinder and Carmon's Distance over Gradients, from the point ``x₀`` where it took over::

    λ_k = r_k / √Σ ‖g_i‖²,    r_k = max ‖x_i - x₀‖

It lives in AdGD's state: ``prev_params`` is x₀ and ``theta`` is r. The two norms that AdGD takes
anyway become ``‖x - x₀‖`` and ``‖g‖``.

The noise may be mere rounding, at an optimum. So r starts at the collapsed step's length and
warms up to DoG's usual first value, unless the gradient shows that even less leads uphill.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature import noise, stepsize
from optax_adgd._curvature.noise import CERTAIN, LISTENING, SETTLED, WARMING_UP, Noise
from optax_adgd._curvature.secant import Needs, Secant
from optax_adgd._curvature.stepsize import AdGDState
from optax_adgd._numerics import trees
from optax_adgd._numerics.scalars import representable, together
from optax_adgd._numerics.trees import Tree

_FIRST_REACH = 1e-4  # of 1 + ‖x‖
_WARM_UP = 2.0  # the growth of r in a step
_RESPONSE = 8.0  # a gradient this many times the first is not noise


class _DoG(NamedTuple):
    reach: jax.Array  # r
    root: jax.Array  # √Σ ‖g‖²
    phase: jax.Array


def is_active(state: AdGDState) -> jax.Array:
    return noise.unpack(state.noisy_steps).phase != LISTENING


def needs(state: AdGDState) -> Needs:
    """What the next step of ``adgd`` has to measure."""
    known = noise.unpack(state.noisy_steps)
    sizes = jnp.where(known.phase == LISTENING, known.fell_far, known.phase == WARMING_UP)
    return Needs(sizes | (state.points <= 1), whole_gradient=is_active(state))


def if_noisy(
    old: AdGDState, new: AdGDState, secant: Secant, params: Tree
) -> tuple[AdGDState, jax.Array, Tree]:
    """The state, the stepsize to take now, and the retreat: the paper's, unless there is noise."""
    active = is_active(old)
    known, pauses = _listen(old, new, secant)
    begins = ~active & secant.finite & (known.evidence >= CERTAIN)
    dog = trees.where(begins, _begin(old, secant), _advance(old, secant))

    falls_back = active | begins
    lam = jnp.where(falls_back, representable(dog.reach / dog.root), new.stepsize)
    theta = jnp.where(falls_back, dog.reach, new.theta)
    taken = jnp.where(jnp.where(falls_back, ~secant.finite, pauses), 0, lam)
    moves_on = ~active & (secant.finite | (old.points == 0))
    lam, theta, known, moves_on, may_retreat, taken = together(
        (lam, theta, known._replace(phase=dog.phase), moves_on, ~active, taken), lam.dtype
    )
    anchor = trees.where(moves_on, params, old.prev_params)
    new = new._replace(prev_params=anchor, stepsize=lam, theta=theta, noisy_steps=known.packed)
    retreat = stepsize.retreat(new, params)
    return new, taken, trees.where(may_retreat, retreat, trees.zeros(retreat))


def _listen(old: AdGDState, new: AdGDState, secant: Secant) -> tuple[Noise, jax.Array]:
    """Follows the fall of λ, and says whether to pause so that the next gradient tells."""
    before, known = noise.unpack(old.noisy_steps), noise.unpack(new.noisy_steps)
    refuted = secant.finite & ~secant.moved & (secant.grad_change == 0)
    ratio = jnp.where(secant.finite & (old.points > 1), new.stepsize / old.past.stepsize, 1)
    known = known.after_change(ratio, refuted)
    rounding = trees.epsilon(old.prev_params) * secant.params_norm
    negligible = secant.finite & (new.stepsize * secant.grad_norm <= rounding)
    return known, before.fell_far & known.fell_far & negligible


def _begin(old: AdGDState, secant: Secant) -> _DoG:
    """With the collapsed step's length."""
    root = representable(jnp.maximum(secant.grad_change, secant.grad_norm))
    return _DoG(representable(old.stepsize * root), root, jnp.int32(WARMING_UP))


def _advance(old: AdGDState, secant: Secant) -> _DoG:
    """After a gradient of norm ``secant.grad_change``."""
    root, size = old.theta / old.past.stepsize, secant.grad_change
    phase, target = noise.unpack(old.noisy_steps).phase, _FIRST_REACH * (1 + secant.params_norm)
    warms = (phase == WARMING_UP) & (size <= _RESPONSE * root) & (_WARM_UP * old.theta < target)
    reach = jnp.where(warms, _WARM_UP * old.theta, jnp.maximum(old.theta, secant.distance))
    root = jnp.where(warms, root, jnp.hypot(root, size))
    ends = (phase == WARMING_UP) & ~warms & secant.finite
    reach = jnp.where(secant.finite, reach, old.theta)
    return _DoG(reach, representable(root), jnp.where(ends, SETTLED, phase))
