"""The curvature that ``adapt`` takes from ``grad_fn``: how a step changes a batch's gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._methods.same_batch import WARMUP, Batch
from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import norms
from optax_adgd._numerics.scalars import cast, representable
from optax_adgd._numerics.trees import AxisName, Tree


class Probe(NamedTuple):
    measured: jax.Array
    sensitivity: jax.Array  # ‖Δg‖ / (‖g‖ λ)


def measure(
    batch: Batch, params: Tree, update: Tree, lam: jax.Array, min_distance: Any, axis_name: AxisName
) -> Probe:
    """Compares this batch's gradient here and at least a whole step ahead."""
    length, size = norms(update, params, axis_name=axis_name)
    length = jnp.where(jnp.isfinite(length), length, 0)
    least = cast(min_distance, lam) * size / jnp.where(length > 0, length, jnp.inf)
    ahead = trees.combine((1, params), (jnp.maximum(lam, least), update))
    secant = batch.secant(params, trees.cast_like(ahead, params), axis_name)

    measured = secant.moved & (secant.grad_norm > 0)
    distance, change, _, grad_norm = (jnp.where(measured, x, 1) for x in secant[1:])
    return Probe(measured, representable(change / grad_norm * (length / distance)))


def averaged(mean: jax.Array, probe: Probe, count: jax.Array, every: Any) -> jax.Array:
    """The mean sensitivity, in which each tenfold stretch of the run counts alike.

    Long steps flatten the loss. In a plain mean over time they would so lengthen themselves.
    """
    now = cast(count, mean) + 1
    since = jnp.clip(now - WARMUP, 1, cast(every, mean))  # the last measurement that was due
    share = jnp.log1p(since / (now - since + WARMUP)) / jnp.log1p(now / WARMUP)
    share = jnp.where(probe.measured, jnp.where(mean > 0, share, 1), 0)
    return (1 - share) * mean + share * probe.sensitivity
