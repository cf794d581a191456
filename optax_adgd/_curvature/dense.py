"""A dense BFGS model of the inverse Hessian, kept as a factor: ``H = Z Zᵀ``.

For a step ``s`` along ``Z u``, with ``c = ⟨s, y⟩``, BFGS's update is of rank one::

    Z ← Z - s (Zᵀ y)ᵀ / c + s uᵀ / (‖u‖ √c)

The factor has the square root of ``H``'s condition number and cannot make it indefinite,
which is what lets float32 fit models whose Hessian it cannot hold. With ``u`` a unit vector
``e_j``, the update gives column j unit curvature and makes the others conjugate to it.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from optax_adgd._curvature.model import Lesson, Pair
from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.norms import sum_each
from optax_adgd._numerics.scalars import together
from optax_adgd._numerics.trees import AxisName, Tree

# BFGS soon corrects a model whose steps are too long, but not one whose steps are too short.
# So after the first pair the whole model is rescaled upwards only, by at most this factor.
_MAX_RESCALE = 10.0
_LARGEST = 10_000


class Dense(NamedTuple):
    """The model. Its layout is a checkpoint format."""

    factor: jax.Array  # Z
    heading: jax.Array  # u, of the step last proposed
    pairs: jax.Array

    def learn(self, pair: Pair, lesson: Lesson, axis_name: AxisName) -> Self:
        step, change = flat.ravel(pair.step), flat.ravel(pair.change)
        seen = flat.product(change, self.factor)  # Zᵀ y
        predicted, heading_squared = sum_each([seen**2, self.heading**2])
        least = functools.reduce(jnp.minimum, [predicted, heading_squared, lesson.curvature])
        store = lesson.store & (least > 0) & jnp.isfinite(predicted + lesson.curvature)
        measured, taught, predicted, heading_squared = (
            jnp.where(store, number, 1)
            for number in (pair.curvature, lesson.curvature, predicted, heading_squared)
        )
        fit = measured / taught * measured / predicted  # ⟨s, y⟩ / ⟨y, H y⟩
        upwards = jnp.where(lesson.rescale, jnp.clip(fit, 1, _MAX_RESCALE), 1)
        pairs = jnp.where(lesson.clear, 0, self.pairs + store.astype(self.pairs.dtype))
        resize = jnp.where(pairs == 0, lesson.stepsize, jnp.where(self.pairs == 0, fit, upwards))
        along = jax.lax.rsqrt(heading_squared) * jax.lax.rsqrt(taught)
        store, empty, resize, across, along = together(
            (store, pairs == 0, jnp.sqrt(resize), 1 / measured, along), step.dtype
        )
        # In this order, a column that must shrink beyond the precision does not vanish.
        projected = self.factor - step[:, None] * (across * seen)[None]
        updated = resize * projected + step[:, None] * (along * self.heading)[None]
        factor = jnp.where(store, updated, self.factor)
        # Shifted out of reach unless needed, so that no identity matrix is kept and read.
        index = jnp.arange(len(step), dtype=jnp.int32)
        on_diagonal = index[:, None] == jnp.where(empty, index, -1)[None]
        factor = jnp.where(on_diagonal, resize, jnp.where(empty, 0, factor))
        return self._replace(factor=factor, pairs=pairs)

    def aim(self, grads: Tree, axis_name: AxisName) -> tuple[Self, Tree]:
        return self.along(self.downhill(grads), grads)

    def downhill(self, grads: Tree) -> jax.Array:
        """``-Zᵀ grads``: the heading of the model's step."""
        return flat.product(-flat.ravel(grads), self.factor)

    def along(self, heading: jax.Array, like: Tree) -> tuple[Self, Tree]:
        """``Z heading``, as a tree."""
        direction = flat.product(self.factor, heading)
        return self._replace(heading=heading), flat.unravel(direction, trees.zeros(like, wide=True))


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
        pairs=trees.replicated(params, 0, jnp.int32),
    )
