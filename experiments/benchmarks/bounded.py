"""Problems with bounds, some of which hold at the answer."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes, load_digits

from experiments.benchmarks import classic, curves, likelihoods
from experiments.data import named
from experiments.fullbatch.demo import breast_cancer
from experiments.problems import Problem, logistic_loss


class Bounded(NamedTuple):
    problem: Problem
    lower: Any
    upper: Any


def _squares(w: jax.Array, features: jax.Array, targets: jax.Array) -> jax.Array:
    return jnp.mean((features @ w - targets) ** 2)


def _least_squares(name: str, features: np.ndarray, targets: np.ndarray) -> Problem:
    args = jnp.asarray(features), jnp.asarray(targets, float)
    return Problem(name, _squares, jnp.zeros(features.shape[1]), args)


def _membrane(heights: jax.Array) -> jax.Array:
    """The area of a sagging membrane on a square grid, whose rim is held at 0."""
    side = round(len(heights) ** 0.5)
    grid = jnp.pad(heights.reshape(side, side), 1) * (side + 1)
    slopes = jnp.diff(grid, axis=0)[:, 1:] ** 2 + jnp.diff(grid, axis=1)[1:] ** 2
    return jnp.mean(jnp.sqrt(1 + slopes)) + 2 * jnp.mean(heights)


def _named(problem: Problem, name: str) -> Problem:
    return problem._replace(name=name)


def problems(directory: Path | None, quick: bool) -> Iterator[Bounded]:
    poisson, *others = likelihoods.problems(directory, quick)
    yield Bounded(_named(poisson, "Poisson, diabetes, ≥ 0"), 0.0, np.inf)
    if quick:
        return
    process, cancer = others[:2]
    limit = np.array([np.inf, np.inf, *(3 * np.array(process.x0[2:]))])
    yield Bounded(_named(process, "Gaussian process, short lengths"), 1e-3, limit)
    yield Bounded(_named(cancer, "logistic, raw breast cancer, ±1"), -1.0, 1.0)
    _, sparse, labels = breast_cancer()
    args = jnp.asarray(sparse.toarray() * labels[:, None]), jnp.asarray(1e-4)
    scaled = Problem("logistic, scaled breast cancer, ±0.5", logistic_loss, jnp.zeros(30), args)
    yield Bounded(scaled, -0.5, 0.5)

    features, targets = load_diabetes(return_X_y=True, scaled=False)
    yield Bounded(
        _least_squares("least squares, raw diabetes, ≥ 0", features, targets), 0.0, np.inf
    )
    pixels = load_digits().data
    mixture = _least_squares("a digit from 400 others, ≥ 0", pixels[1:401].T, pixels[0])
    yield Bounded(mixture, 0.0, np.inf)
    _, sparse, labels = named.classification("mushrooms", directory)
    mushrooms = _least_squares("least squares, mushrooms, ±0.1", sparse.toarray(), labels)
    yield Bounded(mushrooms, -0.1, 0.1)

    for size in (2, 25):
        x0 = jnp.array([-1.2, 1.0] * size)[:size]
        upper = np.where(np.arange(size) % 4 == 0, 0.8, 2.0)
        yield Bounded(Problem(f"Rosenbrock {size}, ≤ 0.8", classic.rosenbrock, x0, ()), -2.0, upper)
    x0 = jnp.array([-3.0, -1, -3, -1])
    yield Bounded(Problem("Wood, ≤ 0.5", classic.wood, x0, ()), -10.0, 0.5)
    yield Bounded(Problem("membrane on a floor, 900", _membrane, jnp.zeros(900), ()), -0.08, np.inf)

    family = curves.FAMILIES["two decays"]
    data, typical = jnp.asarray(family.draw(1, 0, 0.0)[1][0]), np.array(family.typical)
    fit = Problem("two decays, a capped rate", family.loss, jnp.asarray(typical / 2), (data,))
    yield Bounded(fit, 0.0, typical * [np.inf, 0.8, np.inf, np.inf, np.inf])
