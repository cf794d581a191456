"""What a step reveals about the loss: ``‖Δx‖`` and ``‖Δg‖``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._numerics.norms import Difference, norms, secant_norms
from optax_adgd._numerics.scalars import representable, together
from optax_adgd._numerics.trees import AxisName, Tree
from optax_adgd._rules import divide

_LARGEST_RATIO = 1e15  # its square is finite in float32


class Point(NamedTuple):
    params: Tree
    value: Any  # the loss, where it is known
    grads: Tree


class Secant(NamedTuple):
    """What the last step revealed."""

    finite: jax.Array
    distance: jax.Array  # ‖Δx‖
    grad_change: jax.Array  # ‖Δg‖
    # These two cost a pass over memory, and are 0 where no safeguard will read them.
    params_norm: jax.Array
    grad_norm: jax.Array

    @property
    def moved(self) -> jax.Array:
        return self.finite & (self.distance > 0)

    @property
    def curved(self) -> jax.Array:
        return self.moved & (self.grad_change > 0)

    @property
    def changed_in_place(self) -> jax.Array:
        return ~self.moved & (self.grad_change > 0)

    @property
    def inverse_curvature(self) -> jax.Array:
        """``1 / L = ‖Δx‖ / ‖Δg‖``, infinite where no curvature was seen."""
        return jnp.where(
            self.curved, representable(divide(self.distance, self.grad_change)), jnp.inf
        )


class Needs(NamedTuple):
    """What to measure besides the two differences."""

    sizes: jax.Array | bool = True  # ‖x‖ and ‖g‖
    whole_gradient: jax.Array | bool = False  # ‖g‖ in the place of ‖Δg‖, at no further cost


def measure(new: Point, old: Point, needs: Needs, axis_name: AxisName) -> Secant:
    """Measures Δx on the parameters, since a chain may have altered the step."""
    step = Difference(new.params, old.params)
    change = Difference(new.grads, old.grads, needs.whole_gradient)
    measured = secant_norms(step, change, needs.sizes, axis_name)
    finite = jnp.isfinite(measured[0]) & jnp.isfinite(measured[1])
    if new.value is not None:
        finite &= jnp.isfinite(new.value).all()
    return together(Secant(finite, *jnp.where(finite, measured, 0)), measured.dtype)


def relative_grad_norms(
    new: Point, old: Point, secant: Secant, axis_name: AxisName
) -> Callable[[], tuple[jax.Array, jax.Array]]:
    """For ``Measurement``: it computes them only if a rule asks."""

    def compute() -> tuple[jax.Array, jax.Array]:
        both = jnp.where(secant.curved, norms(new.grads, old.grads, axis_name=axis_name), 0)
        ratios = jnp.minimum(both / jnp.where(secant.curved, secant.grad_change, 1), _LARGEST_RATIO)
        return ratios[0], ratios[1]

    return compute
