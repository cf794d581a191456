"""What "close enough to a minimum" means. Everything here is in units of the start."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import largest
from optax_adgd._numerics.trees import Tree
from optax_adgd._rules import Scalar

# A minimum at exactly 0 has no size of its own, and is resolved to this share of the start.
_VANISHED = 1e-6


class Newton(NamedTuple):
    """What a Newton step would do."""

    move: Scalar  # its largest change of a coordinate, relative to that coordinate's size
    gain: jax.Array  # the decrease of the loss

    def within(self, limit: "Newton") -> jax.Array:
        return (self.gain <= limit.gain) & (self.move <= limit.move)


class Accuracy(NamedTuple):
    eps: float
    first_order: bool = False  # for methods with no model, which pay dearly for each digit

    @property
    def digits(self) -> float:
        """The relative error in each parameter that a solve aims for."""
        return max(1e-5, 4 * self.eps) if self.eps > 1e-10 else 1e-8

    @property
    def reach(self) -> float:
        """The longest relative step over which the loss is taken to be quadratic."""
        return self.eps**0.25

    @property
    def nudge(self) -> float:
        """The shortest relative change that stands well clear of rounding."""
        return self.eps**0.77

    def aim(self, value: jax.Array, rounding: jax.Array) -> Newton:
        """The largest Newton step that is a success.

        ``rounding`` is the loss that an error of one ulp in each parameter costs.
        """
        if self.first_order:
            return self.least(value, rounding)._replace(move=100 * self.digits)
        return Newton(self.digits, self.digits**2 * jnp.abs(value) + 2 * rounding)

    def least(self, value: jax.Array, rounding: jax.Array) -> Newton:
        """The largest that is a success once the solve can get no further."""
        ulps_squared = (self.digits / self.eps) ** 2 if self.first_order else 32
        return Newton(2 * self.reach, self.eps**0.5 / 4 * jnp.abs(value) + ulps_squared * rounding)

    def magnitudes(self, params: Tree, origin: Tree) -> Tree:
        """The numbers whose last digit is each parameter's rounding error."""
        share = _VANISHED if self.eps > 1e-10 else 1.0
        return jax.tree.map(lambda x, x0: jnp.abs(x) + share * jnp.abs(x0), params, origin)


def relative(step: Tree, params: Tree) -> jax.Array:
    """The largest change of a parameter, as a share of its size."""
    return largest(trees.divide_each(trees.absolute(step), trees.sizes(params)))
