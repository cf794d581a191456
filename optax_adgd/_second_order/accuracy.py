"""What rounding lets a solve see, and how small a Newton step must be at a minimum."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature.decrease import VALUE_ULPS
from optax_adgd._numerics.arrays import Array, namespace

SINGLE_EPS = float(jnp.finfo(jnp.float32).eps)
_TAU, _DOUBLE_TAU = 1e-5, 1e-8  # a hundred ulps of float32, and √ε of float64
_FEWEST_ULPS = 4  # to aim for in half precision, where rounding alone leaves one or two
_FIRST_ORDER_TAUS = 100.0  # times the error aimed for; what a first-order method can be asked
_ROUNDINGS = 32.0  # evaluating a loss adds noise of several times the parameters' rounding
_VANISHED = 1e-6  # of the start, about 10 ε: in float32 the steps towards a 0 leave that much
_EIGENVALUE_ULPS = 8  # times √n, which is the norm of a matrix of random errors of a few ulps
CLEAR = 10.0  # times its error, so that a resolved eigenvalue has one digit
WEAK = 100.0  # times the rounding of the loss, whose estimate is only an order of magnitude
# Relative lengths of Newton's step. Along the first, a smooth Hessian holds to a few percent. The
# second changes a parameter's order of magnitude, and so can jump into another valley.
NEAR, SAFE = 0.02, 10.0


class Order(enum.Enum):
    """What a method can make of second derivatives, which sets what can be asked of it."""

    FIRST = enum.auto()  # nothing
    FACE = enum.auto()  # a few Newton steps on the face of a prox, between first-order ones
    LIMITED = enum.auto()  # it can take Newton's step, and go on from a lower point
    DENSE = enum.auto()  # its model can take the whole Hessian too

    @property
    def is_first(self) -> bool:
        return self in (Order.FIRST, Order.FACE)


class Newton(NamedTuple):
    """What a Newton step would do."""

    move: Any  # its largest change of a parameter, relative to that parameter's size
    gain: Any  # the decrease of the loss: half the squared Newton decrement

    def within(self, limit: "Newton") -> jax.Array:
        return (self.gain <= limit.gain) & (self.move <= limit.move)

    def ends(self, value: jax.Array) -> jax.Array:
        """Whether it would take away most of a loss of this size."""
        return value < 2 * self.gain


def relative_tolerance(eps: float) -> float:
    """τ: the relative error in each parameter that a solve aims for."""
    return _DOUBLE_TAU if eps < SINGLE_EPS else max(_TAU, _FEWEST_ULPS * eps)


def first_order_tolerance(eps: float) -> float:
    """The same for a first-order method, which pays dearly for each digit."""
    return _FIRST_ORDER_TAUS * relative_tolerance(eps)


def has_fallen(value: jax.Array, before: jax.Array, eps: float) -> jax.Array:
    """Whether the loss is lower than ``before`` by more than its last digits."""
    return value + VALUE_ULPS * eps * jnp.abs(value) < before


def eigenvalue_error(size: int, eps: float) -> float:
    """Of a matrix with a unit diagonal."""
    return _EIGENVALUE_ULPS * size**0.5 * min(eps, SINGLE_EPS)


def magnitudes(position: Array, origin: Array, units: Array, eps: float) -> Array:
    """The numbers whose last digit is each parameter's rounding error, in working coordinates."""
    share = 1.0 if eps < SINGLE_EPS else _VANISHED
    # A huge start must not coarsen the answer, so it counts for no more than the caller's 1.
    return abs(position) + share * namespace(position).minimum(abs(origin), 1 / units)


class Rounding(NamedTuple):
    """The sizes from which the rounding errors near a point follow."""

    eps: float
    value: jax.Array  # |f|
    energy: jax.Array  # Σ Hᵢᵢ xᵢ²: a relative error δ in each parameter costs about δ² times this

    @property
    def floor(self) -> float:
        """The least value whose last digit does not underflow."""
        info = jnp.finfo(self.value.dtype)
        return float(info.tiny / info.eps)

    @property
    def of_params(self) -> jax.Array:
        """What an error of one ulp in each parameter costs, and no less than can be computed."""
        return self.eps * (self.eps * self.energy) + self.floor

    @property
    def of_value(self) -> jax.Array:
        """The error of the loss. The last two terms are those of a sum of squared residuals."""
        sqrt = namespace(self.value).sqrt
        crossed = sqrt(self.value) * sqrt(self.of_params)
        return self.eps * self.value + crossed + self.of_params

    @property
    def of_slope(self) -> jax.Array:
        """The error of a slope along a direction as long as the parameters, from the gradient."""
        return VALUE_ULPS * self.eps * self.energy

    @property
    def noise(self) -> jax.Array:
        """A change of the loss that may be no more than rounding."""
        return (
            (VALUE_ULPS - 2) * self.eps * self.value
            + 2 * self.of_value
            + _ROUNDINGS * self.of_params
        )

    @property
    def flatness(self) -> jax.Array:
        """κ: a direction is flat if its curvature is under this share of the Hessian's diagonal.

        With less, the rounding of the gradient alone would make the Newton step long.
        """
        eps = min(self.eps, SINGLE_EPS)
        share = self.value / jnp.where(self.value > 0, self.value + self.energy, 1)
        return VALUE_ULPS * eps * (jnp.sqrt(share) + eps)

    @property
    def target(self) -> Newton:
        """The Newton step that a second-order method works down to."""
        return Newton(
            relative_tolerance(self.eps),
            relative_tolerance(self.eps) ** 2 * self.value + 2 * self.of_params,
        )

    @property
    def first_order_target(self) -> Newton:
        tau = relative_tolerance(self.eps)
        return Newton(
            first_order_tolerance(self.eps),
            tau**2 * (_ROUNDINGS * self.value + self.energy) + self.of_params,
        )

    @property
    def slight(self) -> jax.Array:
        """A gain that is not worth a failure."""
        return self.eps**0.5 / 4 * self.value

    @property
    def slack(self) -> jax.Array:
        """With what the rounding of the parameters may hide."""
        return self.slight + _ROUNDINGS * self.of_params

    def is_small(self, newton: Newton, order: Order) -> jax.Array:
        """Whether a Newton step is a success at once."""
        if order.is_first:
            return newton.within(self.first_order_target)
        unseen = 2 * self.of_params if order is Order.DENSE else self.of_params + self.of_value
        return newton.within(self.target) | newton.within(
            Newton(first_order_tolerance(self.eps), unseen)
        )

    def is_adequate(self, newton: Newton, order: Order) -> jax.Array:
        """Whether it is one once the solve can get no further."""
        near = newton.within(Newton(2 * self.eps**0.25, self.slack))
        if order.is_first:
            near |= newton.within(
                Newton(
                    first_order_tolerance(self.eps),
                    first_order_tolerance(self.eps) ** 2 * self.energy,
                )
            )
        # A loss that is bound for 0 has no digits of its own.
        near |= newton.ends(self.value) & newton.within(
            Newton(jnp.inf, relative_tolerance(self.eps) ** 2 * self.energy)
        )
        return near | (newton.gain <= _ROUNDINGS * self.of_params)  # however far it goes
