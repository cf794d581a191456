"""Families of problems to solve in batches.

The curve fits are rescaled so that parameters and loss are of order 1, as the peers need.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks import curves
from experiments.fullbatch.demo import breast_cancer
from experiments.problems import logistic_loss


class Family(NamedTuple):
    name: str
    fun: Callable[..., jax.Array]  # of the parameters, the shared data and one problem's own
    x0: jax.Array
    shared: Any
    draw: Callable[[int], np.ndarray]  # so many problems' own data
    sizes: tuple[int, ...]
    residuals: Callable[..., jax.Array] | None = None  # whose squares sum to ``fun``
    bounds: tuple[jax.Array, jax.Array] | None = None


def _spanning(least: float, most: float) -> Callable[[int], np.ndarray]:
    return lambda count: np.random.default_rng(0).permutation(np.geomspace(least, most, count))


def _valley(x: jax.Array, _: Any, steepness: jax.Array) -> jax.Array:
    return jnp.sum((1 - x[:-1]) ** 2 + 100 * steepness * (x[1:] - x[:-1] ** 2) ** 2)


def _tables(count: int) -> np.ndarray:
    """For each problem, 100 rows of 6 correlated features, times their labels."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(count, 100, 6)) + rng.normal(size=(count, 100, 1))
    margins = features @ rng.normal(size=(count, 6, 1)) + rng.logistic(size=(count, 100, 1))
    return features * np.sign(margins)


def curve_fits(name: str, sizes: tuple[int, ...], bounded: bool = False) -> Family:
    curve = curves.ALL[name]
    typical, inputs = jnp.array(curve.typical), jnp.array(curve.inputs)
    scale = float(jnp.linalg.norm(curve.model(typical, inputs)))
    residuals = lambda p, _, targets: (curve.model(p * typical, inputs) - targets) / scale
    x0 = jnp.ones_like(typical)
    return Family(
        f"{name}, {len(typical)} parameters" + ", bounded" * bounded,
        lambda *args: jnp.sum(residuals(*args) ** 2),
        x0,
        (),
        lambda count: curve.draw(count, 0, 0.1)[1],
        sizes,
        residuals,
        (0.85 * x0, 1.15 * x0) if bounded else None,
    )


def families() -> Iterator[Family]:
    yield curve_fits("decay", (64, 4096, 100_000))
    yield curve_fits("peak", (64, 4096))
    yield curve_fits("two lines", (64, 4096))
    yield curve_fits("peak", (64, 4096), bounded=True)
    yield curve_fits("two decays", (64, 4096), bounded=True)
    own = lambda w, _, signed: logistic_loss(w, signed, jnp.asarray(1e-2))
    yield Family("logistic, each its own 100 x 6", own, jnp.zeros(6), (), _tables, (64, 4096))
    data = breast_cancer()
    signed = jnp.asarray(data.features.toarray() * data.labels[:, None])
    name, penalties = "logistic, one shared 569 x 30", _spanning(1e-5, 1)
    yield Family(name, logistic_loss, jnp.zeros(30), signed, penalties, (64, 1024))
    name, steepnesses = "Rosenbrock, 10 variables", _spanning(0.01, 10)
    yield Family(name, _valley, jnp.zeros(10), (), steepnesses, (64, 4096))
