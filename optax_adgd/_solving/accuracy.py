"""What "close enough to a minimum" means. Everything here is in units of the start."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._methods.quasi_newton import SHORT_STEP
from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import largest
from optax_adgd._numerics.trees import Tree
from optax_adgd._rules import Scalar

# A minimum at exactly 0 has no size of its own, and is resolved to this share of the start.
_VANISHED = 1e-6
_DIGITS, _DOUBLE_DIGITS = 1e-5, 1e-8  # a hundred ulps of float32, and √ε of float64
_FEWEST_ULPS = 4  # to aim for, in half precision
_NUDGE = 0.77  # the power of ε that is 40 ulps in float32
_VISIBLE = 2 / 3  # and 200 ulps
_SLACK = 0.25  # of √ε; a gain of under 1e-4 of the loss in float32
_ROUNDINGS = 32.0  # evaluating a loss adds noise of several times the parameters' rounding
_CRUDE = 100.0  # times the error aimed for; what a first-order method can be asked


class Newton(NamedTuple):
    """What a Newton step would do."""

    move: Any  # its largest change of a coordinate, relative to that coordinate's size
    gain: Any  # the decrease of the loss

    def within(self, limit: "Newton") -> jax.Array:
        return (self.gain <= limit.gain) & (self.move <= limit.move)


class Accuracy(NamedTuple):
    """In its methods, ``rounding`` is the loss that an ulp's error in each parameter costs."""

    eps: float
    first_order: bool = False  # for methods with no model, which pay dearly for each digit

    @property
    def _is_double(self) -> bool:
        return self.eps < float(jnp.finfo(jnp.float32).eps)

    @property
    def digits(self) -> float:
        """The relative error in each parameter that a solve aims for."""
        return _DOUBLE_DIGITS if self._is_double else max(_DIGITS, _FEWEST_ULPS * self.eps)

    @property
    def nearby(self) -> float:
        """A relative distance that changes no curvature."""
        return _CRUDE * self.digits

    @property
    def reach(self) -> float:
        """The longest relative step over which the loss is taken to be quadratic."""
        return self.eps**SHORT_STEP

    @property
    def nudge(self) -> float:
        """The shortest relative change of a parameter that stands well clear of rounding."""
        return self.eps**_NUDGE

    @property
    def visible(self) -> float:
        """The same for the loss."""
        return self.eps**_VISIBLE

    def aim(self, value: jax.Array, rounding: jax.Array) -> Newton:
        """The largest Newton step that is a success at once."""
        gain = self.digits**2 * jnp.abs(value)
        if self.first_order:
            return Newton(self.nearby, _ROUNDINGS * gain + self._cost(1, rounding))
        # Where rounding is a visible share of a loss that has not vanished, one look is not enough.
        coarse = (rounding > self.visible * jnp.abs(value)) & (
            jnp.abs(value) > _ROUNDINGS * rounding
        )
        return Newton(self.digits, gain + jnp.where(coarse, 0, 2 * rounding))

    def adequate(self, newton: Newton, value: jax.Array, rounding: jax.Array) -> jax.Array:
        """Whether a Newton step is a success once the solve can get no further."""
        near = newton.within(Newton(2 * self.reach, self.slack(value, rounding)))
        if self.first_order:
            near |= newton.within(Newton(self.nearby, self._cost(_CRUDE, rounding)))
        return near | (newton.gain <= self.slack(0.0, rounding))  # however far it goes

    def slack(self, value: Scalar, rounding: Scalar) -> jax.Array:
        """A gain that is not worth a failure."""
        return _SLACK * self.eps**0.5 * jnp.abs(value) + _ROUNDINGS * rounding

    def _cost(self, multiple: float, rounding: jax.Array) -> jax.Array:
        """Of a ``multiple`` of the error aimed for, in every parameter."""
        return (multiple * self.digits / self.eps) ** 2 * rounding

    def magnitudes(self, params: Tree, origin: Tree) -> Tree:
        """The numbers whose last digit is each parameter's rounding error."""
        share = 1.0 if self._is_double else _VANISHED
        return jax.tree.map(lambda x, x0: jnp.abs(x) + share * jnp.abs(x0), params, origin)


def relative(step: Tree, params: Tree) -> jax.Array:
    """The largest change of a parameter, as a share of its size."""
    return largest(trees.divide_each(trees.absolute(step), trees.sizes(params)))
