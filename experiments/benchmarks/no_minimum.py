"""Generated problems whose infimum lies at infinity, each written with and without cancellation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

Drawn = tuple[np.ndarray, tuple[np.ndarray, ...]]  # a start, and the data
_ROWS, _COLUMNS = 60, 4
_MOST_TRIALS = 20  # of a binomial count


class Family(NamedTuple):
    draw: Callable[[np.random.Generator], Drawn]
    plain: Callable[..., jax.Array]
    cancelling: Callable[..., jax.Array]


def _design(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A start, features whose last column marks a category, and a linear predictor."""
    category = np.arange(_ROWS) < rng.integers(2, 15)
    features = np.c_[np.ones(_ROWS), rng.normal(size=(_ROWS, _COLUMNS - 2)), category]
    start = rng.choice([0, 1]) * rng.normal(size=_COLUMNS) / 2
    return start, features, features @ rng.normal(size=_COLUMNS) / 2


def _separable(rng: np.random.Generator) -> Drawn:
    start, features, scores = _design(rng)
    return start, (features, 1.0 * (scores > np.median(scores)))


def _one_sided(rng: np.random.Generator) -> Drawn:
    start, features, scores = _design(rng)
    return start, (features, np.maximum(scores > rng.logistic(size=_ROWS), features[:, -1]))


def _empty_cell(rng: np.random.Generator) -> Drawn:
    start, features, scores = _design(rng)
    return start, (features, rng.poisson(3 * np.exp(scores)) * (1 - features[:, -1]))


def _never_saturating(rng: np.random.Generator) -> Drawn:
    doses = np.linspace(0.1, 1, 10) * 10 ** rng.uniform(-1, 1)
    responses = rng.uniform(1, 3) * doses * (1 + rng.uniform(0.05, 0.5) * doses / doses[-1])
    return rng.uniform(0.5, 2, 2) * [responses[-1], doses[-1]], (doses, responses)


def _too_consistent(rng: np.random.Generator) -> Drawn:
    """Studies that agree better than their own errors allow."""
    errors = rng.uniform(0.5, 2, 20)
    return rng.normal(size=2), (errors**2, 3 + errors * rng.uniform(-0.6, 0.6, 20))


def _underdispersed(rng: np.random.Generator) -> Drawn:
    counts = rng.binomial(_MOST_TRIALS, rng.uniform(0.6, 0.85), 200)
    return rng.choice([0, 1]) * rng.normal(size=2), (counts.astype(float),)


def _random_effects(p: Any, variances: Any, effects: Any) -> jax.Array:
    total = variances + jnp.exp(p[1])
    return jnp.sum(jnp.log(total) + (effects - p[0]) ** 2 / total) / 2


def _random_effects_by_woodbury(p: Any, variances: Any, effects: Any) -> jax.Array:
    precision = 1 / variances + jnp.exp(-p[1])
    weights = 1 / variances - 1 / (variances**2 * precision)
    return jnp.sum(jnp.log(variances * precision) + p[1] + weights * (effects - p[0]) ** 2) / 2


def _negative_binomial(p: Any, counts: Any) -> jax.Array:
    mean, dispersion, below = jnp.exp(p[0]), jnp.exp(p[1]), jnp.arange(_MOST_TRIALS)
    rising = jnp.where(below < counts[:, None], jnp.log1p(dispersion * below), 0).sum(1)
    shrinking = (counts + 1 / dispersion) * jnp.log1p(dispersion * mean)
    return jnp.sum(gammaln(counts + 1) + shrinking - rising - counts * p[0])


def _negative_binomial_by_gammaln(p: Any, counts: Any) -> jax.Array:
    mean, size = jnp.exp(p[0]), jnp.exp(-p[1])
    ways = gammaln(counts + size) - gammaln(size) - gammaln(counts + 1)
    share = size / (size + mean)
    return -jnp.sum(ways + size * jnp.log(share) + counts * jnp.log(mean / (size + mean)))


def _saturation(p: Any, doses: Any) -> jax.Array:
    return p[0] * doses / (jnp.abs(p[1]) + doses)  # a negative one would have a true minimum


def _deviance(w: Any, features: Any, counts: Any) -> jax.Array:
    excess = features @ w - jnp.log(jnp.maximum(counts, 1))
    return jnp.sum(jnp.where(counts > 0, counts * (jnp.expm1(excess) - excess), jnp.exp(excess)))


_LOGISTIC = (
    lambda w, x, y: jnp.sum(jax.nn.softplus((1 - 2 * y) * (x @ w))),
    lambda w, x, y: jnp.sum(jax.nn.softplus(x @ w) - y * (x @ w)),
)
FAMILIES = {
    "separable classes": Family(_separable, *_LOGISTIC),
    "a category of one label": Family(_one_sided, *_LOGISTIC),
    "a cell of no counts": Family(
        _empty_cell,
        _deviance,
        lambda w, x, y: jnp.sum(jnp.exp(x @ w) - y * (x @ w) + gammaln(y + 1)),
    ),
    "no saturation": Family(
        _never_saturating,
        lambda p, x, y: jnp.sum((_saturation(p, x) - y) ** 2),
        lambda p, x, y: jnp.sum(_saturation(p, x) ** 2) - 2 * _saturation(p, x) @ y + y @ y,
    ),
    "a variance of 0": Family(_too_consistent, _random_effects, _random_effects_by_woodbury),
    "a dispersion of 0": Family(_underdispersed, _negative_binomial, _negative_binomial_by_gammaln),
}
