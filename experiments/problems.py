"""Objectives on real data, each with its optimum from a method that is not ours."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from scipy.special import expit

import optax_adgd as oa
from experiments import memory
from experiments.data.local_sets import MOVIELENS_SHAPE
from experiments.data.named import Labelled
from experiments.errors import InputError

_MEMORY_PER_HESSIAN_ENTRY = 64  # bytes: its copies, eigenvectors and their workspace

_SPARSE_BELOW = 0.3  # the density under which sparse products beat dense ones on a CPU
_MOST_DENSE_ENTRIES = 1 << 27


class Problem(NamedTuple):
    name: str
    fun: Callable[..., jax.Array]
    x0: Any
    args: tuple[Any, ...]
    optimum: Callable[[], float] | None = None  # lazy, since it takes a solve
    smoothness: float | None = None
    convexity: float | None = None


def on_device(matrix: Any) -> Any:
    """A sparse matrix in whichever form multiplies faster."""
    size = matrix.shape[0] * matrix.shape[1]
    if matrix.nnz < _SPARSE_BELOW * size or (size > _MOST_DENSE_ENTRIES and matrix.nnz < size / 2):
        return oa.sparse(matrix)
    return jnp.asarray(matrix.toarray())


def spectral_norm(matrix: Any) -> float:
    if min(matrix.shape) < 3:
        return float(np.linalg.norm(matrix.toarray(), 2))
    return float(scipy.sparse.linalg.svds(matrix, 1, return_singular_vectors=False, rng=0)[0])


def logistic_loss(w: jax.Array, signed: Any, l2: jax.Array) -> jax.Array:
    """Each row of ``signed`` is a sample's features times its label."""
    return jnp.mean(jax.nn.softplus(-(signed @ w))) + l2 / 2 * jnp.vdot(w, w)


def _signed(data: Labelled) -> Any:
    signed = scipy.sparse.csr_array(scipy.sparse.diags(data.labels) @ data.features)
    if not 1e-50 < abs(signed).max() < 1e50:
        raise InputError(
            f"The features of {data.name} are too large or small to square. Rescale them."
        )
    return signed


def logistic(data: Labelled) -> Problem:
    """With the authors' penalty: L / (10 n), and L / n for covtype."""
    signed, (rows, columns) = _signed(data), data.features.shape
    smoothness = spectral_norm(signed) ** 2 / (4 * rows)
    l2 = smoothness / rows / (1 if data.name.startswith("covtype") else 10)

    def optimum() -> float:
        def oracle(w: np.ndarray) -> tuple[float, np.ndarray]:
            margins = signed @ w
            value = np.logaddexp(0, -margins).mean() + l2 / 2 * w @ w
            return value, l2 * w - signed.T @ expit(-margins) / rows

        def hessian_times(w: np.ndarray, v: np.ndarray) -> np.ndarray:
            probabilities = expit(signed @ w)
            return signed.T @ (probabilities * (1 - probabilities) * (signed @ v)) / rows + l2 * v

        radii = {"initial_trust_radius": smoothness**-0.5, "max_trust_radius": np.inf}
        result = scipy.optimize.minimize(
            oracle,
            np.zeros(columns),
            method="trust-ncg",
            jac=True,
            hessp=hessian_times,
            options={"gtol": 1e-12 * smoothness**0.5, **radii},
        )
        return float(result.fun)

    args = (on_device(signed), jnp.asarray(l2))
    return Problem(data.name, logistic_loss, jnp.zeros(columns), args, optimum, smoothness + l2, l2)


def factorization_loss(factors: jax.Array, ratings: Any, norm_squared: jax.Array) -> jax.Array:
    """``‖U Vᵀ - A‖² / 2``, expanded so that the dense residual is never formed."""
    left, right = factors[: ratings.shape[0]], factors[ratings.shape[0] :]
    model = jnp.vdot(left.T @ left, right.T @ right)
    return (model + norm_squared) / 2 - jnp.vdot(left, ratings @ right)


def factorization(ratings: Any, rank: int, seed: int = 0) -> Problem:
    norm_squared = float((ratings.data**2).sum())

    def optimum() -> float:
        values = scipy.sparse.linalg.svds(ratings, rank, return_singular_vectors=False, rng=0)
        return float(norm_squared - values @ values) / 2

    x0 = jnp.asarray(np.random.default_rng(seed).normal(size=(sum(ratings.shape), rank)))
    args = (on_device(ratings), jnp.asarray(norm_squared))
    name = (
        "MovieLens"
        if ratings.shape == MOVIELENS_SHAPE
        else "{} x {} ratings".format(*ratings.shape)
    )
    return Problem(f"{name}, rank {rank}", factorization_loss, x0, args, optimum)


def cubic_loss(
    x: jax.Array, gradient: jax.Array, hessian: jax.Array, weight: jax.Array
) -> jax.Array:
    # Written without a norm, whose derivative at 0 is NaN.
    return gradient @ x + x @ hessian @ x / 2 + weight / 6 * (x @ x) ** 1.5


def cubic(data: Labelled, weight: float) -> Problem:
    """Newton's cubic subproblem at 0 for the logistic loss, scaled to smoothness 1."""
    signed, rows = _signed(data), len(data.labels)
    if signed.shape[1] > (limit := math.isqrt(memory.available() // _MEMORY_PER_HESSIAN_ENTRY)):
        raise InputError(
            f"{data.name} has {signed.shape[1]} features, but the cubic keeps a dense Hessian, and "
            f"one of at most {limit} fits in memory. Use fewer features, or `logistic`."
        )
    hessian = (signed.T @ signed).toarray() / (4 * rows)
    smoothness = np.linalg.norm(hessian, 2)
    gradient, hessian = -signed.sum(0) / (2 * rows) / smoothness, hessian / smoothness

    def optimum() -> float:
        values, vectors = np.linalg.eigh(hessian)
        rotated, values = vectors.T @ gradient, values.clip(0)
        solution = lambda radius: -rotated / (values + weight * radius / 2)
        longest = np.sqrt(2 * np.linalg.norm(gradient) / weight)
        excess = lambda radius: np.linalg.norm(solution(radius)) - radius
        radius = scipy.optimize.brentq(excess, 1e-12 * longest, 2 * longest, xtol=1e-15 * longest)
        x = solution(radius)
        return float(rotated @ x + values @ x**2 / 2 + weight / 6 * radius**3)

    args = (jnp.asarray(gradient), jnp.asarray(hessian), jnp.asarray(float(weight)))
    return Problem(
        f"{data.name}, M = {weight}", cubic_loss, jnp.zeros(len(gradient)), args, optimum
    )
