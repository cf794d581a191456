"""Gauss-Newton's method in a trust region, for a sum of squares (Nocedal and Wright, 4.1 and 10.3).

When the steps have become small, the Hessian is measured. The fit is confirmed if that and
Gauss-Newton's matrix are both clear of rounding, and Newton's step is small. The Hessian alone
could be all rounding, where its terms cancel.
"""

from typing import NamedTuple

from optax_adgd._curvature.secant import Point
from optax_adgd._numerics import arrays
from optax_adgd._numerics.arrays import Array, dot, namespace, times
from optax_adgd._problem.status import AT_REST, RUNNING, UNCONFIRMED, Status
from optax_adgd._quick import newton, trust_region
from optax_adgd._quick.state import State
from optax_adgd._second_order.accuracy import WEAK, Newton, Order, Rounding

_MOST_EVALUATIONS = 20  # slow convergence means large residuals, often those of a poor minimum
_MOST_IF_PATIENT = 50  # for a robust fit or a profile, whose residuals are large at a good one too
_FIRST_RADIUS = 0.05  # of each parameter's size; longer first steps jump into other valleys
# A step is judged by the share of its predicted decrease that it delivers, with the usual limits.
_ACCEPTABLE, _POOR, _GOOD = 1e-4, 0.25, 0.75
_SHRINK, _GROW = 0.25, 2.0  # the next radius, over the step's length, likewise


class Model(NamedTuple):
    matrix: Array  # 2 Jᵀ J, at the last accepted point
    radius: Array  # relative to the parameters' sizes
    variances: Array  # of the inverse matrix, likewise


class GaussNewton(NamedTuple):
    eps: float
    checked: bool  # or else only a given tolerance, or rounding, ends the steps
    is_patient: bool

    @property
    def _most_evaluations(self) -> int:
        return _MOST_IF_PATIENT if self.is_patient else _MOST_EVALUATIONS

    def model(self, typical: Array) -> Model:
        zeros = namespace(typical).zeros_like(typical)
        return Model(
            arrays.outer(zeros, zeros), zeros[0] + _FIRST_RADIUS * len(zeros) ** 0.5, zeros
        )

    def step(self, state: State, seen: Point, matrix: Array) -> tuple[State, Array]:
        """The state with the next trial, and whether the point that was ``seen`` is accepted."""
        xp, is_first, radius = namespace(matrix), state.evaluations == 0, state.model.radius
        ratio, length = self._ratio_and_length(state, seen)
        finite = xp.isfinite(seen.value + (abs(seen.grads) + arrays.diagonal(matrix)).sum(0))
        accepted = finite & (is_first | (ratio > _ACCEPTABLE))
        wider = xp.where(ratio > _GOOD, xp.maximum(radius, _GROW * length), radius)
        radius = xp.where(
            is_first, radius, xp.where(accepted & (ratio >= _POOR), wider, _SHRINK * length)
        )
        here, matrix = arrays.select(
            accepted | is_first, (seen, matrix), (state.here, state.model.matrix)
        )
        state = state._replace(here=here, model=state.model._replace(matrix=matrix, radius=radius))
        state, rests = self._propose(state)
        is_over = (state.evaluations + 1 >= self._most_evaluations) | (is_first & ~finite)
        status = xp.where(is_over, UNCONFIRMED, state.status)
        status = xp.where(
            rests & (finite | ~is_first), AT_REST if self.checked else UNCONFIRMED, status
        )
        # A Jacobian that is not finite says nothing of the gradient in reverse mode.
        status = xp.where(is_first & ~xp.isfinite(seen.value), Status.DIVERGED.value, status)
        return state._replace(status=status), accepted

    def review(self, state: State, hessian: Array) -> State:
        xp, rounding = namespace(hessian), self._rounding(state)
        inverse, _, remaining = newton.measure(state, hessian, self.eps)
        # In every direction, a move as long as the parameters must show clearly in the loss.
        variance = xp.maximum(inverse.variances, state.model.variances).max(0)
        is_clear = WEAK * rounding.of_value * variance < 1
        can_step = (state.trial != state.here.params).any(0)
        can_step &= state.evaluations < self._most_evaluations
        status = xp.where(is_clear & can_step, RUNNING, xp.full_like(state.status, UNCONFIRMED))
        confirmed = is_clear & rounding.is_small(remaining, Order.DENSE)
        return state._replace(status=xp.where(confirmed, Status.CONVERGED.value, status))

    def _rounding(self, state: State) -> Rounding:
        return state.rounding(arrays.diagonal(state.model.matrix), self.eps)

    def _ratio_and_length(self, state: State, seen: Point) -> tuple[Array, Array]:
        """The decrease over the predicted one. Where the values cannot show it, the slopes do."""
        xp, old = namespace(seen.value), state.here
        step, rise = seen.params - old.params, seen.value - old.value
        by_slopes = dot(step, old.grads + seen.grads) / 2
        rise = xp.where(abs(rise) > self._rounding(state).noise, rise, by_slopes)
        predicted = dot(step, old.grads + times(state.model.matrix, step) / 2)
        relative = step / state.sizes
        return xp.where(predicted < 0, rise / predicted, 0), xp.sqrt(dot(relative, relative))

    def _propose(self, state: State) -> tuple[State, Array]:
        """The next trial, and whether the step to it is too small to be worth taking."""
        xp, sizes, rounding = namespace(state.trial), state.sizes, self._rounding(state)
        matrix = sizes[:, None] * state.model.matrix * sizes
        trial, found = trust_region.step_from(state, matrix, state.model.radius, self.eps)
        size = Newton(abs(found.step).max(0), -dot(found.step, found.model.grads) / 2)
        rests = ~(size.move > self.eps)
        rests |= xp.isinf(found.variances.max(0)) & (size.gain <= rounding.noise)
        if self.checked:
            rests |= (found.tries == 1) & rounding.is_small(size, Order.DENSE)
        model = state.model._replace(variances=found.variances)
        return state._replace(trial=trial, model=model), rests
