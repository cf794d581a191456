"""Small vectors and matrices in NumPy or JAX, with the problems of a batch along the last axis.

A number has the shape ``(problems,)``, a vector ``(n, problems)`` and a matrix
``(n, n, problems)``. So NumPy's inner loops are long, and a number broadcasts by itself.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
Array = Any  # of NumPy or of JAX

_MOST_TOGETHER = 12  # rows of matrices; for more, LAPACK is faster one matrix at a time


def namespace(array: Array) -> Any:
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def dot(left: Array, right: Array) -> Array:
    return (left * right).sum(0)


def outer(left: Array, right: Array) -> Array:
    return left[:, None] * right[None]


def transposed(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def times(matrix: Array, vector: Array) -> Array:
    if namespace(matrix) is np:
        return np.einsum("ijp,jp->ip", matrix, vector)
    return (matrix * vector[None]).sum(1)


def product(left: Array, right: Array) -> Array:
    """Of two matrices."""
    xp = namespace(left)
    stacks = xp.moveaxis(left, -1, 0), xp.moveaxis(right, -1, 0)
    return xp.moveaxis(matmul(*stacks), 0, -1)


def matmul(left: Array, right: Array) -> Array:
    """``left @ right``, at full precision on any device."""
    if namespace(left) is np:
        return np.ascontiguousarray(left) @ np.ascontiguousarray(right)
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def precision() -> str:
    """For the products in a caller's functions. A TPU would round to 7 bits, and a GPU to 10."""
    return jax.config.values["jax_default_matmul_precision"] or "highest"


def on_diagonal(vector: Array) -> Array:
    """A mask for the matrices that go with ``vector``."""
    return namespace(vector).eye(len(vector), dtype=bool)[..., None]


def diagonal(matrix: Array) -> Array:
    if namespace(matrix) is np:
        return np.diagonal(matrix).T
    return jnp.where(on_diagonal(matrix), matrix, 0).sum(1)


def diagonal_matrix(vector: Array) -> Array:
    return namespace(vector).where(on_diagonal(vector), vector, 0)


def norm(vector: Array, axis: int = 0) -> Array:
    """The 2-norm, with no square that could leave the range."""
    xp = namespace(vector)
    largest = xp.abs(vector).max(axis, keepdims=True, initial=0)
    tiny = float(np.finfo(vector.dtype).tiny)
    scale = xp.clip(largest, tiny, 1 / tiny)
    return scale.squeeze(axis) * xp.sqrt(((vector / scale) ** 2).sum(axis))


def inverse_root(matrix: Array) -> Array:
    """``L⁻¹``, where ``L Lᵀ`` is the matrix. It holds NaN unless that is positive definite."""
    size, identity = len(matrix), np.eye(len(matrix), dtype=matrix.dtype)
    if namespace(matrix) is jnp:
        lower = jax.lax.linalg.cholesky(jnp.moveaxis(matrix, -1, 0), symmetrize_input=False)
        identities = jnp.broadcast_to(identity, lower.shape)
        root = jax.lax.linalg.triangular_solve(lower, identities, left_side=True, lower=True)
        return jnp.moveaxis(root, 0, -1)
    if size > _MOST_TOGETHER:
        return np.stack([_by_lapack(one) for one in np.moveaxis(matrix, -1, 0)], -1)
    # Gaussian elimination turns (A | I) into (Lᵀ | L⁻¹).
    rows = np.concatenate(
        [transposed(matrix), np.broadcast_to(identity[..., None], matrix.shape)], 1
    )
    for k in range(size):
        row = rows[k, k : size + k + 1]
        row /= np.sqrt(row[0])
        rows[k + 1 :, k : size + k + 1] -= outer(row[1 : size - k], row)
    return rows[:, size:]


def _by_lapack(matrix: np.ndarray) -> np.ndarray:
    from scipy.linalg import get_lapack_funcs  # which JAX depends on, and imports only on demand

    cholesky, invert = get_lapack_funcs(("potrf", "trtri"), (matrix,))
    lower, failure = cholesky(matrix, lower=True)
    return np.full_like(matrix, np.nan) if failure else invert(lower, lower=True)[0]


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """For each problem, one of two trees."""
    xp = namespace(condition)
    return jax.tree.map(lambda a, b: a if a is b else xp.where(condition, a, b), chosen, otherwise)


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """For each problem by itself. In NumPy, one that has left the loop costs nothing more."""
    inside = goes_on(state)
    if namespace(inside) is jnp:
        masked = body if inside.size == 1 else lambda old: select(goes_on(old), body(old), old)
        return jax.lax.while_loop(lambda state: goes_on(state).any(), masked, state)
    while inside.all():
        state = body(state)
        inside = goes_on(state)
    if not inside.any():
        return state
    whole, places = jax.tree.map(np.array, state), np.arange(len(inside))
    while inside.any():
        if not inside.all():
            places, state = places[inside], taken(state, np.flatnonzero(inside))
        state = body(state)
        inside = goes_on(state)
        if len(leaving := np.flatnonzero(~inside)):
            for full, part in zip(
                *map(jax.tree.leaves, (whole, taken(state, leaving))), strict=True
            ):
                full[..., places[leaving]] = part
    return whole


def taken(tree: T, indices: np.ndarray) -> T:
    return jax.tree.map(lambda leaf: leaf.take(indices, -1), tree)
