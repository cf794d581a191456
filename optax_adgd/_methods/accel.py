"""Accelerated Adaptive Gradient Descent: Algorithm 2."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adgd import _rules
from optax_adgd._curvature import stepsize
from optax_adgd._curvature.safeguards import Safeguards
from optax_adgd._curvature.secant import Needs, Point, measure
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
        here, past = Point(params, extra.get("value"), grads), old.past
        guards = Safeguards(rule, self.init_stepsize, trees.epsilon(params))
        secant = measure(here, old.last, Needs(sizes=old.points <= 1), self.axis_name)

        # λ_k = min(√(1 + θ_{k-1} / 2) λ_{k-1},  ‖Δx‖ / (2 ‖Δg‖))
        bound = secant.inverse_curvature / 2
        lam = jnp.minimum(rule.growth(past.theta) * past.stepsize, bound)
        lam, theta = guards.apply(lam, bound, past, secant)
        new = stepsize.record(old, here, secant, accepted=secant.finite)
        new = new._replace(stepsize=lam, theta=theta)

        # Λ_k = min(√(1 + Θ_{k-1} / 2) Λ_{k-1},  ‖Δg‖ / (2 ‖Δx‖))
        grown = rule.growth(state.convexity_theta) * state.convexity
        grown = jnp.where(state.convexity > 0, grown, jnp.inf)  # Θ₀ = ∞
        convexity = representable(
            jnp.minimum(grown, divide(secant.grad_change, secant.distance) / 2)
        )

        # y_{k+1} = x_k - λ_k g_k,   x_{k+1} = y_{k+1} + β_k (y_{k+1} - y_k)
        curved = secant.curved & (old.points > 0)  # else β would be 1, which never slows down
        beta = jnp.where(curved, _rules.momentum(lam, convexity).clip(0), 0)
        step = trees.combine((1, stepsize.retreat(new, params)), (-lam, new.prev_grads))
        step = trees.combine((1, step), (beta, _stride(old, new, curved)))
        return trees.cast_like(step, params), _with_convexity(state, new, convexity, curved)


def _stride(old: AdGDState, new: AdGDState, needed: jax.Array) -> Tree:
    """``y_{k+1} - y_k``. Each y follows from a state, so none is stored."""
    stride = trees.combine(
        (1, trees.subtract(new.prev_params, old.prev_params)),
        (-new.stepsize, new.prev_grads),
        (old.stepsize, old.prev_grads),
    )
    return trees.where(needed, stride, trees.zeros(stride))


def _with_convexity(
    state: AccelState, inner: AdGDState, convexity: jax.Array, measured: jax.Array
) -> AccelState:
    # With Θ₀ = ∞ and a tiny Λ₀, Θ₁ is so large that it does not bound Λ₂.
    theta = representable(divide(convexity, state.convexity))
    return AccelState(
        inner,
        jnp.where(measured, convexity, state.convexity),
        jnp.where(measured, theta, state.convexity_theta),
    )


def adgd_accel(
    init_stepsize: Scalar | None = None, *, axis_name: AxisName = None
) -> optax.GradientTransformationExtraArgs:
    r"""Accelerated AdGD (Algorithm 2), for full-batch gradients. A heuristic: no proof.

    It estimates the smoothness as ``1 / λ_k`` and the strong convexity as ``Λ_k``, and
    takes Nesterov's step with them:

    .. math::
        \beta_k &= (1 - \sqrt{\lambda_k \Lambda_k}) \,/\, (1 + \sqrt{\lambda_k \Lambda_k}) \\
        y_{k+1} &= x_k - \lambda_k g_k \\
        x_{k+1} &= y_{k+1} + \beta_k (y_{k+1} - y_k)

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
