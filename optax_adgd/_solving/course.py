"""How a solve has fared from one check to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature.decrease import VALUE_ULPS
from optax_adgd._solving.site import Site

_BETTER = 4.0  # a Newton step that gains this many times less than before shows progress
# A step that gives less than an appreciable fall over this has not earned it. At 16, float32's
# rounding alone often did.
_STRAW = 4.0
_RUN_OFF = 8.0  # a growth of the parameters for which the loss should have something to show


class Course(NamedTuple):
    least_gain: jax.Array  # of any earlier check
    least_value: jax.Array
    was_stuck: jax.Array  # at the last check
    travel: jax.Array  # since the last check, relative to the parameters
    marked_value: jax.Array  # when the value last fell appreciably
    marked_size: jax.Array  # of the parameters then; infinite until it has
    size: jax.Array
    value: jax.Array

    def moved(self, distance: jax.Array, size: jax.Array, site: Site) -> "Course":
        """After a step to ``site``, whose parameters have the norm ``size``."""
        size = jnp.maximum(size, 1)
        value, slack = (
            site.value.astype(size.dtype),
            site.accuracy.slack(site.value, 0.0).astype(size.dtype),
        )
        fell = value + slack < self.marked_value
        # A last straw, after many falls too small to count, marks nothing.
        earned = fell & (self.marked_value < jnp.inf) & (value + slack / _STRAW < self.value)
        return self._replace(
            travel=self.travel + distance / size,
            marked_value=jnp.where(fell, value, self.marked_value),
            marked_size=jnp.where(earned, size, self.marked_size),
            size=size,
            value=value,
        )

    def improved(self, gain: jax.Array, site: Site) -> jax.Array:
        noise = VALUE_ULPS * site.accuracy.eps * jnp.abs(site.value)
        return (site.value + noise < self.least_value) | (_BETTER * gain < self.least_gain)

    @property
    def ran_off(self) -> jax.Array:
        return self.size > _RUN_OFF * self.marked_size

    def checked(self, when: jax.Array, gain: jax.Array, stuck: jax.Array, site: Site) -> "Course":
        value = site.value.astype(gain.dtype)
        return self._replace(
            least_gain=jnp.where(when & (gain < self.least_gain), gain, self.least_gain),
            least_value=jnp.where(when & (value < self.least_value), value, self.least_value),
            was_stuck=jnp.where(when, stuck, self.was_stuck),
            travel=jnp.where(when, 0, self.travel),
        )


def init(dtype: Any) -> Course:
    worst, zero = jnp.array(jnp.inf, dtype), jnp.zeros((), dtype)
    return Course(worst, worst, jnp.array(False), zero, worst, worst, zero, worst)
