"""The directions that a check probes, for either model.

A dense model is probed along each of its columns, which measures the whole Hessian. A
limited-memory one gets a fixed number of conjugate-gradient steps: some from an arbitrary
vector, to look for negative curvature, and the rest from the gradient, for the Newton step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature.dense import Dense
from optax_adgd._curvature.memory import Memory
from optax_adgd._curvature.model import Pair
from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.norms import inner
from optax_adgd._numerics.trees import Tree
from optax_adgd._solving.site import Site

_STEPS = 10  # of each kind, or as many as there are parameters
_UNMOVED_WEIGHT = 1e3  # saves the search about ten steps
KRYLOV_STEPS = 2 * _STEPS  # of both kinds
_MARGIN = 30.0  # a probe is then four Newton steps long, so the slope must turn
_WIDE_MARGIN = 1e4  # where a few probes must move every entry


class Stage(NamedTuple):
    """Where the probing stands."""

    number: jax.Array  # of the next direction
    fresh: jax.Array  # whether the index has just advanced
    measuring: jax.Array  # whether more directions are to come
    finished: jax.Array  # whether the last one has just been measured


class Aim(NamedTuple):
    model: Any
    direction: Tree  # the next probe's while measuring, otherwise the Newton step
    energy: jax.Array  # the model's ⟨s, y⟩ for that probe


class Columns(NamedTuple):
    def count(self, model: Dense) -> int:
        return len(model.heading)

    def advance(self, pair: Pair, convex: jax.Array) -> "Columns":
        return self

    def aim(self, model: Dense, site: Site, stage: Stage) -> tuple["Columns", Aim]:
        downhill = model.downhill(site.grads)
        column = jnp.arange(len(downhill), dtype=jnp.int32) == stage.number
        signed = jnp.where(column, jnp.where(downhill < 0, -1, 1), 0).astype(downhill.dtype)
        model, direction = model.along(jnp.where(stage.measuring, signed, downhill), site.grads)
        return self, Aim(model, site.free(direction), jnp.ones((), downhill.dtype))


class Krylov(NamedTuple):
    step: Tree
    rest: Tree  # the gradient that would remain after ``step``

    def count(self, model: Memory) -> int:
        return 2 * min(_STEPS, flat.size(self.step))

    def advance(self, pair: Pair, convex: jax.Array) -> "Krylov":
        """Goes to the minimum along a probe."""
        along = -inner(pair.step, self.rest) / jnp.where(convex, pair.curvature, 1)
        moved = trees.combine((1, self), (along, Krylov(pair.step, pair.change)))
        return trees.where(convex, moved, self)

    def aim(self, model: Memory, site: Site, stage: Stage) -> tuple["Krylov", Aim]:
        # A gradient whose step is of arbitrary shape in the model's own scaling.
        seed = jax.tree.map(_seed, model.diagonal, site.params, site.origin)
        seed = site.free(trees.combine((jax.lax.rsqrt(model.scale), seed)))
        searches = stage.number == 0
        begins = stage.fresh & (searches | (stage.number == self.count(model) // 2))
        # Outside a check, the step is the model's for the gradient itself.
        begins |= ~stage.measuring & ~stage.finished
        first = trees.where(searches & stage.measuring, seed, site.grads)
        new = trees.where(begins, Krylov(trees.zeros(first), first), self)
        model, direction = model.aim(new.rest, None)
        direction, found = site.free(direction), stage.finished.astype(model.scale.dtype)
        energy = -inner(new.rest, direction)
        return new, Aim(model, trees.combine((1, direction), (found, new.step)), energy)


def margin(directions: Columns | Krylov, first_order: bool) -> float:
    """A probe's energy over the Newton step's gain."""
    return _MARGIN if isinstance(directions, Columns) and not first_order else _WIDE_MARGIN


def _seed(diagonal: jax.Array, x: jax.Array, start: jax.Array) -> jax.Array:
    # Symmetry may have kept a parameter at its start, which is how solves end on saddles.
    weight = jnp.where(x == start, _UNMOVED_WEIGHT, 1).astype(diagonal.dtype)
    return (weight * arbitrary(diagonal) * jax.lax.rsqrt(diagonal)).astype(x.dtype)


def init(params: Tree, model: Any) -> Columns | Krylov:
    zeros = trees.zeros(params)
    return Columns() if isinstance(model, Dense) else Krylov(zeros, zeros)


def arbitrary(like: jax.Array) -> jax.Array:
    """Numbers of size 0.7 to 1.3, in no pattern that a problem is likely to share."""
    index = jnp.zeros_like(like, jnp.uint32)
    for axis, length in enumerate(like.shape):
        shape = [length if other == axis else 1 for other in range(like.ndim)]
        index = index * jnp.uint32(length) + jnp.arange(length, dtype=jnp.uint32).reshape(shape)
    mixed = (index + 1) * jnp.uint32(0x9E3779B1)  # a multiplicative hash, in two rounds
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(0x85EBCA6B)
    uniform = mixed.astype(like.dtype) * 2.0**-31 - 1
    return 0.6 * uniform + jnp.where(uniform < 0, -0.7, 0.7).astype(like.dtype)
