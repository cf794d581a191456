"""A variational fit in NumPyro, of a Bayesian linear regression whose posterior is known."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoMultivariateNormal
from scipy.stats import norm
from sklearn.datasets import load_diabetes

from experiments.data.named import Split
from experiments.networks.training import Run, Trainer

_NOISE = 0.7  # about the residuals' standard deviation


def diabetes() -> Split:
    """Efron, Hastie, Johnstone and Tibshirani's data, standardised. The posterior is the test."""
    standard = lambda x: ((x - x.mean(0)) / x.std(0)).astype(np.float32)
    features, targets = map(standard, load_diabetes(return_X_y=True))
    return Split("diabetes", (features, targets), (features, targets))


def regression(features: jax.Array, targets: jax.Array, rows: int) -> None:
    """The model, for a batch that stands for ``rows`` observations."""
    weights = numpyro.sample("weights", dist.Normal().expand([features.shape[1]]).to_event(1))
    with numpyro.handlers.scale(scale=rows / len(targets)):
        numpyro.sample("targets", dist.Normal(features @ weights, _NOISE), obs=targets)


def posterior(features: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each weight's exact mean and standard deviation."""
    covariance = np.linalg.inv(np.eye(features.shape[1]) + features.T @ features / _NOISE**2)
    return covariance @ features.T @ targets / _NOISE**2, np.sqrt(np.diag(covariance))


def overlap(fitted: tuple[Any, Any], exact: tuple[Any, Any]) -> float:
    """The mean area, in percent, that two sets of normal densities share."""
    points = exact[0] + exact[1] * np.linspace(-6, 6, 2001)[:, None]
    shared = np.minimum(norm.pdf(points, *fitted), norm.pdf(points, *exact))
    return float(100 * np.nan_to_num(np.trapezoid(shared, points, axis=0)).mean())


class VariationalTrainer(Trainer):
    """Minimises NumPyro's ELBO loss in the benchmark's loop, which can also pass ``grad_fn``."""

    def init(self, seed: int, rate: Any = 0.0) -> Run:
        if not hasattr(self, "_svi"):  # the guide keeps its start, and seeds vary the noise
            guide = AutoMultivariateNormal(regression)
            self._svi = SVI(regression, guide, optax.identity(), Trace_ELBO())
            state = self._svi.init(jax.random.key(0), *self._train, len(self._train[1]))
            self._first = self._svi.optim.get_params(state.optim_state)
        return self._start(self._first, {}, rate)

    def loss(
        self, params: Any, statistics: Any, batch: tuple[Any, Any], key: jax.Array
    ) -> tuple[jax.Array, Any]:
        svi, rows = self._svi, len(self._train[1])
        return svi.loss.loss(key, svi.constrain_fn(params), regression, svi.guide, *batch, rows), {}

    def accuracy(self, run: Run) -> float:
        fitted = self._svi.guide.get_posterior(self._svi.constrain_fn(run.params))
        marginals = np.asarray(fitted.mean), np.asarray(jnp.sqrt(fitted.variance))
        return overlap(marginals, posterior(*self.data.train))
