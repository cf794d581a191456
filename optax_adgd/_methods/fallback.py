"""What ``adgd`` does once it knows that its gradients are noisy. This is not the paper's.

It is Ivgi, Hinder and Carmon's Distance over Gradients, from the point ``x₀`` where it took over::

    λ_k = r_k / √Σ ‖g_i‖²,    r_k = max ‖x_i - x₀‖

It lives in AdGD's state: ``prev_params`` is x₀ and ``theta`` is r. The two norms that AdGD takes
anyway become ``‖x - x₀‖`` and ``‖g‖``.

The noise may be mere rounding, at an optimum. So r starts at the collapsed step's length and
warms up to DoG's usual first value, unless the gradient shows, again and again, that even less
leads uphill.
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
from optax_adgd._rules import divide

_FIRST_REACH = 1e-4  # of 1 + ‖x‖
_WARM_UP = 2.0  # the growth of r in a step
_RESPONSE = 8.0  # a gradient this many times the noise's size may be more than noise
_STEPS_AT_REST = 8  # after a restart, before r is back at the rounding of ‖x‖
_MOST_RESTARTS = 3  # a response that comes back so often is real


class _DoG(NamedTuple):
    reach: jax.Array  # r
    root: jax.Array  # √Σ ‖g‖²
    phase: jax.Array
    restarts: jax.Array  # whether this step goes back to x₀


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
    # No step is longer than r, which only the warm-up's λ could make it.
    taken = jnp.where(falls_back, jnp.minimum(lam, divide(dog.reach, secant.grad_change)), lam)
    taken = jnp.where(jnp.where(falls_back, ~secant.finite | dog.restarts, pauses), 0, taken)
    moves_on = ~active & (secant.finite | (old.points == 0))
    known = known._replace(phase=dog.phase, restarts=known.restarts + jnp.int32(dog.restarts))
    lam, theta, known, moves_on, stays, taken = together(
        (lam, theta, known, moves_on, active & ~dog.restarts, taken), lam.dtype
    )
    anchor = trees.where(moves_on, params, old.prev_params)
    new = new._replace(prev_params=anchor, stepsize=lam, theta=theta, noisy_steps=known.packed)
    retreat = stepsize.retreat(new, params)
    return new, taken, trees.zero_if(stays, retreat)


def _listen(old: AdGDState, new: AdGDState, secant: Secant) -> tuple[Noise, jax.Array]:
    """Follows the fall of λ, and says whether to pause so that the next gradient tells."""
    before, known = noise.unpack(old.noisy_steps), noise.unpack(new.noisy_steps)
    refuted = secant.finite & ~secant.moved & (secant.grad_change == 0)
    ratio = jnp.where(secant.finite & (old.points > 1), new.stepsize / old.past.stepsize, 1)
    known = known.after_change(ratio, refuted)
    negligible = secant.finite & (new.stepsize * secant.grad_norm <= _rounding(old, secant))
    return known, before.fell_far & known.fell_far & negligible


def _begin(old: AdGDState, secant: Secant) -> _DoG:
    """With the collapsed step's length."""
    root = representable(jnp.maximum(secant.grad_change, secant.grad_norm))
    reach = representable(old.stepsize * root)
    return _DoG(reach, root, jnp.int32(WARMING_UP), jnp.array(False))


def _advance(old: AdGDState, secant: Secant) -> _DoG:
    """After a gradient of norm ``secant.grad_change``."""
    root, phase = old.theta / old.past.stepsize, noise.unpack(old.noisy_steps).phase
    settled = _DoG(
        reach=jnp.maximum(old.theta, secant.distance),
        root=representable(jnp.hypot(root, secant.grad_change)),
        phase=jnp.where((phase == WARMING_UP) & secant.finite, SETTLED, phase),
        restarts=jnp.array(False),
    )
    warming, goes_on = _warm_up(old, secant, root)
    return trees.where((phase == WARMING_UP) & goes_on, warming, settled)


def _warm_up(old: AdGDState, secant: Secant, root: jax.Array) -> tuple[_DoG, jax.Array]:
    """The next step of the warm-up, in which ``root`` is the noise's size, and whether it goes on.

    A large gradient may be a response to the steps, or just an unusual batch. Ending on one of
    those would leave steps too short to ever grow. So it goes back to x₀ and measures the noise.
    """
    size, rounding = secant.grad_change, _rounding(old, secant)
    at_rest = secant.distance <= rounding
    root = representable(jnp.where(at_rest, jnp.maximum(root, size), root))
    responds = size > _RESPONSE * root
    reach = jnp.where(responds, rounding / _WARM_UP**_STEPS_AT_REST, _WARM_UP * old.theta)
    short = _WARM_UP * old.theta < _FIRST_REACH * (1 + secant.params_norm)
    confirmed = responds & (noise.unpack(old.noisy_steps).restarts == _MOST_RESTARTS)
    goes_on = secant.finite & short & ~confirmed
    return _DoG(representable(reach), root, jnp.int32(WARMING_UP), responds), goes_on


def _rounding(old: AdGDState, secant: Secant) -> jax.Array:
    """Of ‖x‖: a shorter step may be lost."""
    return trees.epsilon(old.prev_params) * secant.params_norm
