"""Between two rounds of any other method, which cannot use a Hessian.

A check that does not end the solve says how far the method's residual has yet to fall.
"""

import jax
import jax.numpy as jnp

from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.scalars import representable
from optax_adgd._problem import stationarity
from optax_adgd._problem.problem import ALWAYS_DENSE
from optax_adgd._second_order import dense, face, krylov
from optax_adgd._second_order.accuracy import Newton, Order
from optax_adgd._second_order.local import unconstrained
from optax_adgd._solving.solve_state import Solve, checked, only_if
from optax_adgd._solving.wrapped import Wrapped, stepsize_of

_LEAST_FALL, _MOST_FALL = 2.0, 1e4  # of the residual in a round


def review(stepper: Wrapped, solve: Solve) -> Solve:
    """Changes nothing unless the round is over."""
    return only_if(solve.is_due, lambda old: _measured(stepper, old, solve.is_due), solve)


def _measured(stepper: Wrapped, solve: Solve, wanted: jax.Array) -> Solve:
    problem, round, state = stepper.problem, solve.round, solve.carry.state
    params, start = state.accepted, round.start
    round = round._replace(plain=round.plain | start.is_outgrown(start.position(params)))
    if problem.prox is None:
        local = unconstrained(problem, round.chart, params, wanted)
    else:
        local = face.of_prox(problem, round.chart, params, stepsize_of(state.method_state), wanted)
    if flat.size(params) <= ALWAYS_DENSE and problem.suits_dense(params):
        curvature = dense.measure(local, wanted, wanted)
    else:
        curvature = krylov.measure(local, None, wanted)
    wrong_units = round.chart.is_too_fine(curvature.sloped, local.here.grads, local.here.value)

    if problem.chooses_model and problem.prox is not None:
        # From a huge start, the same numbers in the caller's units lose less to rounding.
        shrinks = round.has_huge_units & curvature.cancels
        shrunk = start.params(trees.divide_each(local.here.params, start.units), params)
        shrunk = stationarity.feasible(problem.prox, shrunk)
        state = state._replace(trial=trees.where(shrinks, shrunk, state.trial))
        wrong_units |= shrinks
    state = state._replace(progress=state.progress.afresh(wanted))
    solve = solve.with_carry(state=state, evaluations=solve.carry.evaluations + 1)
    solve, verdict = checked(problem, solve, local, curvature, Order.FIRST, wanted & ~wrong_units)

    fall = _fall(verdict.newton, curvature.rounding.first_order_aim)
    tolerance = state.residual / (fall * representable(stepper.reference(state)))
    round = round._replace(plain=round.plain | wrong_units, tolerance=tolerance)
    return solve._replace(round=round, products=solve.products + curvature.products)


def _fall(newton: Newton, aim: Newton) -> jax.Array:
    """Of the residual, that should bring the Newton step within the ``aim``."""
    excess = jnp.maximum(newton.move / aim.move, jnp.sqrt(newton.gain / aim.gain))
    return jnp.clip(_LEAST_FALL * jnp.nan_to_num(excess), _LEAST_FALL, _MOST_FALL)
