"""What the careful stage will do for a problem, decided once from its shapes and its method."""

from typing import NamedTuple

from optax_adgd._numerics import flat
from optax_adgd._problem.problem import ALWAYS_DENSE, ROUND, Problem, QuasiNewton
from optax_adgd._second_order.accuracy import Order

_LONG_ROUND = 200  # steps, so that a look at the units in between costs next to nothing
# The default method for a prox measures the Hessian after so many steps, and one more for each so
# many parameters. That is early, since a face's Hessian takes no product for a zero.
_FACE_ROUND, _PARAMETERS_A_STEP = 5, 12


class Plan(NamedTuple):
    driver: QuasiNewton | None  # None for a method that is stepped through Optax's interface
    order: Order
    forms_hessian: bool  # or else it takes conjugate gradients
    measures: bool  # whether a review ever measures the Hessian
    round_length: int
    may_restart: bool  # a method that the caller gave keeps its state

    @property
    def has_rounds(self) -> bool:
        """An Optax method with explicit tolerances has nothing to pause for."""
        return self.driver is not None or self.measures

    @property
    def uses_hessian(self) -> bool:
        """Whether the steps gain from a Hessian that is measured before they have come to rest."""
        return self.order in (Order.DENSE, Order.FACE)


def plan_of(problem: Problem) -> Plan:
    params, driver, checked = problem.start.params, problem.quasi_newton(), problem.limits.checked
    size, is_small = flat.size(params), problem.suits_dense(params)
    if driver is None:
        is_default = problem.chooses_model and problem.prox is not None
        order = Order.FACE if checked and is_default and is_small else Order.FIRST
        forms_hessian = is_small and (order is Order.FACE or size <= ALWAYS_DENSE)
        length = _FACE_ROUND + size // _PARAMETERS_A_STEP
        return Plan(None, order, forms_hessian, checked, length, is_default)

    driver = driver._replace(dense=is_small if driver.dense is None else driver.dense)
    if driver.dense and not flat.is_sharded(params):
        measures = checked or problem.cost.is_high
        length = problem.cost.dense_round(size) if measures else _LONG_ROUND
        return Plan(driver, Order.DENSE, True, measures, length, True)
    length = 2 * ROUND if checked else _LONG_ROUND
    return Plan(driver, Order.LIMITED, is_small, checked, length, True)
