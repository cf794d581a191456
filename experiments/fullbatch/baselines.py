"""The paper's baselines as Optax transformations: Optax's own where it has them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from optax import GradientTransformationExtraArgs as Transformation

_MAX_TRIALS = 60


def polyak(optimum: float) -> Transformation:
    return optax.polyak_sgd(max_learning_rate=jnp.inf, f_min=optimum)


def armijo() -> Transformation:
    """Doubles the last stepsize, then halves it until ``f`` falls by ``λ ‖g‖² / 2``."""
    search = optax.scale_by_backtracking_linesearch(
        _MAX_TRIALS,
        slope_rtol=0.5,
        decrease_factor=0.5,
        increase_factor=2.0,
        max_learning_rate=jnp.inf,
    )
    return optax.chain(optax.sgd(1.0), search)


def oracle_calls(state: Any) -> jax.Array:
    """The points at which the last step evaluated the function, its gradient, or both."""
    return optax.tree.get(
        state, "num_linesearch_steps", optax.tree.get(state, "calls", jnp.array(1))
    )


class NesterovState(NamedTuple):
    prev_point: jax.Array
    t: jax.Array


def nesterov(stepsize: Any) -> Transformation:
    """Nesterov's 1983 method for convex functions. Optax's has a constant momentum."""

    def update(grads: Any, state: Any, params: Any = None, **_: Any) -> tuple[Any, Any]:
        point, t = params - stepsize * grads, (1 + jnp.sqrt(1 + 4 * state.t**2)) / 2
        ahead = point + (state.t - 1) / t * (point - state.prev_point)
        return ahead - params, NesterovState(point, t)

    return Transformation(lambda params: NesterovState(params, jnp.ones(())), update)


def nesterov_strongly_convex(smoothness: float, convexity: float) -> Transformation:
    """With the constant momentum ``(√L - √μ) / (√L + √μ)``, so it must be told both."""
    root = (convexity / smoothness) ** 0.5
    return optax.sgd(1 / smoothness, (1 - root) / (1 + root), nesterov=True)


class SecantState(NamedTuple):
    prev_params: jax.Array
    prev_grads: jax.Array
    stepsize: jax.Array


def barzilai_borwein(first_stepsize: float, *, long: bool) -> Transformation:
    """``‖s‖² / ⟨s, y⟩`` if ``long``, or else ``⟨s, y⟩ / ‖y‖²``, with no safeguard."""

    def update(grads: Any, state: Any, params: Any = None, **_: Any) -> tuple[Any, Any]:
        s, y = params - state.prev_params, grads - state.prev_grads
        ratio = jnp.vdot(s, s) / jnp.vdot(s, y) if long else jnp.vdot(s, y) / jnp.vdot(y, y)
        stepsize = jnp.where(jnp.any(s != 0), ratio, state.stepsize)
        return -stepsize * grads, SecantState(params, grads, stepsize)

    return Transformation(lambda x: SecantState(x, x, jnp.asarray(first_stepsize, x.dtype)), update)


class EstimateState(NamedTuple):
    minimiser: jax.Array  # of the estimate function
    weight: jax.Array
    smoothness: jax.Array
    calls: jax.Array


def nesterov_line_search() -> Transformation:
    """The accelerated method of Nesterov (2013), which takes two gradients a trial."""

    def update(_: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        gradient: Callable[[jax.Array], jax.Array] = jax.grad(extra["value_fn"])

        def attempt(last: Any) -> Any:
            smoothness = 2 * last[0]
            a = (1 + jnp.sqrt(1 + 2 * smoothness * state.weight)) / smoothness
            y = (state.weight * params + a * state.minimiser) / (state.weight + a)
            point = y - gradient(y) / smoothness
            slope = gradient(point)
            passed = jnp.vdot(slope, y - point) >= jnp.vdot(slope, slope) / smoothness
            return smoothness, a, point, slope, passed, last[5] + 2

        first = (state.smoothness / 2, state.weight, params, params, jnp.array(False), jnp.int32(0))
        smoothness, a, point, slope, _, calls = jax.lax.while_loop(
            lambda last: ~last[4] & (last[5] < 2 * _MAX_TRIALS), attempt, first
        )
        new = EstimateState(state.minimiser - a * slope, state.weight + a, smoothness / 2, calls)
        return point - params, new

    return Transformation(
        lambda x: EstimateState(x, jnp.zeros(()), jnp.ones(()), jnp.int32(0)), update
    )
