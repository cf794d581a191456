"""Levenberg-Marquardt's step: the minimum of a quadratic model within a trust region and a box.

It is ``p = -(A + μ I)⁻¹ g``, with the least ``μ ≥ 0`` that keeps it within the radius. As in
Moré's method, Newton's iteration on ``1 / ‖p‖`` finds that ``μ``, from below.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._methods.bounds import Bounds
from optax_adgd._numerics.reductions import product
from optax_adgd._numerics.scalars import representable
from optax_adgd._second_order.dense import Inverse, inverse_of

_SLACK = 1.25  # times the radius; a step need not meet it exactly
_MOST_FACTORIZATIONS = 8


class Step(NamedTuple):
    step: jax.Array
    is_whole: jax.Array  # whether neither the radius nor the box has changed it
    inverse_size: jax.Array  # the largest diagonal entry of ``A⁻¹``; infinite if rounding hides it


class _Search(NamedTuple):
    step: jax.Array
    pinned: jax.Array  # the entries whose step ends on a bound
    damping: jax.Array  # μ
    inverse_size: jax.Array
    tries: jax.Array
    again: jax.Array


def solve(matrix: jax.Array, grads: jax.Array, radius: jax.Array, room: Bounds, eps: float) -> Step:
    """``room`` bounds the step. An entry that would leave it is pinned, and the rest solved for."""

    def improve(old: _Search) -> _Search:
        damped = matrix + old.damping * jnp.eye(len(grads), dtype=grads.dtype)
        fixed = jnp.where(old.pinned, old.step, 0)
        slopes = grads if room.absent else grads + product(matrix, fixed)
        inverse = inverse_of(damped, None if room.absent else old.pinned, eps)
        free = -inverse.times(slopes)
        length = jnp.sqrt(jnp.sum(free**2))
        is_long = length > _SLACK * radius
        damping = old.damping + jnp.where(is_long, _more_damping(inverse, free, length, radius), 0)
        step = room.clip(fixed + free)
        crossed = (room.inward(step) * free < 0) & ~is_long
        again = (is_long | crossed.any()) & (old.tries + 1 < _MOST_FACTORIZATIONS)
        inverse_size = jnp.where(old.tries == 0, inverse.inverse_size, old.inverse_size)
        return _Search(step, old.pinned | crossed, damping, inverse_size, old.tries + 1, again)

    zeros = jnp.zeros_like(grads)
    held = room.holds(zeros, grads)
    first = _Search(zeros, held, zeros[0], zeros[0], jnp.int32(0), jnp.array(True))
    found = jax.lax.while_loop(lambda search: search.again, improve, first)
    return Step(found.step, found.tries == 1, found.inverse_size)


def _more_damping(
    inverse: Inverse, step: jax.Array, length: jax.Array, radius: jax.Array
) -> jax.Array:
    """Hebden's correction of ``μ``."""
    along = product(inverse.root, step / representable(length))
    return (length / radius - 1) / representable(jnp.sum(along**2))
