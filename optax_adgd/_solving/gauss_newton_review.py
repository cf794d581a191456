"""After the Gauss-Newton round: confirm a clear minimum, or give the fit up to the second stage.

Only the check's plainest success is found here: a positive definite Hessian, with no flat
direction, whose Newton step is small. Anything else needs the whole check.
"""

import jax
import jax.numpy as jnp

from optax_adgd._numerics import trees
from optax_adgd._numerics.scalars import first_match
from optax_adgd._problem.status import AT_REST, RUNNING, Status
from optax_adgd._second_order.accuracy import Newton, Order
from optax_adgd._second_order.curvature import WEAK
from optax_adgd._second_order.dense import inverse_of
from optax_adgd._second_order.products import Products
from optax_adgd._solving.gauss_newton_stepper import GaussNewtonStepper
from optax_adgd._solving.solve_state import Solve


def review(stepper: GaussNewtonStepper, solve: Solve) -> Solve:
    """Changes nothing unless the round is over. A fit that is given up has ``PRECISION_LIMIT``."""
    round, carry, state = solve.round, solve.carry, solve.carry.state
    status = jnp.full_like(carry.status, Status.PRECISION_LIMIT.value)
    if stepper.problem.limits.checked and (hessian := _hessian(stepper, solve)) is not None:
        here, sizes = state.here, trees.sizes(state.here.params)
        held = None if round.bounds.absent else round.bounds.holds(here.params, here.grads)
        inverse, grads = inverse_of(hessian, held, stepper.eps), sizes * here.grads
        step = inverse.times(grads)
        newton = Newton(jnp.abs(step).max(), jnp.sum(step * grads) / 2)

        # In every direction, a move as long as the parameters must show clearly in the loss. The
        # Hessian alone could be all rounding, where its terms cancel.
        rounding = stepper.rounding(round, state)
        inverse_size = jnp.maximum(inverse.inverse_size, state.inverse_size)
        is_clear = (carry.status == AT_REST) & (WEAK * rounding.of_value * inverse_size < 1)
        can_step = jnp.any(state.trial != here.params) & (carry.evaluations < round.end)
        status = first_match(
            (is_clear & rounding.is_small(newton, Order.DENSE), Status.CONVERGED.value),
            (is_clear & can_step, RUNNING),
            otherwise=status,
        )
        solve = solve._replace(products=solve.products + jnp.where(solve.is_due, len(sizes), 0))
    return solve.with_carry(status=jnp.where(solve.is_due, status, carry.status))


def _hessian(stepper: GaussNewtonStepper, solve: Solve) -> jax.Array | None:
    """For steps relative to the parameters' sizes."""
    position = solve.carry.state.here.params
    sizes = trees.sizes(position)
    products = Products(
        stepper.problem, solve.round.initial_scaling, position, stepper.like, solve.is_due
    )
    images = products.exactly_along_each(jnp.diag(sizes))
    return None if images is None else images * sizes[None]
