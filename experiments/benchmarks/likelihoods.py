"""Likelihoods of raw, unscaled data, and a small physics-informed network."""

from collections.abc import Iterator
from pathlib import Path

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

from experiments.data import named
from experiments.problems import Problem, logistic_loss


def with_intercept(features: np.ndarray) -> np.ndarray:
    return np.c_[features, np.ones(len(features))]


def poisson_loss(w: jax.Array, features: jax.Array, counts: jax.Array) -> jax.Array:
    rates = features @ w
    return jnp.mean(jnp.exp(rates) - counts * rates)


def gaussian_process_loss(p: jax.Array, inputs: jax.Array, targets: jax.Array) -> jax.Array:
    """The negative log marginal likelihood, by signal, noise and a length for each input."""
    scaled = inputs / p[2:]
    distances = jnp.sum((scaled[:, None] - scaled[None]) ** 2, -1)
    factor = cho_factor(p[0] ** 2 * jnp.exp(-distances / 2) + p[1] ** 2 * jnp.eye(len(inputs)))
    return targets @ cho_solve(factor, targets) / 2 + jnp.log(jnp.diag(factor[0])).sum()


def _logistic(name: str, features: np.ndarray, labels: np.ndarray, l2: float) -> Problem:
    signed = with_intercept(features) * np.where(labels > 0, 1.0, -1.0)[:, None]
    args = jnp.asarray(signed), jnp.asarray(l2)
    return Problem(f"logistic, {name}", logistic_loss, jnp.zeros(signed.shape[1]), args)


def problems(directory: Path | None, quick: bool) -> Iterator[Problem]:
    features, counts = load_diabetes(return_X_y=True, scaled=False)
    args = jnp.asarray(with_intercept(features)), jnp.asarray(counts)
    yield Problem("Poisson, diabetes", poisson_loss, jnp.zeros(11), args)
    if quick:
        return
    inputs, targets = features[:120, [2, 8]], counts[:120] - counts[:120].mean()
    x0 = jnp.array([targets.std(), targets.std() / 2, *inputs.std(0)])
    args = jnp.asarray(inputs), jnp.asarray(targets)
    yield Problem("Gaussian process, diabetes", gaussian_process_loss, x0, args)
    features, kinds = load_breast_cancer(return_X_y=True)
    yield _logistic("breast cancer", features, kinds, 1e-4)
    features, kinds = load_wine(return_X_y=True)
    yield _logistic("wine", features, kinds == 1, 1e-3)
    name, sparse, labels = named.classification("covtype", directory)
    yield _logistic(name, sparse.toarray()[::4], labels[::4], 1e-4)


def physics_informed(width: int, seed: int) -> Problem:
    """``u'' = -π² sin πx`` with ``u(±1) = 0``, by two tanh layers from random weights."""
    rng, shapes = np.random.default_rng(seed), [(1, width), (width, width), (width, 1)]
    layers = [
        (jnp.asarray(rng.normal(size=shape) / shape[0] ** 0.5), jnp.zeros(shape[1]))
        for shape in shapes
    ]
    x0, unravel = jax.flatten_util.ravel_pytree(layers)

    def loss(params: jax.Array) -> jax.Array:
        def u(x: jax.Array) -> jax.Array:
            (*hidden, (kernel, bias)), h = unravel(params), x[None]
            for w, b in hidden:
                h = jnp.tanh(h @ w + b)
            return (h @ kernel + bias)[0]

        xs = jnp.linspace(-1, 1, 32)
        errors = jax.vmap(jax.grad(jax.grad(u)))(xs) + np.pi**2 * jnp.sin(np.pi * xs)
        return jnp.mean(errors**2) + u(xs[0]) ** 2 + u(xs[-1]) ** 2

    return Problem(f"physics-informed network, {x0.size} weights", loss, x0, ())
