"""Accelerated Adaptive Gradient Descent: Algorithm 2."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adgd import _rules
from optax_adgd._curvature import stepsize
from optax_adgd._curvature.stepsize import AdGDState
from optax_adgd._methods.base import Method, check_positive, static
from optax_adgd._numerics import trees
from optax_adgd._numerics.scalars import representable
from optax_adgd._numerics.trees import AxisName, Tree
from optax_adgd._rules import Scalar, divide


class AccelState(NamedTuple):
    """State of Algorithm 2. Its layout is a checkpoint format."""

    inner: AdGDState
    convexity: jax.Array  # Λ, or 0 before the first estimate
    convexity_theta: jax.Array  # Θ


class Accel(Method):
    name = "adgd_accel"

    init_stepsize: Scalar | None
    axis_name: AxisName = static()

    def init(self, params: Tree) -> AccelState:
        zero, one = trees.replicated(params, 0), trees.replicated(params, 1)
        return AccelState(stepsize.init(params), zero, one)

    def update(self, grads: Tree, state: Any, params: Tree, **extra: Any) -> tuple[Tree, Any]:
        rule, old = _rules.strongly_convex(), state.inner
        new, secant = stepsize.advance(
            rule, grads, old, params,
            init_stepsize=self.init_stepsize, value=extra.get("value"), axis_name=self.axis_name,
        )  # fmt: skip

        # Λ follows the same rule as λ, with the roles of Δx and Δg exchanged.
        curved, known = secant.curved & (old.points > 0), state.convexity > 0
        grown = jnp.where(known, rule.growth(state.convexity_theta) * state.convexity, jnp.inf)
        estimate = representable(
            jnp.minimum(grown, divide(secant.grad_change, secant.distance) / 2)
        )
        # With Θ₀ = ∞ and a tiny Λ₀, Θ₁ is so large that it does not bound Λ₂.
        ratio = representable(divide(estimate, state.convexity))
        convexity = jnp.where(curved, estimate, state.convexity)
        theta = jnp.where(curved, ratio, state.convexity_theta)
        # Without curvature the formula gives β = 1, which never slows down.
        beta = jnp.where(curved, _rules.momentum(new.stepsize, estimate).clip(0), 0)

        # y_k = x_{k-1} - λ_{k-1} g_{k-1} is known from the state, so is not stored.
        stride = trees.combine(
            (1, trees.subtract(new.prev_params, old.prev_params)),
            (-new.stepsize, new.prev_grads),
            (old.stepsize, old.prev_grads),
        )
        stride = trees.where(curved, stride, trees.zeros(stride))
        step = trees.combine((1, stepsize.gradient_step(new, params)), (beta, stride))
        return trees.cast_like(step, params), AccelState(new, convexity, theta)


def adgd_accel(
    init_stepsize: Scalar | None = None, *, axis_name: AxisName = None
) -> optax.GradientTransformationExtraArgs:
    """Accelerated AdGD (Algorithm 2), for full-batch gradients. A heuristic: no proof.

    It estimates the smoothness as ``1 / λ_k`` and the strong convexity as ``Λ_k``, and
    takes Nesterov's step with them::

        y_{k+1} = x_k - λ_k g_k
        x_{k+1} = y_{k+1} + β_k (y_{k+1} - y_k),   β_k = (1 - √(λ_k Λ_k)) / (1 + √(λ_k Λ_k))

    Args:
        init_stepsize: λ₀. By default a short probe sized from the start and its dtype.
        axis_name: the ``shard_map`` or ``pmap`` axes over which parameters are split.

    Example:
        >>> import jax.numpy as jnp, optax_adgd as oa
        >>> loss = lambda x: jnp.sum(jnp.array([1, 100]) * (x - 2) ** 2)
        >>> print(oa.minimize(loss, jnp.zeros(2), method=oa.adgd_accel()).params.round(3))
        [2. 2.]

    References:
        Malitsky and Mishchenko, *Adaptive Gradient Descent without Descent*, ICML 2020.
    """
    check_positive("init_stepsize", init_stepsize)
    return Accel(init_stepsize, axis_name).transformation()
