"""What ``adgd`` does once it knows that its gradients are noisy. This is not the paper's.

It is Ivgi, Hinder and Carmon's Distance over Gradients, from the point ``x₀`` where it took over::

    λ_k = r_k / √Σ ‖g_i‖²,    r_k = max ‖x_i - x₀‖

It lives in AdGD's state: ``prev_params`` is x₀ and ``theta`` is r. The two norms that AdGD takes
anyway become ``‖x - x₀‖`` and ``‖g‖``.

The noise may be mere rounding, at an optimum. So r starts at the collapsed step's length and
warms up to DoG's usual first value, unless the gradient shows that even less leads uphill.
"""

import jax
import jax.numpy as jnp

from optax_adgd._curvature import noise
from optax_adgd._curvature.noise import CERTAIN, LISTENING, SETTLED, WARMING_UP
from optax_adgd._curvature.stepsize import AdGDState, Secant
from optax_adgd._numerics import trees
from optax_adgd._numerics.scalars import representable, together
from optax_adgd._numerics.trees import Tree

_FIRST_REACH = 1e-4  # of 1 + ‖x‖
_WARM_UP = 2.0  # the growth of r in a step
_RESPONSE = 8.0  # a gradient this many times the first is not noise


def needs_sizes(state: AdGDState) -> jax.Array:
    """Whether the next step will read ``‖x‖`` and ``‖g‖``."""
    known = noise.unpack(state.noisy_steps)
    return jnp.where(known.phase == LISTENING, known.fell_far, known.phase == WARMING_UP)


def guard(old: AdGDState, new: AdGDState, secant: Secant, params: Tree) -> tuple[AdGDState, Tree]:
    """The paper's ``new`` state and its step; or else a pause, or the fallback's."""
    before, known = noise.unpack(old.noisy_steps), noise.unpack(new.noisy_steps)
    eps, active = trees.epsilon(old.prev_params), before.phase != LISTENING
    refuted = secant.finite & ~secant.moved & (secant.grad_change == 0)
    ratio = jnp.where(old.points > 1, new.stepsize / representable(old.stepsize), 1)
    known = known.after_change(jnp.where(secant.finite, ratio, 1), refuted)
    negligible = secant.finite & (new.stepsize * secant.grad_norm <= eps * secant.params_norm)
    pauses = before.fell_far & known.fell_far & negligible
    begins = ~active & secant.finite & (known.evidence >= CERTAIN)

    reach, root, phase = _advance(old, secant, before.phase)
    first_root = representable(jnp.maximum(secant.grad_change, secant.grad_norm))
    first_reach = representable(old.stepsize * first_root)
    reach, root = jnp.where(begins, first_reach, reach), jnp.where(begins, first_root, root)
    falls_back = active | begins
    known = known._replace(phase=jnp.where(begins, WARMING_UP, phase))
    lam = jnp.where(falls_back, representable(reach / root), new.stepsize)
    theta = jnp.where(falls_back, reach, new.theta)
    rests = jnp.where(falls_back, ~secant.finite, pauses)
    moves_on = ~active & (secant.finite | (old.points == 0))
    lam, theta, known, moves_on, may_retreat, rate = together(
        (lam, theta, known, moves_on, ~active, jnp.where(rests, 0, lam)), lam.dtype
    )
    anchor = trees.where(moves_on, params, old.prev_params)
    new = new._replace(prev_params=anchor, stepsize=lam, theta=theta, noisy_steps=known.packed)
    # From the new state alone, or XLA would copy the old one.
    retreat = trees.subtract(anchor, params)
    retreat = trees.where(may_retreat, retreat, trees.zeros(retreat))
    return new, trees.combine((1, retreat), (-rate, new.prev_grads))


def _advance(old: AdGDState, secant: Secant, phase: jax.Array) -> tuple[jax.Array, ...]:
    """``r``, ``√Σ ‖g‖²`` and the phase, after a gradient of norm ``secant.grad_change``."""
    root, size = old.theta / representable(old.stepsize), secant.grad_change
    target = _FIRST_REACH * (1 + secant.params_norm)
    warms = (phase == WARMING_UP) & (size <= _RESPONSE * root) & (_WARM_UP * old.theta < target)
    reach = jnp.where(warms, _WARM_UP * old.theta, jnp.maximum(old.theta, secant.distance))
    root = jnp.where(warms, root, jnp.hypot(root, size))
    ends = (phase == WARMING_UP) & ~warms & secant.finite
    reach = jnp.where(secant.finite, reach, old.theta)
    return reach, representable(root), jnp.where(ends, SETTLED, phase)


def is_active(state: AdGDState) -> jax.Array:
    return noise.unpack(state.noisy_steps).phase != LISTENING
