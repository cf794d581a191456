"""Classic nonconvex and badly scaled test functions, from their usual starts.

Most are from Moré, Garbow and Hillstrom, *Testing Unconstrained Optimization Software* (1981).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.problems import Problem


def _squares(*residuals: Any) -> jax.Array:
    return sum((jnp.sum(r**2) for r in residuals[1:]), jnp.sum(residuals[0] ** 2))


def _index(count: int) -> jax.Array:
    return jnp.arange(1.0, count + 1)


def rosenbrock(x: jax.Array) -> jax.Array:
    return _squares(10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1])


def freudenstein_roth(x: jax.Array) -> jax.Array:
    a, b = x
    return _squares(a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b)


def powell_badly_scaled(x: jax.Array) -> jax.Array:
    return _squares(1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001)


def brown_badly_scaled(x: jax.Array) -> jax.Array:
    return _squares(x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2)


def beale(x: jax.Array) -> jax.Array:
    return _squares(*(y - x[0] * (1 - x[1] ** i) for i, y in enumerate([1.5, 2.25, 2.625], 1)))


def helical_valley(x: jax.Array) -> jax.Array:
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return _squares(10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2])


def box_3d(x: jax.Array) -> jax.Array:
    t = _index(10) / 10
    return _squares(
        jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (jnp.exp(-t) - jnp.exp(-10 * t))
    )


def powell_singular(x: jax.Array) -> jax.Array:
    a, b, c, d = x.reshape(-1, 4).T
    return _squares(a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2)


def wood(x: jax.Array) -> jax.Array:
    a, b, c, d = x
    valleys = _squares(10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c)
    return valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10


def brown_dennis(x: jax.Array) -> jax.Array:
    t = _index(20) / 5
    return _squares(
        (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2
    )


def biggs_exp6(x: jax.Array) -> jax.Array:
    t = _index(13) / 10
    y = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    return _squares(
        x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y
    )


def penalty_1(x: jax.Array) -> jax.Array:
    return _squares(1e-5**0.5 * (x - 1), x @ x - 0.25)


def variably_dimensioned(x: jax.Array) -> jax.Array:
    total = _index(len(x)) @ (x - 1)
    return _squares(x - 1, total, total**2)


def trigonometric(x: jax.Array) -> jax.Array:
    return _squares(jnp.sum(1 - jnp.cos(x)) + _index(len(x)) * (1 - jnp.cos(x)) - jnp.sin(x))


def broyden_tridiagonal(x: jax.Array) -> jax.Array:
    padded = jnp.pad(x, 1)
    return _squares((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1)


def dixon_price(x: jax.Array) -> jax.Array:
    return (x[0] - 1) ** 2 + _index(len(x))[1:] @ (2 * x[1:] ** 2 - x[:-1]) ** 2


_STARTS: list[tuple[Callable[[jax.Array], jax.Array], Any]] = [
    (rosenbrock, [-1.2, 1]),
    (rosenbrock, [-1.2, 1] * 50),
    (freudenstein_roth, [0.5, -2]),
    (powell_badly_scaled, [0, 1]),
    (brown_badly_scaled, [1, 1]),
    (beale, [1, 1]),
    (helical_valley, [-1, 0, 0]),
    (box_3d, [0, 10, 20]),
    (powell_singular, [3, -1, 0, 1] * 25),
    (wood, [-3, -1, -3, -1]),
    (brown_dennis, [25, 5, -5, -1]),
    (biggs_exp6, [1, 2, 1, 1, 1, 1]),
    (penalty_1, range(1, 11)),
    (variably_dimensioned, 1 - np.arange(1, 51) / 50),
    (trigonometric, [1 / 20] * 20),
    (broyden_tridiagonal, [-1] * 1000),
    (dixon_price, [1] * 200),
]


def problems() -> list[Problem]:
    return [
        Problem(f"{f.__name__} {len(x0)}", f, jnp.array(list(x0), float), ()) for f, x0 in _STARTS
    ]
