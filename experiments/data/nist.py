"""NIST's Statistical Reference Datasets for nonlinear regression."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from experiments.errors import InputError

Model = Callable[[jax.Array, jax.Array], jax.Array]
_FIRST_DATA_LINE = 61


def _saturation(b: jax.Array, x: jax.Array) -> jax.Array:
    return b[0] * (1 - jnp.exp(-b[1] * x))


def _rational(degree: int) -> Model:
    def model(b: jax.Array, x: jax.Array) -> jax.Array:
        above = b[0] + sum(b[k] * x**k for k in range(1, degree + 1))
        return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))

    return model


def _peak(b: jax.Array, x: jax.Array) -> jax.Array:
    return b[0] * jnp.exp(-((x - b[1]) ** 2) / b[2] ** 2)


MODELS: dict[str, Model] = {
    "BoxBOD": _saturation,
    "Chwirut2": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": lambda b, x: b[0] * jnp.exp(-b[1] * x) + _peak(b[2:5], x) + _peak(b[5:], x),
    "Hahn1": _rational(3),
    "Kirby2": _rational(2),
    "Lanczos3": lambda b, x: jnp.stack([b[k] * jnp.exp(-b[k + 1] * x) for k in (0, 2, 4)]).sum(0),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * jnp.exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
}


class Regression(NamedTuple):
    name: str
    model: Model
    inputs: np.ndarray
    targets: np.ndarray
    starts: np.ndarray  # two rows
    certified_params: np.ndarray
    certified_sum: float  # of squared residuals
    certified_errors: np.ndarray


def read(name: str, directory: Path | None) -> Regression:
    path = (directory or Path()) / "nist" / f"{name}.dat"
    advice = "Save NIST's nonlinear regression files in `nist/` under --data-dir."
    try:
        text = path.read_text()
        rows = re.findall(r"^\s*b\d+\s*=\s*(\S+)\s+(\S+)\s+(\S+)\s+(\S+)", text, re.M)
        first, second, certified, errors = np.array(rows, float).T
        (total,) = re.findall(r"Residual Sum of Squares:\s*(\S+)", text)
        (count,) = re.findall(r"Number of Observations:\s*(\d+)", text)
        targets, *inputs = np.loadtxt(text.splitlines()[_FIRST_DATA_LINE - 1 :], ndmin=2).T
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}. {advice}") from error
    if len(targets) != int(count):
        raise InputError(f"{path} has {len(targets)} of its {count} observations. {advice}")
    targets = np.log(targets) if name == "Nelson" else targets
    starts = np.array([first, second])
    return Regression(
        name, MODELS[name], np.squeeze(inputs), targets, starts, certified, float(total), errors
    )
