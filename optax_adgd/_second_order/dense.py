"""Measuring and factorizing the whole Hessian.

``κ diag(H)`` is added to ``H``, where ``κ`` is the level of its rounding, so that a singular
Hessian has a factor too. An ill-conditioned one is measured again along the columns of that factor,
in which basis it is nearly the identity. Thus float32 resolves a condition number of about 1 / ε².
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import linalg

from optax_adgd._numerics.arrays import matmul
from optax_adgd._numerics.branches import when, while_loop
from optax_adgd._numerics.scalars import representable
from optax_adgd._second_order.accuracy import CLEAR, Rounding, eigenvalue_error
from optax_adgd._second_order.curvature import (
    VISIBLE,
    Curvature,
    displacement,
    has_lost_influence,
    weak_entries,
)
from optax_adgd._second_order.local import Local

MOST_PASSES = 4  # each resolves a further 1 / (√n ε) of the condition number


class _Factor(NamedTuple):
    rows: jax.Array  # Zᵀ, where Zᵀ (H + κ diag(H)) Z = I; and the slopes Zᵀ g as a last column
    scaled_diagonal: jax.Array  # |Hᵢᵢ| times the squared size of the parameter
    weights: jax.Array  # the root of κ diag(H)
    energy: jax.Array
    radial: jax.Array
    flatness: jax.Array  # κ
    definite: jax.Array
    passes: jax.Array
    products: jax.Array
    again: jax.Array


def _refine(old: _Factor, local: Local, thorough: jax.Array) -> _Factor:
    """One pass: measures ``B = Zᵀ (H + κ diag(H)) Z``, and replaces ``Z`` by ``Z B^(-1/2)``."""
    directions, sizes, value = old.rows[:, :-1], local.sizes, jnp.abs(local.here.value)
    first, held = old.passes == 0, local.held
    slopes, images, products = local.derivatives(jnp.where(held[None] & ~first, 0, directions))

    # The first pass is along the axes, and so finds the diagonal.
    scaled_diagonal = jnp.where(first, jnp.abs(images * directions).sum(1), old.scaled_diagonal)
    shares = jnp.where(held, 0, local.here.params / sizes)
    energy, radial = jnp.stack(
        [
            jnp.where(held, 0, scaled_diagonal * (local.magnitudes / sizes) ** 2),
            shares * (images * (shares * sizes)[None]).sum(1),
        ]
    ).sum(1)
    flatness = Rounding(local.eps, value, energy).flatness
    stand_in = jnp.where(value + energy > 0, value + energy, 1)
    roots = jnp.sqrt(jnp.where(scaled_diagonal > 0, scaled_diagonal, stand_in)) / sizes

    # Of a parameter that a bound holds, the model keeps the diagonal, for when it is let go.
    weights = jnp.where(held, 1, jnp.sqrt(flatness)) * roots
    images = jnp.where(held[None] | (first & held[:, None]), 0, images)
    slopes = jnp.where(first & held, 0, slopes)
    images += weights[None] * (weights[None] * directions)
    lengths = jax.lax.rsqrt(representable(jnp.abs(jnp.sum(images * directions, 1))))[:, None]
    rows = lengths * jnp.concatenate([directions, slopes[:, None]], 1)
    reduced = matmul(lengths * images, rows[:, :-1].T)  # with a unit diagonal
    inverse_root, definite, resolved = _inverse_root(reduced, local.eps, thorough)
    again = ~resolved & (definite | thorough) & (old.passes + 1 < MOST_PASSES)
    rows = matmul(inverse_root, rows)
    sums = energy, jnp.where(first, radial, old.radial), flatness
    counts = old.passes + 1, old.products + products
    return _Factor(
        rows, scaled_diagonal, jnp.where(held, 0, weights), *sums, definite, *counts, again
    )


def _inverse_root(matrix: jax.Array, eps: float, thorough: jax.Array) -> tuple[jax.Array, ...]:
    """``T`` with ``T |matrix| Tᵀ = I``, by Cholesky; if that fails, by eigenvalues if ``thorough``.

    The first row of the latter is along the lowest eigenvalue. Also says whether the matrix is
    positive semidefinite, and whether all its eigenvalues stand clear of rounding.
    """
    identity, error = jnp.eye(len(matrix), dtype=matrix.dtype), eigenvalue_error(len(matrix), eps)
    lower = linalg.cholesky(matrix + error * identity)
    root = linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    definite = ~jnp.isnan(root[-1, -1])

    def by_eigenvalues(matrix: jax.Array) -> jax.Array:
        vectors, values = linalg.eigh(matrix)
        return vectors.T * jax.lax.rsqrt(jnp.abs(values) + error)[:, None]

    indefinite = thorough & ~definite
    root = when(indefinite, by_eigenvalues, jnp.where(indefinite, matrix, root))
    return root, definite, ~(CLEAR * error * jnp.max(jnp.sum(root**2, 1)) >= 1)


def measure(local: Local, wanted: jax.Array, thorough: jax.Array, most_passes: Any) -> Curvature:
    """Unless ``thorough``, an indefinite Hessian gives only that fact."""
    sizes, zero = local.sizes, jnp.zeros_like(local.here.value)
    axes = sizes[:, None] * jnp.eye(len(sizes), len(sizes) + 1, dtype=sizes.dtype)
    none = jnp.zeros_like(wanted, jnp.int32)
    first = _Factor(axes, sizes, sizes, zero, zero, zero, wanted, none, none, wanted)
    refine = lambda factor: _refine(factor, local, thorough & factor.again)
    found = while_loop(lambda factor: factor.again & (factor.passes < most_passes), refine, first)
    rounding = Rounding(local.eps, jnp.abs(local.here.value), found.energy)
    directions, slopes = found.rows[:, :-1], found.rows[:, -1]

    # G Gᵀ has the eigenvalues κ / (λ + κ), and so projects onto the flat directions.
    weighted = directions * found.weights[None]  # G
    projected = matmul(matmul(weighted, weighted.T), found.rows)
    along_flat = projected[:, -1]
    gain, flat_gain = jnp.stack([(slopes - along_flat) ** 2, slopes * along_flat]).sum(1) / 2
    # Unless their slope is more than rounding, the model keeps out of them: it gives them the
    # curvature of the diagonal.
    by_rounding = rounding.of_value
    if local.gradient_error is not None:
        by_rounding += jnp.sum((projected[:, :-1] * local.gradient_error[None]) ** 2) / 2
    unexplained = jnp.maximum(flat_gain - by_rounding, 0)
    model = found.rows - jnp.where(unexplained > 0, 0, 1 - jnp.sqrt(found.flatness)) * projected
    factor, heading = model[:, :-1].T, -model[:, -1]
    lost_influence = has_lost_influence(local, found.scaled_diagonal, rounding)
    way = displacement(local, lost_influence)
    flat = (directions * (weighted * (found.weights * way)[None]).sum(1)[:, None]).sum(0)
    share = local.relative(flat).max()
    weak = weak_entries(found.scaled_diagonal, way, local, rounding, share <= VISIBLE)
    return Curvature(
        rounding,
        step=(factor * heading[None]).sum(1),
        gain=gain + unexplained,
        bounds_gain=unexplained <= gain,
        diagonal=found.scaled_diagonal,
        radial=found.radial,
        overlooked=0 * sizes,
        definite=found.definite,
        negative=directions[0],
        lost_influence=lost_influence,
        flat=jnp.where(weak, way, flat),
        wants_far_move=jnp.abs(local.here.grads) * sizes > found.scaled_diagonal,
        products=found.products,
        factor=factor,
        heading=heading,
        is_whole=~found.again,
    )
