"""Problems with constraints. Each family has three variants, of which the last is unseen."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist
from sklearn.datasets import load_breast_cancer
from statsmodels.datasets import grunfeld

Rng = np.random.Generator
UNSEEN = 2


class Case(NamedTuple):
    loss: Callable[[Any], Any]
    x0: np.ndarray
    g: Callable[[Any], Any]
    lower: Any
    upper: Any
    box: tuple[Any, Any] | None = None
    units: Any = 1.0  # of the parameters, over those of the case as it was written

    def in_awkward_units(self, rng: Rng) -> "Case":
        """Parameters in units from 1e-4 to 1e4, and each function in one from 1e-6 to 1e6."""
        units = 10 ** rng.uniform(-4, 4, len(self.x0))
        of_loss, of_g = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-6, 6, len(self.lower))
        return Case(
            lambda x: of_loss * self.loss(x / units),
            self.x0 * units,
            lambda x: of_g * self.g(x / units),
            of_g * self.lower,
            of_g * self.upper,
            self.box and (self.box[0] * units, self.box[1] * units),
            units,
        )


def returns() -> np.ndarray:
    """The yearly changes in the market value of Grunfeld's 11 firms, from 1935 to 1954."""
    table = grunfeld.load_pandas().data.pivot(index="year", columns="firm", values="value")
    return table.pct_change().to_numpy()[1:]


def _portfolio(rng: Rng, variant: int) -> Case:
    """The least variance, for a budget, caps and a least return."""
    mean, covariance = returns().mean(0), np.cov(returns().T)
    least, cap = np.quantile(mean, (0.5, 0.75, 0.65)[variant]), (0.3, 0.5, 0.25)[variant]
    g = lambda w: jnp.stack([w.sum(), w @ mean])
    bounds = np.array([1, least]), np.array([1, np.inf])
    return Case(lambda w: w @ covariance @ w, np.full(11, 1 / 11), g, *bounds, (0.0, cap))


def _entropy(rng: Rng, variant: int) -> Case:
    """The distribution of most entropy with given moments."""
    size, moments = ((6, 2), (40, 3), (25, 4))[variant]
    powers = np.linspace(-1, 1, size) ** np.arange(moments)[:, None]
    wanted = powers @ rng.dirichlet(np.ones(size))
    start = np.full(size, 1 / size)
    return Case(lambda p: p @ jnp.log(p), start, lambda p: p @ powers.T, wanted, wanted, (1e-9, 1))


def _mixture(rng: Rng, variant: int) -> Case:
    """The likeliest weights of fixed Gaussians, most of which end at 0."""
    size = (5, 20, 12)[variant]
    draws = rng.choice([-2.0, 0.5, 2.0], 300) + 0.6 * rng.normal(size=300)
    densities = np.exp(-2 * (draws[:, None] - np.linspace(-3, 3, size)) ** 2)
    loss, one = lambda w: -jnp.log(w @ densities.T).sum(), np.ones(1)
    return Case(loss, np.full(size, 0.5), lambda w: w.sum()[None], one, one, (0, np.inf))


def _monotone(rng: Rng, variant: int) -> Case:
    size = (15, 60, 35)[variant]
    y, zeros = 2 + np.linspace(0, 1, size) ** 2 + 0.2 * rng.normal(size=size), np.zeros(size - 1)
    return Case(lambda x: jnp.sum((x - y) ** 2), np.ones(size), jnp.diff, zeros, zeros + np.inf)


def _support_vectors(rng: Rng, variant: int) -> Case:
    """The dual of a support vector machine, on some of the breast cancer data."""
    size, cap = ((30, 1.0), (100, 10.0), (60, 3.0))[variant]
    features, labels = load_breast_cancer(return_X_y=True)
    chosen = rng.choice(len(labels), size, replace=False)
    x, y = ((features - features.mean(0)) / features.std(0))[chosen], 2.0 * labels[chosen] - 1
    kernel, zero = np.exp(-cdist(x, x, "sqeuclidean") / 30) * np.outer(y, y), np.zeros(1)
    loss = lambda a: a @ kernel @ a / 2 - a.sum()
    return Case(loss, np.full(size, cap / 2), lambda a: (a @ y)[None], zero, zero, (0, cap))


def _control(rng: Rng, variant: int) -> Case:
    """Bringing a pendulum to rest with a limited torque. Its states are parameters too."""
    horizon, angle = ((8, 0.6), (20, 2.0), (14, 1.2))[variant]

    def g(x: jax.Array) -> jax.Array:
        angles, spins, torques = x.reshape(3, horizon)
        before = jnp.append(angle, angles[:-1]), jnp.append(0.0, spins[:-1])
        turned = angles - before[0] - 0.3 * spins
        sped = spins - before[1] - 0.3 * (torques - jnp.sin(before[0]))
        return jnp.concatenate([turned, sped, angles[-1:], spins[-1:]])

    zeros, limit = np.zeros(2 * horizon + 2), np.repeat([np.inf, np.inf, 0.6], horizon)
    weights = np.repeat([1.0, 0.1, 0.5], horizon)
    return Case(
        lambda x: x**2 @ weights, np.full(3 * horizon, 0.5), g, zeros, zeros, (-limit, limit)
    )


def _planted(size: int) -> Callable[[Rng, int], Case]:
    def make(rng: Rng, variant: int) -> Case:
        """The Lagrangian is convex at known multipliers, so its minimum is the global one.

        The loss itself is not convex. A third of the constraints are equalities, a third are
        active inequalities, and the rest are slack.
        """
        count, best = 3 * max(size // 4, 1), rng.uniform(0.5, 2, size) * rng.choice([-1, 1], size)
        linear, bent, mixing = (
            rng.normal(size=(size, k)) / size**0.5 for k in (count, count, size)
        )
        g = lambda x: x @ linear + 0.2 * (x @ bent) ** 2 + 0.2 * jnp.sin(x @ linear)
        there = best @ linear + 0.2 * (best @ bent) ** 2 + 0.2 * np.sin(best @ linear)
        kind = np.arange(count) % 3
        prices = np.choose(kind, [rng.normal(size=count), rng.uniform(0.2, 2, count), 0])
        convex = lambda d: 0.1 * d @ d + jnp.sum(jnp.cosh(d @ mixing))
        loss = lambda x: convex(x - best) - (g(x) - there) @ prices
        lower, upper = np.where(kind == 0, there, -np.inf), there + (kind == 2)
        return Case(loss, rng.uniform(0.5, 2, size), g, lower, upper)

    return make


_FAMILIES = {
    "portfolio": _portfolio,
    "entropy": _entropy,
    "mixture": _mixture,
    "monotone fit": _monotone,
    "support vectors": _support_vectors,
    "control": _control,
    **{f"planted, {size}": _planted(size) for size in (3, 10, 40)},
}


def cases(variant: int) -> dict[str, tuple[Case, Case]]:
    """As written, and in awkward units."""
    found = {}
    for number, (name, make) in enumerate(_FAMILIES.items()):
        rng = np.random.default_rng([number, variant])
        case = make(rng, variant)
        found[name] = case, case.in_awkward_units(rng)
    return found
