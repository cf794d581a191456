"""What the quick stage knows of each problem. Its arrays are laid out as in ``arrays``."""

from typing import Any, NamedTuple

from optax_adgd._curvature.secant import Point
from optax_adgd._numerics import arrays
from optax_adgd._numerics.arrays import Array, namespace
from optax_adgd._second_order.accuracy import Rounding, magnitudes
from optax_adgd._solving.history import History


class Box(NamedTuple):
    """Both sides are ``None`` if there are no bounds."""

    lower: Array = None
    upper: Array = None

    def or_infinite(self, position: Array) -> "Box":
        if self.lower is not None:
            return self
        far = namespace(position).full_like(position, float("inf"))
        return Box(-far, far)

    def clip(self, position: Array) -> Array:
        if self.lower is None:
            return position
        xp = namespace(position)
        return xp.minimum(xp.maximum(position, self.lower), self.upper)

    def holds(self, position: Array, grads: Array) -> Array:
        """Whether each parameter is fixed, or the gradient presses it against its bound."""
        if self.lower is None:
            return namespace(position).zeros(position.shape, bool)
        low, high = position <= self.lower, position >= self.upper
        return (low & (grads > 0)) | (high & (grads < 0)) | (low & high)


class State(NamedTuple):
    """Points are in working coordinates: each parameter is divided by its unit."""

    index: Array  # of the problem, among those that began together
    units: Array
    origin: Array  # the start that gave the units
    typical: Array  # see ``units.typical_sizes``
    box: Box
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
        return vector if self.box.lower is None else namespace(vector).where(self.held, 0, vector)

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
