"""The minimum of a quadratic model within a trust region and a box.

It is Levenberg and Marquardt's ``p = -(A + μ I)⁻¹ g``, with the least ``μ ≥ 0`` that keeps it
within the radius. As in Moré's method, Newton's iteration on ``1 / ‖p‖`` finds that ``μ``, from
below. The bounds that hold are found by Hintermüller, Ito and Kunisch's active sets. To merely clip
the step is poor where a stiff term ties the parameters together.
"""

from typing import NamedTuple

from optax_adgd._methods.bounds import Bounds
from optax_adgd._numerics import arrays
from optax_adgd._numerics.arrays import Array, dot, namespace, times
from optax_adgd._quick.newton import Inverse, inverse_of
from optax_adgd._quick.state import State

_SLACK = 1.25  # times the radius, which is itself only known to a factor of two
_MOST_FACTORIZATIONS = 8  # μ and the bounds that hold each settle in two or three, or never


class Model(NamedTuple):
    """Relative to the parameters' sizes."""

    matrix: Array  # A
    grads: Array
    radius: Array
    room: Bounds  # for the step


class Search(NamedTuple):
    model: Model
    step: Array
    pinned: Array  # the entries whose step ends on a bound
    damping: Array  # μ
    variances: Array  # of ``A⁻¹``
    inverse: Inverse  # of ``A + μ I``, for the entries that are not pinned
    tries: Array  # 1 if neither the radius nor the box has changed the step
    is_settled: Array


def step_from(state: State, matrix: Array, radius: Array, eps: float) -> tuple[Array, Search]:
    """The point that the step leads to, and how that was found."""
    xp, here, box, sizes = namespace(matrix), state.here, state.box, state.sizes
    room = box if box.absent else Bounds(*((side - here.params) / sizes for side in box))
    found = _solve(Model(matrix, sizes * here.grads, radius, room), eps)
    point = box.clip(here.params + sizes * found.step)
    if not box.absent:  # rounding must not stop a step short of its bound
        point = xp.where(found.step <= room.lower, box.lower, point)
        point = xp.where(found.step >= room.upper, box.upper, point)
    return point, found


def _solve(model: Model, eps: float) -> Search:
    """An entry that would leave the room is pinned, and let go if the others' step pulls it in."""
    xp = namespace(model.grads)

    def improve(old: Search) -> Search:
        matrix, grads, radius, room = old.model
        fixed = xp.where(old.pinned, old.step, 0)
        damped = xp.where(arrays.on_diagonal(grads), matrix + old.damping, matrix)
        inverse = inverse_of(damped, old.pinned, eps)
        free = -inverse.times(grads if room.absent else grads + times(matrix, fixed))
        length = xp.sqrt(dot(free, free))
        is_long = length > _SLACK * radius
        along = times(inverse.root, free / length)
        damping = old.damping + xp.where(is_long, (length / radius - 1) / dot(along, along), 0)
        step, pinned = room.clip(fixed + free), old.pinned
        if not room.absent:
            slopes = xp.where(pinned, grads + times(damped, fixed + free), -free)
            pinned = xp.where(is_long, pinned, room.holds(step, slopes))
        is_settled = ~is_long & (pinned == old.pinned).all(0)
        variances = xp.where(old.tries == 0, inverse.variances, old.variances)
        found = step, pinned, damping, variances, inverse
        return Search(old.model, *found, old.tries + 1, is_settled)

    zeros, tries = xp.zeros_like(model.grads), xp.zeros_like(model.radius, xp.int32)
    held, blank = model.room.holds(zeros, model.grads), Inverse(xp.zeros_like(model.matrix), zeros)
    first = Search(model, zeros, held, zeros[0], zeros, blank, tries, tries > 0)
    goes_on = lambda search: ~search.is_settled & (search.tries < _MOST_FACTORIZATIONS)
    return arrays.while_loop(goes_on, improve, first)
