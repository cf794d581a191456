"""From two points and their gradients to a stepsize: the rule, and its safeguards.

``docs/safeguards.md`` lists each safeguard and when it acts. None acts while the
iterates move, the gradient changes and everything is finite.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature import noise
from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import Difference, norms, secant_norms
from optax_adgd._numerics.scalars import representable, together
from optax_adgd._numerics.trees import AxisName, Tree
from optax_adgd._rules import Measurement, Rule, Scalar, divide

RETREAT = 0.25  # shrinks the stepsize after a non-finite point
_FIRST_GROWTH = 10.0  # stands in for the paper's "any λ₁" when no curvature was seen


class Secant(NamedTuple):
    """What the last step revealed."""

    finite: jax.Array
    distance: jax.Array  # ‖Δx‖
    grad_change: jax.Array  # ‖Δg‖
    # These two cost a pass over memory, and are 0 where no safeguard will read them.
    params_norm: jax.Array
    grad_norm: jax.Array

    @property
    def moved(self) -> jax.Array:
        return self.finite & (self.distance > 0)

    @property
    def curved(self) -> jax.Array:
        return self.moved & (self.grad_change > 0)

    @property
    def changed_in_place(self) -> jax.Array:
        return ~self.moved & (self.grad_change > 0)


class AdGDState(NamedTuple):
    """State of Adaptive Gradient Descent. Its layout is a checkpoint format."""

    prev_params: Tree  # the last point whose gradient was finite
    prev_grads: Tree
    stepsize: jax.Array  # λ
    theta: jax.Array  # θ
    points: jax.Array  # distinct finite points seen so far
    noisy_steps: jax.Array  # see ``noise.Noise``


def init(params: Tree) -> AdGDState:
    return AdGDState(
        prev_params=trees.zeros(params),
        prev_grads=trees.zeros(params),
        stepsize=trees.replicated(params, 0),
        theta=trees.replicated(params, 1),
        points=trees.replicated(params, 0, jnp.int32),
        noisy_steps=trees.replicated(params, 0, jnp.int32),
    )


def measure(
    params: Tree,
    prev_params: Tree,
    grads: Tree,
    prev_grads: Tree,
    *,
    sizes_needed: jax.Array | bool,
    value: Any = None,
    axis_name: AxisName = None,
    whole_gradient: jax.Array | bool = False,
) -> Secant:
    """Measures Δx on the parameters, since a chain may have altered the step.

    With ``whole_gradient``, ``‖g‖`` takes the place of ``‖Δg‖``, at no further cost.
    """
    differences = Difference(params, prev_params), Difference(grads, prev_grads, whole_gradient)
    measured = secant_norms(*differences, sizes_needed, axis_name)
    finite = jnp.isfinite(measured[0]) & jnp.isfinite(measured[1])
    if value is not None:
        finite &= jnp.isfinite(value).all()
    return together(Secant(finite, *jnp.where(finite, measured, 0)), measured.dtype)


def probe_stepsize(secant: Secant, eps: float) -> jax.Array:
    """A first step of relative length √ε, the classic finite-difference compromise."""
    length = eps**0.5 * jnp.where(secant.params_norm > 0, secant.params_norm, 1)
    return length / jnp.where(secant.grad_norm > 0, secant.grad_norm, 1)


def next_stepsize(
    rule: Rule,
    secant: Secant,
    stepsize: jax.Array,
    theta: jax.Array,
    points: jax.Array,
    *,
    init_stepsize: Scalar | None,
    eps: float,
    proximal: bool = False,
    relative_grad_norms: Any = None,
) -> tuple[jax.Array, jax.Array]:
    """Returns ``λ_k`` and ``θ_k``, given ``λ_{k-1}`` and ``θ_{k-1}``."""
    stepsize = representable(stepsize)
    unmeasured = points == 1
    inverse_curvature = jnp.where(
        secant.curved, representable(divide(secant.distance, secant.grad_change)), jnp.inf
    )
    bound = rule.bound(Measurement(stepsize, inverse_curvature, relative_grad_norms))
    grown = rule.growth(theta) * stepsize
    if rule.theta0 is None:
        first = jnp.where(jnp.isfinite(bound), bound, inverse_curvature / 2)
    elif init_stepsize is None:
        first = inverse_curvature  # the probe was the search for λ₀ ≈ 1 / L₁
    else:
        first = jnp.minimum(grown, bound)
    first = jnp.where(jnp.isfinite(first), first, _FIRST_GROWTH * stepsize)
    proposed = jnp.where(unmeasured, first, jnp.minimum(grown, bound))

    # With no curvature to bound it, λ grows only while growing can achieve something:
    # the step was lost to rounding, or it was taken (not clipped or projected away).
    length = stepsize * secant.grad_norm
    # Where a prox holds x still, only a step as long as x shows that rounding did not.
    lost = length <= (1 if proximal else eps) * secant.params_norm
    taken = length * float(jnp.finfo(length.dtype).eps) ** 0.5 <= secant.distance
    pushed = secant.grad_norm > 0
    if proximal:  # a penalty may be pushing, with a force that only a longer step reveals
        pushed |= stepsize < float(jnp.finfo(length.dtype).max) ** 0.5
    may_grow = (secant.grad_change == 0) & pushed & (lost | taken)
    adapts = secant.curved | may_grow

    probe = probe_stepsize(secant, eps)
    starts = points == 0
    new = jnp.where(adapts, proposed, stepsize)
    longer_probe = jnp.maximum(_FIRST_GROWTH * stepsize, probe)
    new = jnp.where(unmeasured & ~secant.moved & may_grow, longer_probe, new)
    # A new gradient at the same point is a new loss, which λ may not suit.
    new = jnp.where(secant.changed_in_place, jnp.minimum(new, probe / eps**0.5), new)
    new = jnp.where(secant.finite, new, RETREAT * stepsize)
    new = jnp.where(starts, probe if init_stepsize is None else cast(init_stepsize, new), new)
    new = representable(new)

    new_theta = jnp.where(adapts, new / stepsize, theta)
    new_theta = jnp.where(secant.finite, new_theta, RETREAT * theta)
    if init_stepsize is None and rule.theta0 is not None:
        new_theta = jnp.where(unmeasured, rule.theta0, new_theta)
    no_ratio_yet = starts | (unmeasured & ~secant.moved)
    new_theta = representable(jnp.where(no_ratio_yet, rule.theta0 or 1.0, new_theta))
    return together((new, new_theta), new.dtype)


def cast(hyperparameter: Any, like: jax.Array) -> jax.Array:
    """A hyperparameter, which may arrive traced in any dtype, in the dtype of ``like``."""
    return jnp.asarray(hyperparameter).real.astype(like.dtype)


def count_point(points: jax.Array, secant: Secant) -> jax.Array:
    is_new = secant.moved | (secant.finite & (points == 0))
    return jnp.minimum(points + is_new.astype(points.dtype), 2**30)


def advance(
    rule: Rule,
    grads: Tree,
    state: AdGDState,
    params: Tree,
    *,
    init_stepsize: Scalar | None,
    value: Any,
    axis_name: AxisName,
    sizes_needed: jax.Array | bool = False,
    whole_gradient: jax.Array | bool = False,
) -> tuple[AdGDState, Secant]:
    """Takes in one gradient. The next step starts from the new ``prev_params``."""
    secant = measure(
        params, state.prev_params, grads, state.prev_grads,
        sizes_needed=sizes_needed | (state.points <= 1), value=value, axis_name=axis_name,
        whole_gradient=whole_gradient,
    )  # fmt: skip

    def relative_grad_norms() -> tuple[jax.Array, jax.Array]:
        both = norms(grads, state.prev_grads, axis_name=axis_name)
        ratios = jnp.where(secant.curved, both, 0) / jnp.where(secant.curved, secant.grad_change, 1)
        new, old = jnp.minimum(ratios, 1e15)  # their squares stay finite
        return new, old

    stepsize, theta = next_stepsize(
        rule, secant, state.stepsize, state.theta, state.points,
        init_stepsize=init_stepsize, eps=trees.epsilon(params),
        relative_grad_norms=relative_grad_norms,
    )  # fmt: skip
    return record(state, secant, params, grads, stepsize, theta, secant.finite), secant


def record(
    state: AdGDState,
    secant: Secant,
    params: Tree,
    grads: Tree,
    stepsize: jax.Array,
    theta: jax.Array,
    accepted: jax.Array,
    fades: jax.Array | bool = True,
) -> AdGDState:
    """The next state, which moves on to ``params`` if they were ``accepted``.

    A non-finite start has nothing to retreat to, so it is kept and shows in the update.
    Evidence of noise ``fades`` on a step that adds none.
    """
    starts = state.points == 0
    # A step that underflowed to 0 may still have moved x, but then it barely changed the gradient.
    visible = secant.grad_change > float(jnp.finfo(stepsize.dtype).tiny) ** 0.5
    noisy = ~starts & secant.changed_in_place & visible
    return AdGDState(
        # Selecting, unlike returning the inputs, also lets XLA write the state in place.
        prev_params=trees.where(accepted | starts, params, state.prev_params),
        prev_grads=trees.where(accepted | starts, grads, state.prev_grads),
        stepsize=stepsize,
        theta=theta,
        points=count_point(state.points, secant),
        noisy_steps=noise.unpack(state.noisy_steps).after_step(noisy, fades).packed,
    )


def gradient_step(state: AdGDState, params: Tree) -> Tree:
    """The update that takes ``params`` to ``prev_params - λ prev_grads``."""
    retreat = trees.subtract(state.prev_params, params)  # exactly 0 unless retreating
    return trees.combine((1, retreat), (-state.stepsize, state.prev_grads))
