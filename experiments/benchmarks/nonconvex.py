"""Generated problems with many minima, free and in a box."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from experiments.benchmarks import curves
from experiments.benchmarks.no_minimum import Drawn

_DECAY = 1e-3  # of a network's weights
_COMPONENTS = 3


class Family(NamedTuple):
    draw: Callable[[np.random.Generator], Drawn]
    function: Callable[..., jax.Array]  # a loss, or residuals
    is_fit: bool = False  # whether those go through ``squares``
    lower: Any = None

    def loss(self, *args: Any) -> jax.Array:
        found = self.function(*args)
        return jnp.sum(found**2) if found.ndim else found


def _factorization(rows: int, columns: int, rank: int, lower: Any = None) -> Family:
    def draw(rng: np.random.Generator) -> Drawn:
        table = rng.exponential(size=(rows, rank + 2)) @ rng.exponential(size=(rank + 2, columns))
        start = rng.normal(size=(rows + columns) * rank)
        return start if lower is None else abs(start), (table + rng.random(table.shape),)

    def residuals(x: jax.Array, table: jax.Array) -> jax.Array:
        factors = x.reshape(-1, rank)
        return factors[:rows] @ factors[rows:].T - table

    return Family(draw, residuals, lower=lower)


def _mixture(rng: np.random.Generator) -> Drawn:
    """The start has the means, the logarithms of the widths, and all logits but one."""
    means, widths = 3 * rng.normal(size=_COMPONENTS), rng.uniform(0.4, 1.2, _COMPONENTS)
    kinds = rng.choice(_COMPONENTS, 300, p=rng.dirichlet([4] * _COMPONENTS))
    sample = rng.normal(means[kinds], widths[kinds])
    return np.r_[rng.choice(sample, _COMPONENTS), np.zeros(2 * _COMPONENTS - 1)], (sample,)


def _mixture_loss(x: jax.Array, sample: jax.Array) -> jax.Array:
    means, log_widths, logits = jnp.append(x, 0).reshape(3, _COMPONENTS)
    scores = jax.scipy.stats.norm.logpdf(sample[:, None], means, jnp.exp(log_widths))
    return -jnp.sum(jax.nn.logsumexp(scores + jax.nn.log_softmax(logits), 1))


def _network(inputs: int, width: int) -> Family:
    def draw(rng: np.random.Generator) -> Drawn:
        features = rng.normal(size=(120, inputs))
        targets = np.sin(features @ rng.normal(size=(inputs, 2))).sum(1)
        start = rng.normal(size=(inputs + 2) * width + 1) / 2
        return start, (features, targets + 0.1 * rng.normal(size=120))

    def loss(x: jax.Array, features: jax.Array, targets: jax.Array) -> jax.Array:
        layers = x[1:].reshape(-1, width)
        outputs = jnp.tanh(features @ layers[2:] + layers[1]) @ layers[0] + x[0]
        return jnp.mean((outputs - targets) ** 2) + _DECAY * x @ x

    return Family(draw, loss)


def _fit(name: str, is_fit: bool, lower: Any = None) -> Family:
    """The start is about 30% off in each parameter."""
    curve = curves.ALL[name]

    def draw(rng: np.random.Generator) -> Drawn:
        truth = np.array(curve.typical) * np.exp(0.3 * rng.normal(size=len(curve.typical)))
        clean = curve.model(truth, curve.inputs)
        return np.array(curve.typical), (clean + 0.02 * clean.std() * rng.normal(size=len(clean)),)

    return Family(draw, curve.residuals, is_fit, lower)


_NARROWEST = np.r_[[-np.inf] * _COMPONENTS, [-2.0] * _COMPONENTS, [-np.inf] * (_COMPONENTS - 1)]
FAMILIES = {
    "factorization, 8 x 6": _factorization(8, 6, 2),
    "non-negative factorization, 8 x 6": _factorization(8, 6, 2, 0.0),
    "non-negative factorization, 20 x 15": _factorization(20, 15, 3, 0.0),
    "mixture": Family(_mixture, _mixture_loss),
    "mixture, bounded widths": Family(_mixture, _mixture_loss, lower=_NARROWEST),
    "network, 21 weights": _network(2, 5),
    "network, 73 weights": _network(4, 12),
    "two lines, plain loss": _fit("two lines", False),
    "two lines, squares": _fit("two lines", True),
    "peak on a decay, non-negative, plain loss": _fit("peak on a decay", False, 0.0),
    "peak on a decay, non-negative, squares": _fit("peak on a decay", True, 0.0),
    "absorption, plain loss": _fit("absorption", False),
    "absorption, squares": _fit("absorption", True),
}


def problems(name: str, seed: int, count: int) -> list[Drawn]:
    """With numbers that float32 holds exactly."""
    rng, rounded = np.random.default_rng(seed), lambda x: x.astype(np.float32).astype(float)
    return [jax.tree.map(rounded, FAMILIES[name].draw(rng)) for _ in range(count)]


@functools.cache
def _value_and_grad(name: str) -> Callable[..., Any]:
    return jax.jit(jax.value_and_grad(FAMILIES[name].loss))


def value_and_excess(name: str, problem: Drawn, params: np.ndarray) -> tuple[float, float]:
    """In float64: the loss, and the share of it that SciPy's L-BFGS-B then takes away."""
    (start, args), lower = problem, FAMILIES[name].lower
    units = np.fmax(abs(params), np.where(start == 0, 1, abs(start)))
    with jax.enable_x64():
        evaluate = lambda x: jax.tree.map(np.asarray, _value_and_grad(name)(x, *args))
        value = float(evaluate(params)[0])
        if not np.isfinite(value):
            return np.inf, np.inf

        def scaled(position: np.ndarray) -> tuple[float, np.ndarray]:
            found, grads = evaluate(position * units)
            return found / abs(value), grads * units / abs(value)

        # Only near the answer, since a long step could find another minimum.
        near = params / units + np.array([[-0.05], [0.05]])
        box = scipy.optimize.Bounds(*np.fmax(near, -np.inf if lower is None else lower / units))
        options = {"maxfun": 200, "ftol": 1e-12, "gtol": 1e-9}
        least = scipy.optimize.minimize(
            scaled, params / units, jac=True, bounds=box, options=options
        ).fun
    return value, float(np.sign(value) - least)
