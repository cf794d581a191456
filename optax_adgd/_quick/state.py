"""What the quick stage knows of each problem. Its arrays are laid out as in ``arrays``."""

from typing import Any, NamedTuple

from optax_adgd._curvature.secant import Point
from optax_adgd._methods.bounds import Bounds
from optax_adgd._numerics import arrays
from optax_adgd._numerics.arrays import Array, namespace
from optax_adgd._second_order.accuracy import Rounding, magnitudes
from optax_adgd._solving.history import History


class State(NamedTuple):
    """Points are in working coordinates: each parameter is divided by its unit."""

    index: Array  # of the problem, among those that began together
    units: Array
    origin: Array  # the start that gave the units
    typical: Array  # see ``Scaling.typical``
    box: Bounds
    here: Point  # the last accepted point
    outputs: Any  # of the loss there: its value in its own dtype, and its auxiliary output
    trial: Array  # the next point to evaluate
    model: Any  # the method's own
    evaluations: Array
    products: Array  # with the Hessian
    initial_value: Array  # before the first evaluation, these two are those of a restart
    initial_residual: Array
    history: History | None
    status: Array

    @property
    def sizes(self) -> Array:
        """Beside which a step counts as long or short."""
        return namespace(self.trial).maximum(abs(self.here.params), self.typical)

    @property
    def held(self) -> Array:
        return self.box.holds(self.here.params, self.here.grads)

    def free(self, vector: Array) -> Array:
        """With 0 for the parameters that a bound holds."""
        return self.box.free_at(self.here.params, self.here.grads)(vector)

    def length(self, step: Array) -> Array:
        """The largest change of a parameter, relative to its size."""
        return (abs(step) / self.sizes).max(0)

    @property
    def residual(self) -> Array:
        return arrays.norm(self.free(self.here.grads) / self.units)

    @property
    def entry(self) -> History:
        """Of the last evaluation. Neither method has a stepsize."""
        stepsize = namespace(self.trial).zeros_like(self.initial_residual)
        return History(self.evaluations - 1, self.outputs[0], self.residual, stepsize)

    def rounding(self, curvatures: Array, eps: float) -> Rounding:
        """By the diagonal of a Hessian."""
        scales = self.free(magnitudes(self.here.params, self.origin, self.units, eps))
        return Rounding(eps, abs(self.here.value), arrays.dot(curvatures, scales**2))
