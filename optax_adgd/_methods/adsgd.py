"""Adaptive SGD: Algorithm 3, and defaults for training networks."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adgd import _rules
from optax_adgd._curvature.method_info import MethodInfo
from optax_adgd._curvature.safeguards import Past, Safeguards
from optax_adgd._curvature.secant import Secant
from optax_adgd._methods import same_batch
from optax_adgd._methods.base import Method, check_number, check_positive, static
from optax_adgd._numerics import branches, trees
from optax_adgd._numerics.norms import Difference, norms, unit
from optax_adgd._numerics.scalars import cast, representable
from optax_adgd._numerics.trees import AxisName, Tree
from optax_adgd._rules import Measurement, Scalar, divide

_SETTINGS = ("alpha", "growth", "momentum", "smoothing", "refresh_every", "min_distance")
_PRESETS: dict[str, tuple[Any, ...]] = {
    "default": (1.0, 0.1, 0.9, 1.0, 20, 0.01),
    "theory": (0.5, 1.0, None, 0.0, 1, None),
    "network": (1.0, 0.02, None, 0.0, 1, None),
}


class AdSGDState(NamedTuple):
    """State of ``adsgd``. Its layout is a checkpoint format."""

    count: jax.Array  # type: ignore[assignment]  # Optax's name, which hides tuple.count
    prev_params: Tree  # of the step before a refresh; not kept up in between
    velocity: Tree | None
    stepsize: jax.Array  # λ
    theta: jax.Array  # θ
    curvature: jax.Array  # the smoothed L
    measured_at: jax.Array  # the count at its last measurement, or 0
    refresh_due: jax.Array  # whether the next update should call ``grad_fn``

    @property
    def past(self) -> Past:
        points = jnp.where(self.count == 0, 0, jnp.where(self.measured_at == 0, 1, 2))
        return Past(representable(self.stepsize), self.theta, points)

    def adgd_standing(self) -> MethodInfo:
        return MethodInfo(self.stepsize)


class AdSGD(Method):
    name = "adsgd"

    init_stepsize: Scalar | None
    alpha: Scalar
    growth: Scalar
    momentum: Scalar | None
    smoothing: Scalar
    refresh_every: Any
    min_distance: Scalar | None
    weight_decay: Scalar | None
    multiplier: Any
    axis_name: AxisName = static()

    def init(self, params: Tree) -> AdSGDState:
        return AdSGDState(
            count=trees.replicated(params, 0, jnp.int32),
            prev_params=trees.zeros(params),
            velocity=None if self.momentum is None else trees.zeros(params, wide=True),
            stepsize=trees.replicated(params, 0),
            theta=trees.replicated(params, 1),
            curvature=trees.replicated(params, 0),
            measured_at=trees.replicated(params, 0, jnp.int32),
            refresh_due=trees.replicated(params, True, jnp.bool_),
        )

    def update(self, grads: Tree, state: Any, params: Tree, **extra: Any) -> tuple[Tree, Any]:
        rule = _rules.stochastic(cast(self.alpha, state.theta), cast(self.growth, state.theta))
        guards, past = Safeguards(rule, self.init_stepsize, trees.epsilon(params)), state.past

        # L_k = ‖∇f_ξ(x_k) - ∇f_ξ(x_{k-1})‖ / ‖x_k - x_{k-1}‖
        secant = self._measure(same_batch.batch_of(self.name, extra), state, params)
        state, secant = self._smoothed(state, secant)

        # λ_k = min(√(1 + γ θ_{k-1}) λ_{k-1},  α / L_k)
        bound = rule.bound(Measurement(past.stepsize, secant.inverse_curvature))
        lam = jnp.minimum(rule.growth(past.theta) * past.stepsize, bound)
        lam, theta = guards.apply(lam, bound, past, secant)

        # x_{k+1} = x_k - λ_k ∇f_ξ(x_k)
        direction = self._direction(grads, state, params)
        multiplier = same_batch.multiplier_at(self.multiplier, state.count, lam)
        step = trees.combine((-lam * multiplier, direction))

        count = optax.safe_increment(state.count)
        due = same_batch.is_due(count, self.refresh_every)
        return trees.cast_like(step, params), state._replace(
            count=count,
            prev_params=trees.where(branches.after(lam, due), params, state.prev_params),
            velocity=None if self.momentum is None else direction,
            stepsize=lam,
            theta=theta,
            refresh_due=due,
        )

    def _measure(self, batch: same_batch.Batch, state: AdSGDState, params: Tree) -> Secant:
        def measure() -> Secant:
            # Before the first step there is no previous point, so Δx = 0.
            other = trees.where(state.count > 0, state.prev_params, params)
            if self.min_distance is not None:
                other = self._extended(other, params, state)
            return batch.secant(params, other, self.axis_name)

        unmeasured = same_batch.unmeasured(state.stepsize.dtype)
        return batch.if_refreshing(state.refresh_due, self.refresh_every, measure, unmeasured)

    def _extended(self, other: Tree, params: Tree, state: AdSGDState) -> Tree:
        """``other``, moved away from ``params`` until it is ``min_distance * ‖x‖`` from them."""
        last_step = Difference(state.prev_params, params)
        distance, size = norms(last_step, params, axis_name=self.axis_name)
        distance = jnp.where(state.count > 0, distance, 0)
        missing = jnp.maximum(cast(self.min_distance, size) * size - distance, 0)
        farther = trees.combine((1, other), (missing, unit(last_step.evaluated(), distance)))
        return trees.cast_like(farther, params)

    def _smoothed(self, state: AdSGDState, secant: Secant) -> tuple[AdSGDState, Secant]:
        """Updates the mean of L, and gives a secant that shows it, refreshed or not."""
        measured, old = secant.curved, state.curvature
        measured_at = jnp.where(measured, state.count, state.measured_at)
        # In a mean over time, a measurement stands for all the steps since the last.
        share = cast(measured_at - state.measured_at, old) / cast(jnp.maximum(measured_at, 1), old)
        weight = jnp.maximum(share, 1 - cast(self.smoothing, old))
        latest = representable(divide(secant.grad_change, secant.distance))
        curvature = jnp.where(measured, (1 - weight) * old + weight * latest, old)

        # A step too short to move anything is the shared safeguards' business; otherwise
        # the rule sees a unit step along which the gradient changed by the estimate.
        stalled = ~secant.moved & (secant.grad_norm > 0) & (state.count > 0)
        flat = secant.moved & ~measured
        known = (measured_at > 0) & ~stalled & ~flat
        return state._replace(curvature=curvature, measured_at=measured_at), secant._replace(
            distance=jnp.where(known, 1, secant.distance),
            grad_change=jnp.where(known, curvature, 0),
        )

    def _direction(self, grads: Tree, state: AdSGDState, params: Tree) -> Tree:
        """The gradient, with weight decay and momentum if they were asked for."""
        terms: list[tuple[Any, Tree]] = [(1, grads)]
        if self.weight_decay is not None:
            terms.append((cast(self.weight_decay, state.theta), params))
        if self.momentum is None:
            return trees.combine(*terms)
        beta = cast(self.momentum, state.theta)
        return trees.combine((beta, state.velocity), (1 - beta, trees.combine(*terms)))


def adsgd(
    init_stepsize: Scalar | None = None,
    *,
    preset: Literal["default", "theory", "network"] = "default",
    alpha: Scalar | None = None,
    growth: Scalar | None = None,
    momentum: Scalar | None = None,
    smoothing: Scalar | None = None,
    refresh_every: int | jax.Array | None = None,
    min_distance: Scalar | None = None,
    weight_decay: Scalar | None = None,
    multiplier: Scalar | Callable[[Any], Any] = 1.0,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Adaptive SGD (Algorithm 3), for minibatch gradients.

    .. math::
        L_k &= \|\nabla f_\xi(x_k) - \nabla f_\xi(x_{k-1})\| \,/\, \|x_k - x_{k-1}\| \\
        \lambda_k &= \min\{\sqrt{1 + \gamma \theta_{k-1}}\, \lambda_{k-1},\ \alpha / L_k\}

    Both gradients are of one batch ξ. ``update`` takes these extra arguments:

    - ``grad_fn(params)``: a batch's gradient, which is taken at the current and the
      previous parameters. The batch of ``grads`` gives Option I, any other Option II.
    - ``all_params``: the whole parameter tree, under ``optax.masked`` or ``partition``.
    - ``refresh``: a Python bool that decides whether ``grad_fn`` is called, in place of a
      ``lax.cond`` on ``optax.tree.get(state, "refresh_due")``. Convolutions on a CPU are
      many times slower inside a ``cond``.

    Args:
        init_stepsize: λ₀. By default a short probe.
        preset: the values of the next six arguments where they are ``None``.
            ``"theory"`` is Algorithm 3 as printed, with α = 1/2; its theorem needs
            ``alpha`` ≤ μ / (2L). ``"network"`` is the paper's setting for networks.
            ``"default"`` is this project's heuristic.
        alpha: α.
        growth: γ.
        momentum: the decay, in [0, 1), of a moving average of gradients that replaces the
            gradient in the step.
        smoothing: the decay, in [0, 1], of a moving average of L. 1 is its mean over time.
        refresh_every: steps between calls of ``grad_fn``, after the first ten.
        min_distance: a last step shorter than ``min_distance * ‖x‖`` is extended backwards
            to that length to measure L. Over a shorter one, ReLU's kinks pass for curvature.
        weight_decay: adds ``weight_decay * params`` to the gradient, after L is measured.
        multiplier: a number or an Optax schedule that scales the step, but not λ.
        axis_name: the ``shard_map`` or ``pmap`` axes over which parameters are split.

    Example:
        >>> import jax, jax.numpy as jnp, optax, optax_adgd as oa
        >>> loss = lambda w, x: jnp.mean((x @ w - x.sum(1)) ** 2)
        >>> optimizer, w = oa.adsgd(), jnp.zeros(2)
        >>> @jax.jit
        ... def step(w, state, batch):
        ...     grad_fn = lambda p: jax.grad(loss)(p, batch)
        ...     updates, state = optimizer.update(grad_fn(w), state, w, grad_fn=grad_fn)
        ...     return optax.apply_updates(w, updates), state
        >>> state = optimizer.init(w)
        >>> for batch in jax.random.normal(jax.random.key(0), (300, 16, 2)):
        ...     w, state = step(w, state, batch)
        >>> print(w.round(3))
        [1. 1.]

    References:
        Malitsky and Mishchenko, *Adaptive Gradient Descent without Descent*, ICML 2020.
    """
    if preset not in _PRESETS:
        raise ValueError(f"Unknown `preset` {preset!r}. Choose one of {list(_PRESETS)}.")
    given = (alpha, growth, momentum, smoothing, refresh_every, min_distance)
    chosen = {
        name: fallback if value is None else value
        for name, value, fallback in zip(_SETTINGS, given, _PRESETS[preset], strict=True)
    }
    check_positive("init_stepsize", init_stepsize)
    check_positive("alpha", chosen["alpha"])
    check_positive("growth", chosen["growth"])
    check_number("smoothing", chosen["smoothing"], lambda s: 0 <= s <= 1, "in [0, 1]")
    same_batch.check_settings(chosen["refresh_every"], weight_decay, multiplier)
    if momentum is not None:
        check_number("momentum", momentum, lambda m: 0 <= m < 1, "in [0, 1)")
    if min_distance is not None:
        check_number("min_distance", min_distance, lambda d: d >= 0, "not negative")
    return AdSGD(
        init_stepsize,
        **chosen,
        weight_decay=weight_decay,
        multiplier=multiplier,
        axis_name=axis_name,
    ).transformation()
