"""Curve fits in physical units, generated from a seed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Family(NamedTuple):
    model: Callable[[Any, Any], Any]  # of the parameters and the inputs, in JAX or in NumPy
    inputs: np.ndarray
    typical: list[float]  # parameters

    def residuals(self, params: jax.Array, targets: jax.Array) -> jax.Array:
        return self.model(params, jnp.asarray(self.inputs.copy())) - targets

    def loss(self, params: jax.Array, targets: jax.Array) -> jax.Array:
        return jnp.sum(self.residuals(params, targets) ** 2)

    def draw(self, count: int, seed: int, spread: float) -> tuple[np.ndarray, np.ndarray]:
        """True parameters, off the typical ones by about ``spread``, and data with 2% noise."""
        rng = np.random.default_rng(seed)
        truths = np.array(self.typical) * np.exp(
            spread * rng.normal(size=(count, len(self.typical)))
        )
        inputs = jnp.asarray(self.inputs.copy())
        clean = np.array(jax.vmap(self.model, (0, None))(jnp.asarray(truths), inputs), float)
        return truths, clean + 0.02 * clean.std(1, keepdims=True) * rng.normal(size=clean.shape)


def _exp(z: Any) -> Any:
    return (np if isinstance(z, np.ndarray) else jnp).exp(z)


def _cos(z: Any) -> Any:
    return (np if isinstance(z, np.ndarray) else jnp).cos(z)


def _peak(p: jax.Array, x: jax.Array) -> jax.Array:
    return p[0] * _exp(-(((x - p[1]) / p[2]) ** 2) / 2)


def _line(p: jax.Array, x: jax.Array) -> jax.Array:
    return p[0] / (1 + ((x - p[1]) / p[2]) ** 2)


FAMILIES = {
    "decay": Family(
        lambda p, t: p[0] * _exp(-t / p[1]) + p[2], np.linspace(0, 2e-8, 64), [3e3, 5e-9, 200]
    ),
    "peak": Family(
        lambda p, x: _peak(p, x) + p[3], np.linspace(0, 1e-6, 64), [40, 5e-7, 1.2e-7, 5]
    ),
    "dose response": Family(
        lambda p, c: p[0] + p[1] / (1 + (p[2] / c) ** p[3]),
        np.geomspace(1e-10, 1e-4, 24),
        [10, 90, 1e-7, 1.2],
    ),
    "two decays": Family(
        lambda p, t: p[0] * _exp(-p[1] * t) + p[2] * _exp(-p[3] * t) + p[4],
        np.linspace(0, 3e3, 96),
        [2e-3, 2e-2, 1e-3, 1.5e-3, 2e-4],
    ),
    "two lines": Family(
        lambda p, f: _line(p[:3], f) + _line(p[3:6], f) + p[6] + p[7] * f,
        np.linspace(0, 1e9, 128),
        [2e-6, 2.5e8, 7e7, 1e-6, 7e8, 9e7, 2e-7, 3e-16],
    ),
}
# For the benchmarks of ``squares``. No default was chosen with the last two in view.
_FURTHER = {
    "damped wave": Family(
        lambda p, t: p[0] * _exp(-t / p[1]) * _cos(p[2] * t + p[3]) + p[4],
        np.linspace(0, 1e-3, 96),
        [0.3, 5e-4, 1.2e4, 0.8, 0.05],
    ),
    "step": Family(
        lambda p, x: p[0] + p[1] / (1 + _exp((p[2] - x) / p[3])),
        np.linspace(0, 600, 48),
        [2e4, 5e4, 300, 25],
    ),
    "peak on a decay": Family(
        lambda p, e: _peak(p, e) + p[3] * _exp(-e / p[4]),
        np.linspace(0, 1400, 128),
        [120, 660, 70, 400, 500],
    ),
    "absorption": Family(
        lambda p, w: (p[3] + p[4] * w) * _exp(-_line(p, w)),
        np.linspace(4e-7, 7e-7, 100),
        [0.8, 5.5e-7, 4e-8, 1e3, 2e9],
    ),
    "pulse": Family(
        lambda p, t: p[0] * _exp(-t / p[3]) / (1 + _exp((p[1] - t) / p[2])) + p[4],
        np.linspace(0, 1e-4, 80),
        [0.5, 3e-5, 3e-6, 4e-5, 0.02],
    ),
}
ALL = FAMILIES | _FURTHER
