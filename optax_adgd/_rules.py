"""Stepsize formulas: scalars in, stepsize out, to be read beside the paper.

Every rule is ``λ_k = min(growth bound, curvature bound)``, where
``L_k = ‖Δg‖ / ‖Δx‖`` and ``θ_k = λ_k / λ_{k-1}``. The curvature bounds take
``1 / L_k``, which has the units of a stepsize, and square only pure numbers, so
that they hold for losses of any scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

Scalar = jax.Array | float


def divide(numerator: Scalar, denominator: jax.Array) -> jax.Array:
    """Divides with the paper's convention ``1 / 0 = ∞``, also for ``0 / 0``."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), jnp.inf)


class Measurement(NamedTuple):
    """What a curvature bound may depend on."""

    stepsize: jax.Array  # λ_{k-1}
    inverse_curvature: jax.Array  # 1 / L_k, positive and possibly infinite
    # ‖g_k‖ / ‖Δg‖ and ‖g_{k-1}‖ / ‖Δg‖. They cost a pass over memory, so are lazy.
    relative_grad_norms: Callable[[], tuple[jax.Array, jax.Array]] | None = None


class Rule(NamedTuple):
    """A stepsize rule: ``λ_k = min(√(offset + slope θ_{k-1}) λ_{k-1}, bound)``."""

    bound: Callable[[Measurement], jax.Array]
    offset: Scalar = 1.0
    slope: Scalar = 1.0
    theta0: float | None = None  # None stands for the paper's θ₀ = ∞

    def growth(self, theta: jax.Array) -> jax.Array:
        """The largest ``λ_k / λ_{k-1}`` allowed."""
        return jnp.sqrt(self.offset + self.slope * theta)


def standard() -> Rule:
    """Algorithm 1."""
    return Rule(lambda m: m.inverse_curvature / 2)


def general(alpha: Scalar) -> Rule:
    """Algorithm 4, whose ``1 / β`` is ``2 (1 - α)``."""
    return Rule(lambda m: alpha * m.inverse_curvature, offset=2 * (1 - alpha))


def known_smoothness(smoothness: Scalar) -> Rule:
    """Algorithm 5: ``1 / (λ_{k-1} L²) + 1 / (2 L_k)``."""
    return Rule(lambda m: 1 / (m.stepsize * smoothness) / smoothness + m.inverse_curvature / 2)


def strongly_convex() -> Rule:
    """Theorem 2 and Algorithm 2: growth ``√(1 + θ / 2)``."""
    return standard()._replace(slope=0.5)


def tight() -> Rule:
    """The footnote: ``λ_k² ≤ ‖Δx‖² / [3 ‖g_k‖² - 4 ⟨g_k, g_{k-1}⟩]₊``."""

    def bound(m: Measurement) -> jax.Array:
        # 2 ⟨g_k, g_{k-1}⟩ = ‖g_k‖² + ‖g_{k-1}‖² - ‖Δg‖², all divided by ‖Δg‖².
        assert m.relative_grad_norms is not None
        new, old = m.relative_grad_norms()
        bracket = new**2 - 2 * old**2 + 2
        return divide(m.inverse_curvature, jnp.sqrt(jnp.maximum(bracket, 0)))

    return Rule(bound)


def proximal() -> Rule:
    """The 2024 rule: ``λ_{k-1} / √[2 λ_{k-1}² L_k² - 1]₊``, growth ``√(2/3 + θ)``."""

    def bound(m: Measurement) -> jax.Array:
        ratio = m.inverse_curvature / m.stepsize  # 1 / (λ_{k-1} L_k)
        return divide(m.inverse_curvature, jnp.sqrt(jnp.maximum(2 - ratio**2, 0)))

    return Rule(bound, offset=2 / 3, theta0=1 / 3)


def stochastic(alpha: Scalar, growth: Scalar) -> Rule:
    """Algorithm 3, with the growth ``√(1 + γ θ)`` of the network experiments."""
    return Rule(lambda m: alpha * m.inverse_curvature, slope=growth)


def momentum(stepsize: jax.Array, convexity: jax.Array) -> jax.Array:
    """Algorithm 2's ``β_k = (√(1/λ_k) - √Λ_k) / (√(1/λ_k) + √Λ_k)``."""
    root = jnp.sqrt(stepsize * convexity)
    return (1 - root) / (1 + root)
