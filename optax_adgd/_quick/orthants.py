"""The lasso as a smooth problem in a box, which is an orthant (Andrew and Gao, 2007).

While no parameter changes its sign, ``|x|`` is linear. One that has reached 0 takes the sign in
which the loss falls, and its bound holds it there unless the loss is steeper than the penalty.
"""

import numpy as np

from optax_adgd._curvature.secant import Point
from optax_adgd._methods.bounds import Bounds
from optax_adgd._numerics.arrays import Array
from optax_adgd._problem.penalty import Penalty
from optax_adgd._quick.state import State


def penalized(penalty: Penalty, state: State, seen: Point) -> Point:
    """The loss's own value and gradient, with those of the penalty in the state's orthant."""
    params = seen.params * state.units
    slopes = (penalty.l1 * _signs(state.box) + penalty.l2 * params) * state.units
    return Point(seen.params, seen.value + penalty.at(params), seen.grads + slopes)


def reoriented(penalty: Penalty, state: State) -> State:
    """In the orthant that the next step should take."""
    here, l1, old = state.here, penalty.l1 * state.units, _signs(state.box)
    heading = np.where(here.params == 0, l1 * old - here.grads, here.params)
    zero, has_kink = np.zeros_like(l1), l1 > 0
    box = Bounds(
        np.where(has_kink & (heading >= 0), zero, -np.inf),
        np.where(has_kink & (heading < 0), zero, np.inf),
    )
    return state._replace(box=box, here=here._replace(grads=here.grads + l1 * (_signs(box) - old)))


def _signs(box: Bounds) -> Array:
    return (box.lower == 0).astype(box.lower.dtype) - (box.upper == 0)
