"""The calls of ``bench-first``, with their data in NumPy as a notebook would have it."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks import curves, likelihoods
from experiments.data import named
from experiments.problems import spectral_norm

FITS = 4096


class Call(NamedTuple):
    function: Callable[..., Any]  # a loss, or the residuals of a fit
    x0: np.ndarray
    args: tuple[Any, ...]
    is_fit: bool = False
    is_batch: bool = False  # along the one argument
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    curve: curves.Family | None = None  # for SciPy, which then needs no JAX
    lasso: float = 0.0

    def loss(self, *args: Any) -> jax.Array:
        return jnp.sum(self.function(*args) ** 2) if self.is_fit else self.function(*args)


def _fit(name: str, count: int, bounded: bool, _: Path | None) -> Call:
    curve = curves.ALL[name]
    x0, rng = np.array(curve.typical), np.random.default_rng(0)
    truths = x0 * np.exp(0.1 * rng.normal(size=(count, len(x0))))
    clean = np.array([curve.model(truth, curve.inputs) for truth in truths])
    data = clean + 0.02 * clean.std(1, keepdims=True) * rng.normal(size=clean.shape)
    bounds = (0.9 * x0, 1.1 * x0) if bounded else None
    args = (data if count > 1 else data[0],)
    return Call(curve.residuals, x0, args, True, count > 1, bounds, curve)


def _student(_: Path | None) -> Call:
    sample = 3 + 2 * np.random.default_rng(0).standard_t(5, 2000)
    loss = lambda p, y: -jnp.sum(jax.scipy.stats.t.logpdf(y, *p))
    return Call(loss, np.array([4.0, 2.0, 1.5]), (sample,))


def _poisson(_: Path | None) -> Call:
    rng = np.random.default_rng(0)
    features = likelihoods.with_intercept(rng.normal(size=(5000, 9)))
    counts = rng.poisson(np.exp(features @ rng.normal(size=10) / 4)).astype(float)
    loss = lambda w, x, y: jnp.sum(jnp.exp(x @ w) - y * (x @ w))
    return Call(loss, np.zeros(10), (features, counts))


def _logistic(name: str, directory: Path | None) -> Call:
    """With the paper's penalty, summed over the rows."""
    _, features, labels = named.classification(name, directory)
    penalty = spectral_norm(features) ** 2 / 4 / len(labels) / (1 if name == "covtype" else 10)
    loss = lambda w, x, y: jnp.sum(jax.nn.softplus(-y * (x @ w))) + penalty / 2 * w @ w
    return Call(loss, np.zeros(features.shape[1]), (features.toarray(), labels))


def _populations(p: Any) -> jax.Array:
    """Lotka and Volterra's, by the classical Runge-Kutta method."""
    rates = lambda y: jnp.stack([y[0] * (p[0] - p[1] * y[1]), y[1] * (p[2] * y[0] - p[3])])

    def step(y: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        slopes = [rates(y)]
        for share in (0.05, 0.05, 0.1):
            slopes.append(rates(y + share * slopes[-1]))
        return y + (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 60, y

    return jax.lax.scan(step, jnp.array([4.0, 2.0]), length=80)[1]


def _ode(_: Path | None) -> Call:
    truth = np.array([1.1, 0.4, 0.2, 0.6])
    data = np.asarray(_populations(truth)) + 0.1 * np.random.default_rng(0).normal(size=(80, 2))
    residuals = lambda p, y: (_populations(p) - y).ravel()
    return Call(residuals, truth * [0.9, 1.1, 1.1, 0.9], (data,), is_fit=True)


def _regression(rows: int, columns: int, repeats: int, lasso: float, _: Path | None) -> Call:
    rng = np.random.default_rng(0)
    features = np.tile(rng.normal(size=(rows, columns)), repeats)
    targets = features[:, :5].sum(1) + rng.normal(size=rows)
    loss = lambda w, x, y: jnp.mean((x @ w - y) ** 2) / 2
    return Call(loss, np.zeros(columns * repeats), (features, targets), lasso=lasso)


def _smoothing(_: Path | None) -> Call:
    signal = np.random.default_rng(0).normal(size=100_000).cumsum() / 100
    loss = lambda x, y: jnp.sum(jnp.sqrt(1 + (x - y) ** 2)) + 5 * jnp.sum(jnp.diff(x) ** 2)
    return Call(loss, np.zeros_like(signal), (signal,))


Builder = Callable[[Path | None], Call]
PLAIN: dict[str, Builder] = {
    "a fit of 4 parameters": functools.partial(_fit, "peak", 1, False),
    "a fit of 8": functools.partial(_fit, "two lines", 1, False),
    "a bounded fit of 5": functools.partial(_fit, "two decays", 1, True),
    "an ODE fit of 4": _ode,
    "a Student's t likelihood": _student,
    "a Poisson regression of 10": _poisson,
    "logistic, mushrooms": functools.partial(_logistic, "mushrooms"),
    "logistic, covtype": functools.partial(_logistic, "covtype"),
    "logistic, w8a": functools.partial(_logistic, "w8a"),
    f"{FITS:,} fits of 4": functools.partial(_fit, "peak", FITS, False),
    f"{FITS:,} fits of 5": functools.partial(_fit, "damped wave", FITS, False),
}
OTHERS: dict[str, Builder] = {
    "a regression with equal columns": functools.partial(_regression, 200, 5, 2, 0.0),
    "a lasso of 50": functools.partial(_regression, 200, 50, 1, 0.05),
    "100,000 parameters": _smoothing,
}
