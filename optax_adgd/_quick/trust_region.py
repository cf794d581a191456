"""Levenberg-Marquardt's step: the minimum of a quadratic model within a trust region and a box.

It is ``p = -(A + μ I)⁻¹ g``, with the least ``μ ≥ 0`` that keeps it within the radius. As in
Moré's method, Newton's iteration on ``1 / ‖p‖`` finds that ``μ``, from below.
"""

from typing import NamedTuple

from optax_adgd._numerics import arrays
from optax_adgd._numerics.arrays import Array, dot, namespace, times
from optax_adgd._quick.newton import inverse_of
from optax_adgd._quick.state import Box

_SLACK = 1.25  # times the radius; a step need not meet it exactly
_MOST_FACTORIZATIONS = 8


class Model(NamedTuple):
    matrix: Array  # A
    grads: Array
    radius: Array
    room: Box  # for the step


class Search(NamedTuple):
    model: Model
    step: Array
    pinned: Array  # the entries whose step ends on a bound
    damping: Array  # μ
    variances: Array  # of ``A⁻¹``
    tries: Array  # 1 if neither the radius nor the box has changed the step
    again: Array


def solve(model: Model, eps: float) -> Search:
    """An entry that would leave the room is pinned, and the rest are solved for."""
    xp = namespace(model.grads)

    def improve(old: Search) -> Search:
        matrix, grads, radius, room = old.model
        fixed = xp.where(old.pinned, old.step, 0)
        damped = xp.where(arrays.on_diagonal(grads), matrix + old.damping, matrix)
        inverse = inverse_of(damped, old.pinned, eps)
        free = -inverse.times(grads if room.lower is None else grads + times(matrix, fixed))
        length = xp.sqrt(dot(free, free))
        is_long = length > _SLACK * radius
        along = times(inverse.root, free / length)
        damping = old.damping + xp.where(is_long, (length / radius - 1) / dot(along, along), 0)
        step = room.clip(fixed + free)
        crossed = room.holds(step, -free) & ~old.pinned & ~is_long
        again = (is_long | crossed.any(0)) & (old.tries + 1 < _MOST_FACTORIZATIONS)
        variances = xp.where(old.tries == 0, inverse.variances, old.variances)
        return Search(
            old.model, step, old.pinned | crossed, damping, variances, old.tries + 1, again
        )

    zeros, tries = xp.zeros_like(model.grads), xp.zeros_like(model.radius, xp.int32)
    first = Search(
        model, zeros, model.room.holds(zeros, model.grads), zeros[0], zeros, tries, tries == 0
    )
    return arrays.while_loop(lambda search: search.again, improve, first)
