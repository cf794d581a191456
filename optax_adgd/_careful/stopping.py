"""What ends any solve: its limits, divergence, and a stall."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._careful.stepper import Evaluation, Report
from optax_adgd._problem.problem import Limits
from optax_adgd._problem.status import AT_REST, RUNNING, Status

_MAX_NON_FINITE = 64  # in a row; by then a retreat has shrunk the step by 1e-38
_SHORT_ULPS = 100  # a shorter step is within reach of rounding
_CLEAR_FALL = 0.9  # of the residual; noise alone sets smaller records for ever
_PATIENCE = 20  # idle steps that make a stall, which outlast one of AdGD's spikes,
_PATIENCE_DOUBLINGS = 6  # plus one for every 2⁶ steps so far, since slow solves pause for longer


class StepLength(NamedTuple):
    """A step's length, beside the rounding of the parameters."""

    distance: jax.Array
    params_norm: jax.Array
    eps: float

    @property
    def short(self) -> jax.Array:
        ulps = min(_SHORT_ULPS * self.eps, self.eps**0.5)
        return self.distance <= ulps * jnp.maximum(self.params_norm, 1)

    @property
    def is_ulp_sized(self) -> jax.Array:
        return self.distance <= 2 * self.eps * self.params_norm


class Progress(NamedTuple):
    best_value: jax.Array
    best_residual: jax.Array
    idle: jax.Array  # steps since either was bettered

    def after(self, value: jax.Array, report: Report, length: StepLength, idles: Any) -> "Progress":
        """Creeping by an ulp a step is not progress, unless the residual clearly falls."""
        value = jnp.where(report.accepted, value.astype(self.best_value.dtype), self.best_value)
        to_beat = jnp.where(
            length.is_ulp_sized, _CLEAR_FALL * self.best_residual, self.best_residual
        )
        lower = report.accepted & (report.residual < to_beat)
        progress = lower | ((value < self.best_value) & ~length.is_ulp_sized)
        return Progress(
            best_value=jnp.minimum(self.best_value, value),
            best_residual=jnp.where(lower, report.residual, self.best_residual),
            idle=jnp.where(progress, 0, self.idle + idles.astype(jnp.int32)),
        )

    def overdue(self, count: jax.Array) -> jax.Array:
        """The idle steps beyond a stall."""
        return self.idle - _PATIENCE - (count >> _PATIENCE_DOUBLINGS)

    def afresh(self, condition: jax.Array) -> "Progress":
        return self._replace(idle=jnp.where(condition, 0, self.idle))


def no_progress(dtype: Any) -> Progress:
    worst = jnp.array(jnp.finfo(dtype).max)
    return Progress(worst, worst, jnp.zeros((), jnp.int32))


def status(
    report: Report, seen: Evaluation, non_finite: jax.Array, first: Any, limits: Limits
) -> jax.Array:
    """``first`` is the first objective, if known, and residual. ``non_finite`` counts in a row."""
    # Only the check can tell whether a value above the start's is mere rounding.
    above_start, initial = seen.value > first[0], first[1]
    doubtful = (report.status == Status.CONVERGED.value) & above_start
    report = report._replace(status=jnp.where(doubtful, AT_REST, report.status))
    exhausted = (report.status <= RUNNING) & (seen.number >= limits.max_steps)
    result = jnp.where(exhausted, Status.MAX_STEPS.value, report.status)
    if not limits.checked:
        rtol, atol = (jnp.asarray(limit).astype(initial.dtype) for limit in limits[:2])
        met = report.accepted & (report.residual <= atol + rtol * initial)
        result = jnp.where(met, Status.CONVERGED.value, result)
    diverged = ((seen.number == 0) & ~report.finite) | (non_finite >= _MAX_NON_FINITE)
    diverged |= (seen.value == -jnp.inf) | report.escaped
    return jnp.where(diverged, Status.DIVERGED.value, result)
