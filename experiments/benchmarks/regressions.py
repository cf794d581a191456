"""Large convex regressions: their data, their losses in JAX, and other libraries' solvers."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
import scipy.special
from glum import GeneralizedLinearRegressor
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.preprocessing import normalize

from experiments.data import named

_MOST_ITERATIONS = 1000
_WIDEST_HESSIAN = 2000  # parameters


def _logistic(w: jax.Array, features: Any, labels: jax.Array) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-labels * (features @ w))) + w @ w / (2 * len(labels))


def _softmax(w: jax.Array, features: Any, labels: jax.Array) -> jax.Array:
    fit = optax.softmax_cross_entropy_with_integer_labels(features @ w, labels)
    return jnp.mean(fit) + jnp.vdot(w, w) / (2 * len(labels))


def _poisson(w: jax.Array, features: Any, counts: jax.Array) -> jax.Array:
    logs = features @ w
    return jnp.mean(jnp.exp(logs) - counts * logs) + w @ w / (2 * len(counts))


LOSSES = {"logistic": _logistic, "softmax": _softmax, "Poisson": _poisson}


class Regression(NamedTuple):
    """The mean loss of m rows, plus ‖w‖² / 2m: scikit-learn's default, with no intercept."""

    kind: str
    data: str
    features: Any  # a SciPy or NumPy matrix
    targets: np.ndarray

    @property
    def start(self) -> np.ndarray:
        classes = [self.targets.max() + 1] if self.kind == "softmax" else []
        return np.zeros((self.features.shape[1], *classes))

    def value(self, w: np.ndarray) -> float:
        """By NumPy alone."""
        z, y = self.features @ w, self.targets
        if self.kind == "softmax":
            terms = scipy.special.logsumexp(z, 1) - z[np.arange(len(y)), y]
        else:
            terms = np.logaddexp(0, -y * z) if self.kind == "logistic" else np.exp(z) - y * z
        return float(terms.mean() + np.vdot(w, w) / (2 * len(y)))

    def peers(self) -> dict[str, Callable[[Any, float], np.ndarray]]:
        """Functions of the features and a tolerance. The second-order ones come first."""
        names = ["newton-cholesky"] * (self.start.size <= _WIDEST_HESSIAN)
        names += [*{"logistic": ["liblinear"], "Poisson": ["glum"]}.get(self.kind, []), "lbfgs"]
        return {name: functools.partial(self._fit, name) for name in names}

    def _fit(self, solver: str, features: Any, tolerance: float) -> np.ndarray:
        shared: Any = {"fit_intercept": False, "max_iter": _MOST_ITERATIONS}
        alpha = 1 / len(self.targets)
        if solver == "glum":
            shared |= {"family": "poisson", "l1_ratio": 0, "gradient_tol": tolerance}
            model = GeneralizedLinearRegressor(alpha=alpha, **shared)
        elif self.kind == "Poisson":
            model = PoissonRegressor(alpha=alpha, solver=solver, tol=tolerance, **shared)
        else:
            model = LogisticRegression(solver=solver, tol=tolerance, **shared)
        return model.fit(features, self.targets).coef_.T.reshape(self.start.shape)


def _labelled(features: Any, rng: np.random.Generator) -> np.ndarray:
    """By a logistic model whose margins have a spread of 3."""
    spreads = 1 if scipy.sparse.issparse(features) else features.std(0)
    margins = features @ (rng.normal(size=features.shape[1]) / spreads)
    margins = 3 * (margins - margins.mean()) / margins.std()
    return np.sign(margins + rng.logistic(size=len(margins)))


def text_like(rows: int, columns: int, words: int) -> Regression:
    """Documents of unit length, whose words follow Zipf's law."""
    rng, frequencies = np.random.default_rng(0), 1 / np.arange(1, columns + 1)
    documents = np.repeat(np.arange(rows, dtype=np.int32), rng.poisson(words, rows))
    chosen = rng.choice(columns, len(documents), p=frequencies / frequencies.sum())
    places = documents, chosen.astype(np.int32)
    counts = scipy.sparse.csr_array((np.ones(len(chosen)), places), (rows, columns))
    features = normalize(counts.log1p())
    name = f"text-like, {rows:,} x {columns:,}"
    return Regression("logistic", name, features, _labelled(features, rng))


def _covtype_like(rows: int) -> Regression:
    """Ten measurements in raw units, and two categories of 4 and 40 uneven levels."""
    rng = np.random.default_rng(0)
    measured = (rng.normal(size=(rows, 10)) + rng.normal(size=(rows, 1)) + 3) * np.logspace(
        0, 3, 10
    )
    levels = [np.eye(k)[rng.choice(k, rows, p=rng.dirichlet(np.ones(k)))] for k in (4, 40)]
    features = np.hstack([measured, *levels])
    name = f"covtype-like, {rows:,} x 54, dense"
    return Regression("logistic", name, features, _labelled(features, rng))


def _counts(data: str, features: Any) -> Regression:
    rng = np.random.default_rng(0)
    logs = features @ rng.normal(size=features.shape[1])
    counts = rng.poisson(np.exp((logs - logs.mean()) / logs.std()))
    return Regression("Poisson", f"{data}, generated counts", features, counts.astype(float))


def _real(name: str, directory: Path | None) -> Regression:
    name, features, labels = named.classification(name, directory)
    features = scipy.sparse.csr_array(features.toarray())  # with the 32-bit indices of liblinear
    return Regression("logistic", name, features, labels)


def regressions(directory: Path | None, quick: bool) -> Iterator[Regression]:
    if quick:
        yield _counts("text-like", text_like(300, 20, 5).features)
        return
    real = {name: _real(name, directory) for name in ("mushrooms", "a9a", "w8a", "covtype")}
    yield from real.values()
    pixels, digits = load_digits(return_X_y=True)
    yield Regression("softmax", "digits, dense", pixels / 16, digits)
    yield _counts("a9a", real["a9a"].features)
    rng = np.random.default_rng(0)
    yield _counts(
        "50,000 x 50, dense", rng.normal(size=(50_000, 50)) + rng.normal(size=(50_000, 1))
    )
    yield text_like(20_000, 100_000, 80)
    large = _covtype_like(581_012)
    yield large
    sparse = scipy.sparse.csr_array(large.features)
    yield large._replace(data=large.data.replace("dense", "sparse"), features=sparse)
