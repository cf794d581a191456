"""The residual of a proximal solve: how far 0 is from the objective's subdifferential."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._methods.operators import Prox, apply_prox
from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import norms
from optax_adgd._numerics.scalars import representable
from optax_adgd._numerics.trees import Tree
from optax_adgd._rules import divide

_TOO_LONG = 10  # times the length aimed for
_MAX_SHORTENINGS = 64  # each is tenfold at least, so this ends only a faulty prox's search


def feasible(prox: Prox, params: Tree) -> Tree:
    """Projects onto a constraint, with a stepsize too small for a penalty to act."""
    info = jnp.finfo(trees.scalar_dtype(params))
    wide = jax.tree.map(trees.widen, params)
    return apply_prox(prox, wide, jnp.array(info.tiny / info.eps), params)[0]


def rounding_floor(params_norm: jax.Array, stepsize: jax.Array, eps: float) -> jax.Array:
    """What rounding a prox's output can hide. A tiny stepsize makes it large."""
    return eps / 2 * params_norm / representable(stepsize)


def initial_residual(prox: Prox, params: Tree, grads: Tree) -> jax.Array:
    """The gradient mapping's norm, for a point that no prox step has certified.

    A step that is too long understates it, and the penalty's strength is unknown, so the
    step is shortened until it moves the point by about √ε of its length.
    """
    eps = trees.epsilon(params)
    params_norm, grad_norm = norms(params, grads)
    length = eps**0.5 * jnp.where(params_norm > 0, params_norm, 1)

    def measure(speed: jax.Array) -> tuple[jax.Array, jax.Array]:
        stepsize = representable(length / speed)
        point = trees.combine((1, params), (-stepsize, grads))
        moved = trees.subtract(params, apply_prox(prox, point, stepsize, point)[0])
        return norms(moved)[0] / stepsize, stepsize

    # Starts from a stand-in measurement whose step is too long.
    slowest = jnp.where(grad_norm > 0, grad_norm, float(jnp.finfo(length.dtype).tiny) ** 0.5)
    mapping, stepsize, _ = jax.lax.while_loop(
        lambda last: (last[0] * last[1] > _TOO_LONG * length) & (last[2] < _MAX_SHORTENINGS),
        lambda last: (*measure(last[0]), last[2] + 1),
        (slowest, _TOO_LONG**2 * length / slowest, 0),
    )
    hidden = jnp.where(grad_norm > 0, rounding_floor(params_norm, stepsize, eps), 0)
    return jnp.maximum(mapping, hidden)


class Mapping(NamedTuple):
    """How a check sees a proximal problem: as a smooth one, on the face where the point lies."""

    stepsize: jax.Array
    shift: Tree  # the prox takes the point plus this back to the point
    blur: Tree  # what the prox's rounding can hide of the gradient mapping


def no_mapping(params: Tree) -> Mapping:
    zeros = trees.zeros(params, wide=True)
    return Mapping(jnp.ones((), trees.scalar_dtype(params)), zeros, zeros)


def gradient_mapping(prox: Prox, params: Tree, grads: Tree, stepsize: jax.Array) -> Tree:
    """``(x - prox(x - λ g)) / λ``, and exactly the gradient in entries that the prox leaves."""
    point = trees.combine((1, params), (-stepsize, grads))
    moved = apply_prox(prox, point, stepsize, point)[0]
    mapping = trees.combine((1 / stepsize, trees.subtract(params, moved)))
    leaf = lambda z, x, g, mapped: jnp.where(x == z, g.astype(mapped.dtype), mapped)
    return jax.tree.map(leaf, point, moved, grads, mapping)


def mapping_at(prox: Prox, params: Tree, grads: Tree, stepsize: jax.Array) -> Mapping:
    eps = trees.epsilon(params)
    params_norm, grad_norm = norms(params, grads)
    # A longer step would round the point away.
    longest = divide(jnp.where(params_norm > 0, params_norm, 1), grad_norm)
    stepsize = representable(jnp.minimum(stepsize, longest))
    force = trees.subtract(gradient_mapping(prox, params, grads, stepsize), grads)

    def blur(x: jax.Array, g: jax.Array) -> jax.Array:
        hidden = eps * jnp.abs(trees.widen(x)) / stepsize.astype(trees.widen(x).real.dtype)
        # Where the step moves an entry by many ulps, its rounding is the gradient's own.
        return jnp.where((g != 0) & (hidden > eps**0.5 * jnp.abs(trees.widen(g))), hidden, 0)

    hidden = trees.cast_like(jax.tree.map(blur, params, grads), force)
    return Mapping(stepsize, trees.combine((stepsize, force)), hidden)


def onto_face(prox: Prox, params: Tree, mapping: Mapping) -> Tree:
    """A probe as an output of the prox: feasible, and with the same zeros and active bounds."""
    point = trees.combine((1, params), (1, mapping.shift))
    return apply_prox(prox, point, mapping.stepsize, params)[0]
