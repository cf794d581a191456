"""Shrinking a matrix's singular values, with a derivative where they repeat or vanish.

The factors of an SVD have no derivative there, but their product with shrunk values has.
"""

from typing import Any

import jax
import jax.numpy as jnp

_EXACT = jax.lax.Precision.HIGHEST


def _product(*matrices: jax.Array) -> jax.Array:
    first, *others = matrices
    return jnp.matmul(first, _product(*others), precision=_EXACT) if others else first


def _adjoint(matrix: jax.Array) -> jax.Array:
    return jnp.conj(matrix).mT


@jax.custom_jvp
def shrink(matrix: jax.Array, threshold: jax.Array) -> jax.Array:
    """``U max(Σ - threshold, 0) Vᴴ``. The threshold broadcasts against the singular values."""
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    kept = jnp.maximum(values - threshold, 0).astype(matrix.dtype)
    return _product(left * kept[..., None, :], right)


@shrink.defjvp
def _shrink_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (matrix, threshold), (change, threshold_change) = primals, tangents
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    active, kept = values > threshold, jnp.maximum(values - threshold, 0)
    rows, columns = (lambda v: v[..., :, None]), (lambda v: v[..., None, :])
    ratio = lambda above, below: (above / jnp.where(below == 0, 1, below)).astype(matrix.dtype)

    # Divided differences of the shrinkage act on the Hermitian part, and divided sums on the rest.
    taken = jnp.where(active, threshold, values)
    gaps = rows(values) - columns(values)
    slopes = jnp.where(
        rows(active) | columns(active), 1 - ratio(rows(taken) - columns(taken), gaps), 0
    )
    means = ratio(rows(kept) + columns(kept), rows(values) + columns(values))
    shares = ratio(kept, values)

    inner = _product(_adjoint(left), change, _adjoint(right))
    core = (slopes * (inner + _adjoint(inner)) + means * (inner - _adjoint(inner))) / 2
    lost = jnp.where(active, threshold_change, 0).astype(matrix.dtype)
    core -= rows(lost) * jnp.eye(values.shape[-1], dtype=matrix.dtype)
    # What leaves the span of the singular vectors is scaled as its singular value is.
    beside_left = _product(change, _adjoint(right)) - _product(left, inner)
    beside_right = _product(_adjoint(left), change) - _product(inner, right)
    tangent = _product(_product(left, core) + beside_left * columns(shares), right)
    return shrink(matrix, threshold), tangent + _product(left * columns(shares), beside_right)
