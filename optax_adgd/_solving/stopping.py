"""When a solve ends, and with which status. ``docs/minimize.md`` gives the reasons."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._rules import divide
from optax_adgd._solving.solution import RUNNING, Status

_PATIENCE = 20  # idle steps, plus one for every 50 steps so far, that mark the precision limit
_NOISE = 0.05
_ROUNDING_ULPS = 100
_MAX_NON_FINITE = 64  # in a row; by then a retreat has shrunk the step by 1e-38


class Limits(NamedTuple):
    """With ``rtol`` and ``atol`` both ``None``, the default test applies."""

    rtol: Any
    atol: Any
    max_steps: Any


class Observation(NamedTuple):
    """One evaluated point, beside the last accepted one."""

    step: jax.Array
    value: jax.Array
    residual: jax.Array
    estimate: jax.Array  # the residual without a proximal solve's allowance for rounding
    grad_norm: jax.Array
    prev_residual: jax.Array
    distance: jax.Array
    params_norm: jax.Array
    stepsize_grew: jax.Array
    finite: jax.Array
    accepted: jax.Array


class Monitor(NamedTuple):
    initial_residual: jax.Array
    prev_estimate: jax.Array
    best_value: jax.Array
    best_residual: jax.Array
    curvature: jax.Array  # the largest seen over a step too long to be rounding or a kink
    jitter: jax.Array  # the residual's relative changes since the last progress, summed
    idle: jax.Array
    non_finite: jax.Array


def init(dtype: Any) -> Monitor:
    zero, worst = jnp.zeros((), dtype), jnp.array(jnp.finfo(dtype).max)
    count = jnp.zeros((), jnp.int32)
    return Monitor(zero, zero, worst, worst, zero, zero, count, count)


def check(old: Monitor, seen: Observation, limits: Limits, eps: float) -> tuple[Monitor, jax.Array]:
    """Takes in one observation and returns the status, which may be ``RUNNING``."""
    dtype, first = seen.residual.dtype, seen.step == 0
    residual = jnp.where(seen.finite, seen.residual, seen.prev_residual)
    tolerance = 1e-5 if eps > 1e-10 else 1e-8
    rounding = min(_ROUNDING_ULPS * eps, eps**0.5)
    scale = jnp.maximum(seen.params_norm, 1)

    short = seen.distance <= rounding * scale

    # At the rate the residual just changed, how far away is its zero?
    estimate = jnp.where(seen.finite, seen.estimate, old.prev_estimate)
    change = jnp.where(first, 0, jnp.abs(estimate - old.prev_estimate))
    remaining = residual / jnp.where(change > 0, change, 1) * seen.distance
    close = (estimate == 0) | ((change > 0) & (remaining <= max(tolerance, 4 * eps) * scale))
    # The first step counts even if rejected: from the optimum it is the only long one.
    measured = seen.accepted | (seen.step == 1)
    curvature = jnp.where(measured, change / jnp.maximum(seen.distance, eps**0.5 * scale), 0)

    # Creeping along by an ulp a step is not progress, unless the residual clearly falls.
    creeps = seen.distance <= 2 * eps * seen.params_norm
    value = jnp.where(seen.accepted, seen.value.astype(dtype), old.best_value)
    lower = seen.accepted & (residual < old.best_residual * jnp.where(creeps, 0.9, 1).astype(dtype))
    best_residual = jnp.where(lower, residual, old.best_residual)
    progress = lower | ((value < old.best_value) & ~creeps)
    idles = short & ~seen.stepsize_grew  # a growing stepsize may yet get things moving
    wobble = jnp.minimum(divide(change, estimate), 1)
    new = Monitor(
        initial_residual=jnp.maximum(old.initial_residual, jnp.where(first, residual, 0)),
        prev_estimate=jnp.where(seen.accepted, estimate, old.prev_estimate),
        best_value=jnp.minimum(old.best_value, value),
        best_residual=best_residual,
        curvature=jnp.maximum(old.curvature, curvature),
        jitter=jnp.where(progress, 0, old.jitter + jnp.where(short & seen.finite, wobble, 0)),
        idle=jnp.where(progress, 0, old.idle + idles.astype(jnp.int32)),
        non_finite=jnp.where(seen.finite, 0, old.non_finite + 1),
    )

    # Once stalled, wait a little for a point that is not one of AdGD's spikes.
    overdue = (new.idle - _PATIENCE - seen.step // 50).astype(dtype)
    current = jnp.where(seen.accepted, residual, seen.prev_residual)
    stalled = (overdue >= 0) & (current <= best_residual * (1 + overdue) ** 2)
    if limits.rtol is None:
        small = residual <= tolerance * jnp.minimum(new.initial_residual, 10)
        # Where a penalty cancels the gradient, the first step is too short to show the
        # curvature, but the cancellation is evidence of its own.
        cancelled = jnp.where(seen.accepted, seen.grad_norm - 2 * residual, 0)
        at_rounding = current <= rounding * jnp.maximum(new.curvature * scale, cancelled / eps**0.5)
        # Rounding noise changes from one point to the next. A real slope holds steady.
        is_noise = new.jitter >= _NOISE * new.idle.astype(dtype)
        converged = (seen.accepted & small & close) | (stalled & is_noise & at_rounding)
    else:
        rtol, atol = (jnp.asarray(limit).astype(dtype) for limit in (limits.rtol, limits.atol))
        converged = seen.accepted & (residual <= atol + rtol * new.initial_residual)
    diverged = (
        (first & ~seen.finite)
        | (seen.value == -jnp.inf)
        | ~jnp.isfinite(seen.params_norm)
        | (new.non_finite >= _MAX_NON_FINITE)
    )

    status = jnp.array(RUNNING, jnp.int32)
    for condition, outcome in [  # later ones take precedence
        (seen.step >= limits.max_steps, Status.MAX_STEPS),
        (stalled, Status.PRECISION_LIMIT),
        (converged, Status.CONVERGED),
        (diverged, Status.DIVERGED),
    ]:
        status = jnp.where(condition, outcome.value, status)
    return new, status
