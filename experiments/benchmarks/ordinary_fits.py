"""Generated fits with offsets, units and dtypes as scientists have them, and what is right there.

Each is drawn in units of order 1, in which SciPy solves it in float64. The data and the parameters
then get their offsets and scales by a linear map, which also maps the covariance.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

OFFSETS = (0, 0, 0, 1e1, 1e2, 1e3, 1e5, 1e7, 1e9)  # in ranges of x, or in heights of y
EXPONENTS = (0, 0, 0, -30, -20, -9, -3, 3, 9, 20, 30)  # of the scales
DTYPES = ("float64", "float64", "float32", ">f8", "int64", "int32", "uint16")
_COUNTS = 1000  # in the range of x or the height of y, if they are integers
_NOISE = 0.02


class Units(NamedTuple):
    """A number is ``offset + scale * u``, for one ``u`` of order 1."""

    offset: float
    scale: float
    dtype: str

    def of(self, u: np.ndarray) -> np.ndarray:
        numbers = self.offset + self.scale * u
        return (numbers if "f" in self.dtype else numbers.round()).astype(self.dtype)

    def undo(self, numbers: np.ndarray) -> np.ndarray:
        return (numbers.astype(float) - self.offset) / self.scale


class Model(NamedTuple):
    curve: Callable[..., Any]  # of an array library, the parameters, x, and which rows are a group
    truth: tuple[float, ...]
    to_units: Callable[[Units, Units], tuple[Any, Any]]  # the matrix and the shift of the map
    undetermined: int = 0  # so many of the first parameters

    def residuals(self, p: Any, x: Any, y: Any, group: Any) -> Any:
        return self.curve(jnp, p, x, group) - y


def _linear(size: int) -> Callable[[Units, Units], tuple[Any, Any]]:
    """The first parameter is an intercept, and the last a slope."""

    def to_units(x: Units, y: Units) -> tuple[Any, Any]:
        matrix = y.scale * np.eye(size)
        matrix[[0, -1], -1] = np.array([-x.offset, 1]) * y.scale / x.scale
        return matrix, y.offset * np.eye(size)[0]

    return to_units


MODELS = {
    "line": Model(lambda xp, p, x, g: p[0] + p[1] * x, (0.7, 1.3), _linear(2)),
    "peak": Model(
        lambda xp, p, x, g: p[0] * xp.exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3],
        (1.0, 0.5, 0.15, 0.4),
        lambda x, y: (np.diag([y.scale, x.scale, x.scale, y.scale]), [0, x.offset, 0, y.offset]),
    ),
    "step": Model(
        lambda xp, p, x, g: p[0] * xp.tanh((x - p[1]) / p[2]) + p[3],
        (0.5, 0.5, 0.2, 0.9),
        lambda x, y: (np.diag([y.scale, x.scale, x.scale, y.scale]), [0, x.offset, 0, y.offset]),
    ),
    "singular design": Model(
        lambda xp, p, x, g: p[0] + p[1] * g + p[2] * (1 - g) + p[3] * x,
        (0.5, 0.8, 0.3, 1.1),
        _linear(4),
        undetermined=3,
    ),
}


class Case(NamedTuple):
    model: str
    rows: int
    x: Units
    y: Units
    seed: int

    def __str__(self) -> str:
        units = lambda u: f"{u.offset:.3g} + {u.scale:.3g} u in {u.dtype}"
        return f"{self.model}, {self.rows} rows, x = {units(self.x)}, y = {units(self.y)}"

    def args(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rng, model = np.random.default_rng(self.seed), MODELS[self.model]
        u = (np.arange(self.rows) + rng.random(self.rows)) / self.rows
        group = (np.arange(self.rows) % 7 == 3).astype(float)
        v = model.curve(np, model.truth, u, group) + _NOISE * rng.normal(size=self.rows)
        return self.x.of(u), self.y.of(v), group

    def start(self) -> np.ndarray:
        """About 10% off in the units of order 1."""
        model, rng = MODELS[self.model], np.random.default_rng(self.seed + 1)
        matrix, shift = model.to_units(self.x, self.y)
        return matrix @ (model.truth * rng.uniform(0.9, 1.1, len(model.truth))) + shift

    def reference(self) -> tuple[np.ndarray, np.ndarray]:
        """The parameters and their errors, for the data as they are stored."""
        model, (x, y, group) = MODELS[self.model], self.args()
        u, v = self.x.undo(x), self.y.undo(y)
        residuals = lambda p: model.curve(np, p, u, group) - v
        fit = scipy.optimize.least_squares(residuals, model.truth, "3-point", xtol=1e-13)
        information = fit.jac.T @ fit.jac
        rank = np.linalg.matrix_rank(information, rtol=1e-11)
        covariance = np.linalg.pinv(information, 1e-11) * 2 * fit.cost / (self.rows - rank)
        matrix, shift = model.to_units(self.x, self.y)
        errors = np.sqrt(abs(np.diag(matrix @ covariance @ matrix.T)))
        is_determined = np.arange(len(errors)) >= model.undetermined
        is_determined &= rank == len(errors) - bool(model.undetermined)
        return matrix @ fit.x + shift, np.where(is_determined, errors, np.inf)


def _units(rng: np.random.Generator, dtypes: Sequence[str]) -> Units:
    """Drawn again until the dtype holds the numbers."""
    dtype, offset, exponent = map(rng.choice, (dtypes, OFFSETS, EXPONENTS))
    is_float = "f" in dtype
    scale = 10.0**exponent if is_float else _COUNTS * 10.0 ** max(exponent, 0)
    limit = float((np.finfo if is_float else np.iinfo)(dtype).max)
    fits = (offset + 3) * scale < limit
    return Units(float(offset * scale), scale, str(dtype)) if fits else _units(rng, dtypes)


def cases(seed: int, count: int, rows: int, dtypes: Sequence[str] = DTYPES) -> list[Case]:
    """The two dtypes of a case are of one kind, so that few programs serve them all."""
    rng, found = np.random.default_rng([seed, rows]), []
    for name in np.resize(list(MODELS), count):
        x = _units(rng, dtypes)
        y = _units(rng, [d for d in dtypes if "f" in d] if "f" in x.dtype else [x.dtype])
        found.append(Case(str(name), rows, x, y, int(rng.integers(2**31))))
    return found


class Answer(NamedTuple):
    success: bool
    params: np.ndarray
    errors: np.ndarray
    warned: bool


def verdict(case: Case, answer: Answer) -> str:
    """A parameter is right within a tenth of its error, and that within 5%."""
    params, errors = case.reference()
    given, determined = np.isfinite(answer.errors), np.isfinite(errors)
    with np.errstate(invalid="ignore"):
        agrees = (abs(answer.params - params) <= errors / 10) & determined
        agrees &= abs(answer.errors / errors - 1) <= 0.05
    is_whole = determined.any() and np.where(determined, agrees, np.isinf(answer.errors)).all()
    if answer.success and is_whole:
        return "right"
    # If the data determine nothing, there is no right number, and any infinite error says so.
    misleads = (given & ~agrees).any() if determined.any() else given.all()
    return "wrong" if answer.success and misleads and not answer.warned else "refused"
