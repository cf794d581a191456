"""Examining a Hessian that is too large to form, by preconditioned conjugate gradients.

One run finds the Newton step. Another, from an arbitrary vector, looks for negative curvature.
Both stop early as in Nocedal and Wright's Algorithm 7.1, and keep only a few vectors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._numerics import trees
from optax_adgd._numerics.branches import while_loop
from optax_adgd._numerics.reductions import inner, largest, products, sums
from optax_adgd._numerics.scalars import representable
from optax_adgd._numerics.trees import Tree
from optax_adgd._second_order.accuracy import Rounding
from optax_adgd._second_order.curvature import (
    Curvature,
    displacement,
    has_lost_influence,
    weak_entries,
)
from optax_adgd._second_order.hessian import Linear
from optax_adgd._second_order.local import Local

# At most, so that a check costs less than a round's 40 steps.
_SEARCH_STEPS, _NEWTON_STEPS = 10, 20
_PROBES = 3  # see ``_probe``
MOST_PRODUCTS = _PROBES + _SEARCH_STEPS + _NEWTON_STEPS
_TRUNCATION = 0.1  # Nash and Sofer's test: a step gains less than this share of the mean so far
_UNMOVED_WEIGHT = 1e3  # saves the search about ten steps


class _Run(NamedTuple):
    step: Tree
    residual: Tree
    direction: Tree
    energy: jax.Array  # ⟨residual, preconditioned residual⟩
    gain: jax.Array
    curvature: jax.Array  # along ``direction``
    steps: jax.Array
    goes_on: jax.Array


class _Found(NamedTuple):
    step: Tree
    gain: jax.Array
    negative: Tree
    definite: jax.Array
    products: jax.Array


def _conjugate_gradients(
    operator: Linear, precondition: Linear, right: Tree, searches: jax.Array, wanted: jax.Array
) -> _Run:
    def iterate(old: _Run) -> _Run:
        preconditioned = precondition(old.residual)
        energy = inner(old.residual, preconditioned)
        direction = trees.combine((1, preconditioned), (energy / old.energy, old.direction))
        image = operator(direction)
        curvature = inner(direction, image)
        length = jnp.where(curvature > 0, energy / representable(curvature), 0)
        gained, steps = length * energy / 2, old.steps + 1
        gain = old.gain + gained
        # A search is over only when no direction is left, and so when a step gains nothing.
        share = jnp.where(searches, trees.epsilon(right), _TRUNCATION / steps.astype(gain.dtype))
        most = jnp.where(searches, _SEARCH_STEPS, _NEWTON_STEPS)
        return _Run(
            step=trees.combine((1, old.step), (length, direction)),
            residual=trees.combine((1, old.residual), (-length, image)),
            direction=direction,
            energy=representable(energy),
            gain=gain,
            curvature=curvature,
            steps=steps,
            goes_on=(gained > share.astype(gain.dtype) * gain) & (steps < most),
        )

    zeros, zero = trees.zeros(right), 0 * largest(trees.absolute(right))
    count = jnp.zeros_like(wanted, jnp.int32)
    first = _Run(zeros, right, zeros, zero + jnp.inf, zero, zero, count, wanted)
    return while_loop(lambda run: run.goes_on, iterate, first)


def _arbitrary(like: jax.Array, seed: int) -> jax.Array:
    """Numbers of size 0.7 to 1.3, in no pattern that a problem is likely to share."""
    index = jnp.zeros_like(like, jnp.uint32)
    for axis, length in enumerate(like.shape):
        shape = [length if other == axis else 1 for other in range(like.ndim)]
        index = index * jnp.uint32(length) + jnp.arange(length, dtype=jnp.uint32).reshape(shape)
    mixed = (3 * index + seed) * jnp.uint32(0x9E3779B1)  # a multiplicative hash, in two rounds
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(0x85EBCA6B)
    uniform = mixed.astype(like.dtype) * 2.0**-31 - 1
    return 0.6 * uniform + jnp.where(uniform < 0, -0.7, 0.7).astype(like.dtype)


def _signed(lengths: Tree, like: Tree, seed: int) -> Tree:
    leaf = lambda x, length: (length * _arbitrary(length, seed)).astype(x.dtype)
    return jax.tree.map(leaf, like, lengths)


def _probe(local: Local, hessian: Linear) -> tuple[Tree, jax.Array, jax.Array]:
    """By a few products: about ``|H| sizes``, about ``Σ Hᵢᵢ xᵢ²``, and ``xᵀ H x``."""
    x = local.here.params
    probes = _signed(local.magnitudes, x, 1), _signed(local.sizes, x, 2), x

    def multiply(index: jax.Array, old: tuple[Tree, jax.Array]) -> tuple[Tree, jax.Array]:
        image = hessian(jax.tree.map(lambda *leaves: jax.lax.select_n(index, *leaves), *probes))
        found = sums(products(local.magnitudes, trees.absolute(image)), products(x, image))
        rows = jax.tree.map(jnp.maximum, old[0], trees.absolute(image))
        return rows, jnp.where(jnp.stack([index == 0, index == 2]), found, old[1])

    first = trees.zeros(local.sizes), jnp.zeros_like(local.here.value, shape=2)
    rows, (energy, radial) = jax.lax.fori_loop(0, _PROBES, multiply, first)
    return rows, energy, radial


def measure(local: Local, precondition: Linear | None, wanted: jax.Array) -> Curvature:
    hessian, sizes, grads = local.linearize(), local.sizes, local.here.grads
    position = local.here.params
    rows, energy, radial = _probe(local, hessian)
    rounding = Rounding(local.eps, jnp.abs(local.here.value), energy)
    scaled_diagonal = products(rows, sizes)
    largest_diagonal = representable(largest(scaled_diagonal))

    def regularized(v: Tree) -> Tree:
        added = trees.divide_each(trees.multiply_each(v, rows), sizes)
        return trees.combine((1, hessian(v)), (rounding.flatness, added))

    def by_sizes(residual: Tree) -> Tree:
        return trees.combine(
            (1 / largest_diagonal, trees.multiply_each(residual, products(sizes, sizes)))
        )

    def seed(k: jax.Array, size: jax.Array, x: jax.Array, x0: jax.Array) -> jax.Array:
        # Symmetry may have kept a parameter at its start, which is how solves end on saddles.
        weight = jnp.where(x == x0, 1, 1 / _UNMOVED_WEIGHT).astype(k.dtype)
        return weight * jnp.sqrt(k) * jnp.sqrt(largest_diagonal).astype(k.dtype) / size

    arbitrary = _signed(
        jax.tree.map(seed, scaled_diagonal, sizes, position, local.origin), position, 3
    )
    on_face = by_sizes if precondition is None else lambda v: local.project(precondition(v))

    def run(index: jax.Array, old: _Found) -> _Found:
        """One loop for both, in which each right-hand side gives way to its result."""
        searches = index == 1
        right = trees.where(searches, old.negative, old.step)
        new = _conjugate_gradients(regularized, on_face, right, searches, wanted)
        step, gain = trees.where(searches, (old.step, old.gain), (new.step, new.gain))
        unit = trees.combine((jax.lax.rsqrt(representable(-new.curvature)), new.direction))
        negative = trees.where(new.curvature < 0, unit, old.negative)
        definite = old.definite & ~(new.curvature < 0)
        return _Found(step, gain, negative, definite, old.products + new.steps)

    probes = jnp.full_like(wanted, _PROBES, jnp.int32)
    first = _Found(trees.combine((-1, grads)), 0 * energy, arbitrary, wanted | True, probes)
    found = jax.lax.fori_loop(0, 2, run, first)

    # Conjugate gradients may overlook an entry whose unit is far too small.
    slopes = jax.tree.map(lambda g, row: jnp.abs(g) / representable(row), grads, rows)
    wants_far_move = jax.tree.map(lambda slope: slope > local.eps**0.25, slopes)
    lost_influence = has_lost_influence(local, scaled_diagonal, rounding)
    way = displacement(local, lost_influence)
    weak = weak_entries(scaled_diagonal, way, local, rounding, True)
    only = lambda chosen, tree: jax.tree.map(lambda keep, x: jnp.where(keep, x, 0), chosen, tree)
    return Curvature(
        rounding,
        step=found.step,
        gain=found.gain,
        bounds_gain=jnp.array(True),
        diagonal=scaled_diagonal,
        radial=radial,
        overlooked=only(wants_far_move, slopes),
        definite=found.definite,
        negative=found.negative,
        lost_influence=lost_influence,
        flat=only(weak, way),
        wants_far_move=wants_far_move,
        products=found.products,
    )
