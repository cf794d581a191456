"""A dense BFGS model of the inverse Hessian, kept as a factor: ``H = Z Zᵀ``.

For a step ``s`` along ``Z u``, with ``c = ⟨s, y⟩``, BFGS's update is of rank one::

    Z ← Z - s (Zᵀ y)ᵀ / c + s uᵀ / (‖u‖ √c)

The factor has the square root of ``H``'s condition number and cannot make it indefinite,
which is what lets float32 fit models whose Hessian it cannot hold.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from optax_adgd._curvature import conjugacy
from optax_adgd._curvature.model import Pair, UpdatePlan
from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.arrays import matmul
from optax_adgd._numerics.reductions import sum_each
from optax_adgd._numerics.scalars import representable, together
from optax_adgd._numerics.trees import AxisName, Tree

# BFGS soon corrects a model whose steps are too long, but not one whose steps are too short.
# So after the first pair the whole model is rescaled upwards only, by at most this factor.
_MAX_RESCALE = 10.0
_LEAST_TURN = 1e-3  # the squared sine between two headings; less is lost to cancellation
_LARGEST = 10_000  # parameters, whose matrix takes 400 MB in float32


class _Coefficients(NamedTuple):
    """The numbers that an update is made of."""

    store: jax.Array
    empty: jax.Array
    conjugated: jax.Array
    of_heading: jax.Array  # the multiples of the last pair to take from u, s and Zᵀ y
    of_step: jax.Array
    of_change: jax.Array
    resize: jax.Array  # of the factor
    per_heading: jax.Array  # 1 / ‖u‖ and
    per_step: jax.Array  # 1 / √c, of what is left


class Dense(NamedTuple):
    """The model. Its layout is a checkpoint format."""

    factor: jax.Array  # Z
    heading: jax.Array  # u, of the step last proposed
    newest: jax.Array  # of the last pair stored, as rows: u / ‖u‖, and its image s / √c
    pairs: jax.Array

    def add_pair(self, pair: Pair, plan: UpdatePlan, axis_name: AxisName) -> Self:
        step, (old_heading, old_step) = flat.ravel(pair.step), self.newest
        image = matmul(flat.ravel(pair.change), self.factor)  # Zᵀ y
        fit = together(self._coefficients(image, pair, plan), step.dtype)
        heading = fit.per_heading * (self.heading - fit.of_heading * old_heading)
        step = fit.per_step * (step - fit.of_step * old_step)
        image = fit.per_step * (plan.curvature_factor * image - fit.of_change * old_heading)

        # In this order, a column that must shrink beyond the precision does not vanish.
        projected = self.factor - step[:, None] * image[None]
        updated = fit.resize * projected + step[:, None] * heading[None]
        restore = jnp.where(fit.conjugated, 1 - fit.resize, 0)  # the last pair still holds
        updated += (restore * old_step)[:, None] * old_heading[None]
        factor = jnp.where(fit.store, updated, self.factor)
        # Shifted out of reach unless needed, so that no identity matrix is kept and read.
        index, empty = jnp.arange(len(step), dtype=jnp.int32), fit.empty
        on_diagonal = index[:, None] == jnp.where(empty, index, -1)[None]
        fresh = fit.resize * (1 if plan.typical is None else flat.ravel(plan.typical)[None])
        return self._replace(
            factor=jnp.where(on_diagonal, fresh, jnp.where(empty, 0, factor)),
            newest=jnp.where(fit.store, jnp.stack([heading, step]), self.newest),
            pairs=jnp.where(empty, 0, self.pairs + fit.store.astype(self.pairs.dtype)),
        )

    def _coefficients(self, image: jax.Array, pair: Pair, plan: UpdatePlan) -> _Coefficients:
        heading, old = self.heading, self.newest[0]
        found = sum_each([image**2, heading**2, heading * image, heading * old, image * old])
        predicted, squared, along_heading, shared, backward = found
        curvature = plan.curvature_factor * pair.curvature
        least = functools.reduce(jnp.minimum, [predicted, squared, curvature])
        store = plan.store & (least > 0) & jnp.isfinite(predicted + curvature)
        allowed = store & (self.pairs > 0) & plan.conjugate
        allowed &= (along_heading > 0) & (shared**2 < (1 - _LEAST_TURN) * squared)
        multiple = pair.curvature / jnp.where(along_heading > 0, along_heading, 1)  # of Z u, in s
        shares = shared, multiple * shared, plan.curvature_factor * backward
        applies = allowed & conjugacy.applies(curvature, *shares[1:])
        of_heading, of_step, of_change = (jnp.where(applies, share, 0) for share in shares)
        curvature = jnp.where(store, curvature - of_step * of_change, 1)
        squared = jnp.where(store, squared - of_heading**2, 1)
        predicted = representable(plan.curvature_factor**2 * predicted - of_change**2)
        fit = curvature / jnp.where(store, predicted, 1)  # ⟨s, y⟩ / ⟨y, H y⟩
        upwards = jnp.clip(fit, 1, _MAX_RESCALE)
        empty = plan.clear | ((self.pairs == 0) & ~store)
        resize = jnp.where(empty, plan.stepsize, jnp.where(self.pairs == 0, fit, upwards))
        lengths = jnp.sqrt(resize), jax.lax.rsqrt(squared), jax.lax.rsqrt(curvature)
        return _Coefficients(store, empty, applies, of_heading, of_step, of_change, *lengths)

    def search_direction(self, grads: Tree, axis_name: AxisName) -> tuple[Self, Tree]:
        heading = matmul(-flat.ravel(grads), self.factor)
        direction = flat.unravel(matmul(self.factor, heading), trees.zeros(grads, wide=True))
        return self._replace(heading=heading), direction

    def measured(self, factor: jax.Array, heading: jax.Array) -> Self:
        """With the factor of a Hessian that was measured, in place of all that it has learned."""
        return self._replace(
            factor=factor, heading=heading, newest=0 * self.newest, pairs=self.pairs + 1
        )


def init(params: Tree) -> Dense:
    size = flat.size(params)
    if size > _LARGEST:
        raise ValueError(
            f"`dense=True` would keep a matrix of {size} x {size}, and takes at most {_LARGEST} "
            "parameters. Leave it out: above about 100, the limited-memory model is faster."
        )
    return Dense(
        factor=trees.replicated(params, jnp.eye(size)),
        heading=trees.replicated(params, jnp.zeros(size)),
        newest=trees.replicated(params, jnp.zeros((2, size))),
        pairs=trees.replicated(params, 0, jnp.int32),
    )
