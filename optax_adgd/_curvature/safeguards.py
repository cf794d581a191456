"""What keeps a rule's stepsize sound where the paper's pseudocode would give NaN or stop.

``docs/safeguards.md`` lists each safeguard and when it acts. After the first two points, none
acts while the iterates move, the gradient changes and everything is finite.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature.secant import Secant
from optax_adgd._numerics.scalars import cast, first_match, representable, together
from optax_adgd._rules import Rule, Scalar

RETREAT = 0.25  # shrinks the stepsize after a non-finite point
_FIRST_GROWTH = 10.0  # stands in for the paper's "any λ₁" when no curvature was seen


class Past(NamedTuple):
    stepsize: jax.Array  # λ_{k-1}, positive and finite
    theta: jax.Array  # θ_{k-1}
    points: jax.Array  # distinct finite points before this one


def probe_stepsize(secant: Secant, eps: float) -> jax.Array:
    """A first step of relative length √ε, the classic finite-difference compromise."""
    length = eps**0.5 * jnp.where(secant.params_norm > 0, secant.params_norm, 1)
    return length / jnp.where(secant.grad_norm > 0, secant.grad_norm, 1)


class Safeguards(NamedTuple):
    rule: Rule
    init_stepsize: Scalar | None
    eps: float  # of the coarsest parameter
    proximal: bool = False

    def apply(
        self, proposed: jax.Array, bound: jax.Array, past: Past, secant: Secant
    ) -> tuple[jax.Array, jax.Array]:
        """``λ_k`` and ``θ_k``, given the rule's ``proposed`` λ and its curvature ``bound``."""
        lam, probe = past.stepsize, probe_stepsize(secant, self.eps)
        starts, first_step = past.points == 0, past.points == 1
        may_grow = self._growing_helps(lam, secant)
        adapts, probe_was_lost = secant.curved | may_grow, first_step & ~secant.moved

        new = first_match(
            (starts, probe if self.init_stepsize is None else cast(self.init_stepsize, lam)),
            (~secant.finite, RETREAT * lam),
            # A new gradient at the same point is a new loss, which λ may not suit.
            (secant.changed_in_place, jnp.minimum(lam, probe / self.eps**0.5)),
            (~adapts, lam),
            (probe_was_lost, jnp.maximum(_FIRST_GROWTH * lam, probe)),
            (first_step, self._second_stepsize(proposed, bound, lam, secant)),
            otherwise=proposed,
        )
        new = representable(new)
        theta = first_match(
            (starts | probe_was_lost | (first_step & self._searches), self.rule.theta0 or 1.0),
            (~secant.finite, RETREAT * past.theta),
            (~adapts, past.theta),
            otherwise=new / lam,
        )
        return together((new, representable(theta)), new.dtype)

    @property
    def _searches(self) -> bool:
        """Whether the probe is the search for λ₀ ≈ 1 / L₁ that a finite θ₀ calls for."""
        return self.init_stepsize is None and self.rule.theta0 is not None

    def _second_stepsize(
        self, proposed: jax.Array, bound: jax.Array, lam: jax.Array, secant: Secant
    ) -> jax.Array:
        """With the paper's θ₀ = ∞, only the curvature bounds λ₁."""
        if self.rule.theta0 is None:
            proposed = jnp.where(jnp.isfinite(bound), bound, secant.inverse_curvature / 2)
        elif self._searches:
            proposed = secant.inverse_curvature
        return jnp.where(jnp.isfinite(proposed), proposed, _FIRST_GROWTH * lam)

    def _growing_helps(self, lam: jax.Array, secant: Secant) -> jax.Array:
        """With no curvature to bound it, λ grows only while growing can achieve something.

        That is if the step was lost to rounding, or was taken: not clipped or projected away.
        """
        length, limits = lam * secant.grad_norm, jnp.finfo(lam.dtype)
        # Where a prox holds x still, only a step as long as x shows that rounding did not.
        lost = length <= (1 if self.proximal else self.eps) * secant.params_norm
        taken = length * float(limits.eps) ** 0.5 <= secant.distance
        pushed = secant.grad_norm > 0
        if self.proximal:  # a penalty may be pushing, with a force that only a longer step reveals
            pushed |= lam < float(limits.max) ** 0.5
        return (secant.grad_change == 0) & pushed & (lost | taken)
