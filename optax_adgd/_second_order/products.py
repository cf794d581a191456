"""Products with the Hessian of a problem's loss, in working coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._numerics import trees
from optax_adgd._numerics.branches import when
from optax_adgd._numerics.reductions import inner, size_terms, sums
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import stationarity
from optax_adgd._problem.problem import Problem
from optax_adgd._problem.units import Scaling
from optax_adgd._second_order.hessian import Linear, by_differences
from optax_adgd._staging import chunks
from optax_adgd._staging.closures import can_trace


class Derivatives(NamedTuple):
    """Along each of a stack of directions."""

    slopes: jax.Array
    images: Tree  # under the Hessian
    products: Any  # that they took


class Products:
    """At ``position``. A lane of a batch in which they are not ``wanted`` takes no rare branch."""

    def __init__(
        self, problem: Problem, scaling: Scaling, position: Tree, like: Tree, wanted: jax.Array
    ) -> None:
        self._problem, self._chart, self._position = problem, scaling, position
        self._like, self._wanted = like, wanted

    def along_each(self, directions: Tree, grads: Tree) -> Derivatives:
        """A chunk at a time.

        An exact slope is by forward mode. Along a soft direction that rounds far less than the
        inner product with the gradient, whose entries may each see differently rounded residuals.
        """
        if not self._is_exact(jax.vmap(self._exactly), directions):
            slopes, images = jax.lax.map(
                lambda v: (inner(grads, v), self._by_differences(v)), directions
            )
            return Derivatives(slopes, images, len(directions))
        in_chunks = lambda each, rows: chunks.map_rows(each, rows, self._problem.cost.at_once)
        both_ends = lambda function, steps: jax.vmap(function)(steps)
        approximately = lambda rows: in_chunks(lambda v: self._by_differences(v, both_ends), rows)
        slopes, images = in_chunks(self._exactly, directions)
        # Forward mode can give NaN where reverse mode does not, as for ``abs`` at a complex 0.
        by_gradient = jax.vmap(lambda v: inner(grads, v))(directions)
        slopes = jnp.where(jnp.isfinite(slopes), slopes, by_gradient)
        return Derivatives(
            slopes, self._or_differences(images, approximately, directions), len(directions)
        )

    def linearize(self) -> Linear:
        """For products one after another. What depends on the point alone is computed once."""
        prepare = lambda zeros: jax.linearize(lambda v: self._exactly(v)[1], zeros)[1]
        if not self._is_exact(prepare, trees.zeros(self._position)):
            return self._by_differences
        exactly = prepare(trees.zeros(self._position))
        return lambda v: self._or_differences(exactly(v), self._by_differences, v)

    def _is_exact(self, function: Callable[[Tree], Any], example: Tree) -> bool:
        return self._problem.second is not None and can_trace(function, example)

    def _exactly(self, direction: Tree) -> tuple[jax.Array, Tree]:
        params, tangent = (self._chart.params(x, self._like) for x in (self._position, direction))
        slope, change = self._problem.curvature(params, tangent)
        return slope.astype(trees.scalar_dtype(direction)), self._chart.gradient(change)

    def _by_differences(self, direction: Tree, each: Any = jax.lax.map) -> Tree:
        def gradient(position: Tree) -> Tree:
            params, prox = self._chart.params(position, self._like), self._problem.prox
            params = params if prox is None else stationarity.feasible(prox, params)
            return self._chart.gradient(self._problem.value_and_grad(params)[2])

        return by_differences(gradient, self._position, trees.epsilon(self._like), 1, each)(
            direction
        )

    def _or_differences(self, images: Tree, approximately: Linear, directions: Tree) -> Tree:
        """JAX's second derivative can overflow, be NaN, or be 0 behind a ``stop_gradient``."""
        total = sums(size_terms(images))[0]
        useless = self._wanted & (~jnp.isfinite(total) | (total == 0))
        return when(useless, approximately, trees.where(useless, directions, images))
