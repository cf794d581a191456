"""Stepping by Gauss-Newton's method in a trust region: the first round of a least-squares fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature import dense
from optax_adgd._curvature.decrease import Line
from optax_adgd._curvature.secant import Point
from optax_adgd._methods import quasi_newton
from optax_adgd._methods.bounds import Bounds
from optax_adgd._methods.quasi_newton import AdQNState
from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import norms
from optax_adgd._numerics.reductions import product, sum_each
from optax_adgd._numerics.scalars import first_match, together
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import restarts
from optax_adgd._problem.problem import Problem
from optax_adgd._problem.status import AT_REST, ROUND_OVER, RUNNING
from optax_adgd._problem.units import scaling_of
from optax_adgd._second_order import trust_region
from optax_adgd._second_order.accuracy import Newton, Order, Rounding
from optax_adgd._second_order.local import magnitudes
from optax_adgd._solving.stepper import Evaluation, Report, Round, bounds_in

_ROUND = 20  # evaluations; slow convergence means large residuals, often those of a poor minimum
_FIRST_RADIUS = 0.05  # of each parameter's size; longer first steps jump into other valleys
# A step is judged by the share of its predicted decrease that it delivers, with the usual limits.
_ACCEPTABLE, _POOR, _GOOD = 1e-4, 0.25, 0.75
_SHRINK, _GROW = 0.25, 2.0  # the next radius, over the step's length


class State(NamedTuple):
    trial: jax.Array
    here: Point  # the last accepted one
    matrix: jax.Array  # Gauss-Newton's there: 2 Jᵀ J
    radius: jax.Array  # relative to the parameters' sizes
    inverse_size: jax.Array  # see ``trust_region.Step``


class GaussNewtonStepper:
    def __init__(self, problem: Problem, like: Tree) -> None:
        self.problem, self.like, self.eps = problem, like, trees.epsilon(like)

    def start(self, params: Tree) -> tuple[Round, State]:
        scaling = scaling_of(restarts.origin(self.problem, params))
        position, bounds = scaling.position(params), bounds_in(scaling, self.problem.prox, params)
        zeros, size = jnp.zeros_like(position), len(position)
        round = Round(scaling, bounds, jnp.array(False), jnp.int32(_ROUND), zeros[0])
        here, matrix = Point(position, zeros[0], zeros), zeros[:, None] * zeros[None]
        state = State(position, here, matrix, zeros[0] + _FIRST_RADIUS * size**0.5, zeros[0])
        restarts.resume(self.problem, self.method_state(state))  # to refuse what the driver would
        return round, state

    def evaluate(self, round: Round, state: State, number: jax.Array) -> tuple[Evaluation, Tree]:
        assert self.problem.jacobian is not None
        params, units = (
            round.initial_scaling.params(state.trial, self.like),
            round.initial_scaling.units,
        )
        residuals, columns, aux = self.problem.jacobian(params, self.problem.arrays, units)
        value = jnp.sum(residuals**2)
        residuals, columns = residuals.astype(units.dtype), columns.astype(units.dtype)
        grads, matrix = 2 * product(columns, residuals), 2 * product(columns, columns.T)
        return Evaluation(number, value, grads, matrix), aux

    def answer(self, round: Round, state: State) -> Tree:
        return round.initial_scaling.params(state.here.params, self.like)

    def method_state(self, state: State) -> AdQNState:
        """An empty model, from which the default method can go on."""
        return quasi_newton.init(state.trial, dense.init(state.trial))

    def non_finite(self, state: State) -> Tree:
        return ~jnp.isfinite(state.here.grads)

    def rounding(self, round: Round, state: State) -> Rounding:
        here = state.here
        scales = magnitudes(here.params, round.initial_scaling, self.eps)
        shares = round.bounds.free_at(here.params, here.grads)(scales**2)
        diagonal = (state.matrix * jnp.eye(len(shares), dtype=shares.dtype)).sum(1)
        return Rounding(self.eps, here.value, jnp.sum(diagonal * shares))

    def step(self, round: Round, state: State, seen: Evaluation) -> tuple[State, Report]:
        point = Point(state.trial, seen.value.astype(state.radius.dtype), seen.grads)
        is_first = seen.number == 0
        ratio, length, finite = self._judge(round, state, point, seen.matrix)
        accepted = finite & (is_first | (ratio > _ACCEPTABLE))
        radius = first_match(
            (is_first, state.radius),
            (~accepted | (ratio < _POOR), _SHRINK * length),
            (ratio > _GOOD, jnp.maximum(state.radius, _GROW * length)),
            otherwise=state.radius,
        )
        accepted, finite, radius = together((accepted, finite, radius), radius.dtype)
        here, matrix = trees.where(accepted, (point, seen.matrix), (state.here, state.matrix))
        state, rests = self._propose(round, State(state.trial, here, matrix, radius, radius))

        free = (
            round.bounds.free_at(point.params, point.grads)(point.grads)
            / round.initial_scaling.units
        )
        residual = norms(free)[0]
        status = first_match(
            (rests, AT_REST),
            (seen.number + 1 >= round.end, ROUND_OVER),
            otherwise=jnp.full_like(seen.number, RUNNING),
        )
        return state, Report(accepted, residual, finite, jnp.array(False), status)

    def _judge(
        self, round: Round, state: State, point: Point, matrix: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The decrease over the predicted one, the step's length, and whether all is finite."""
        old = state.here
        step = point.params - old.params
        slope, curvature, predicted_curvature, squared, size = sum_each(
            [
                step * old.grads,
                step * (point.grads - old.grads),
                step * product(state.matrix, step),
                (step / trees.sizes(old.params)) ** 2,
                jnp.abs(point.grads) + jnp.abs(matrix).sum(1),
            ]
        )
        line = Line(slope, curvature, point.value - old.value, self.rounding(round, state).noise)
        predicted = slope + predicted_curvature / 2
        ratio = jnp.where(predicted < 0, line.mean_slope / predicted, 0)
        return ratio, jnp.sqrt(squared), jnp.isfinite(size + point.value)

    def _propose(self, round: Round, state: State) -> tuple[State, jax.Array]:
        """The next trial, and whether the step to it is too small to be worth taking."""
        here, bounds, sizes = state.here, round.bounds, trees.sizes(state.here.params)
        room = bounds if bounds.absent else Bounds(*((b - here.params) / sizes for b in bounds))
        matrix, grads = sizes[:, None] * state.matrix * sizes[None], sizes * here.grads
        found = trust_region.solve(matrix, grads, state.radius, room, self.eps)
        trial = bounds.clip(here.params + sizes * found.step)
        if not bounds.absent:  # rounding must not stop a step short of its bound
            trial = jnp.where(found.step <= room.lower, bounds.lower, trial)
            trial = jnp.where(found.step >= room.upper, bounds.upper, trial)
        newton = Newton(jnp.abs(found.step).max(), -jnp.sum(found.step * grads) / 2)
        rounding = self.rounding(round, state)
        rests = ~(newton.move > self.eps)
        if self.problem.limits.checked:
            rests |= found.is_whole & rounding.is_small(newton, Order.DENSE)
        rests |= jnp.isinf(found.inverse_size) & (newton.gain <= rounding.noise)
        return state._replace(trial=trial, inverse_size=found.inverse_size), rests
