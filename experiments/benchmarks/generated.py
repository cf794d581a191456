"""Generated convex problems, and their least values by NumPy alone."""

import functools
import itertools
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

LOSSES = ("least squares", "exact least squares", "ridge logistic", "Huber", "squared hinge")
OPERATORS = ("free", "non-negative", "box", "lasso", "ball")
SHAPES = ((40, 8), (12, 3), (20, 40), (150, 100))
RANKS = ("full rank", "half rank")
STARTS = ("zero", "random", "tiny", "warm", "huge")
DTYPES = ("float32", "float64")

SIDE, STRENGTH = 0.5, 0.02  # of the box and of the lasso; the ball's radius is 1
BOUNDS = {"non-negative": (0.0, np.inf), "box": (-SIDE, SIDE)}
_RIDGE = {"ridge logistic": 1e-2, "squared hinge": 1e-3}
_STATIONARY, _MOST_STEPS = 1e-12, 200_000


def terms(xp: Any) -> list[Callable[[Any, Any], Any]]:
    """Each of ``LOSSES`` as a function of predictions and targets, for NumPy or JAX."""
    squares = lambda z, y: (z - y) ** 2 / 2
    return [
        squares,
        squares,
        lambda z, y: xp.logaddexp(0, -y * z),
        lambda z, y: xp.where(abs(z - y) < 1, squares(z, y), abs(z - y) - 0.5),
        lambda z, y: xp.maximum(1 - y * z, 0) ** 2 / 2,
    ]


_SLOPES: list[Callable[[Any, Any], Any]] = [
    lambda z, y: z - y,
    lambda z, y: z - y,
    lambda z, y: -y * (1 - np.tanh(y * z / 2)) / 2,
    lambda z, y: np.clip(z - y, -1, 1),
    lambda z, y: -y * np.maximum(1 - y * z, 0),
]


def _generator(*key: Any) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(repr(key).encode()))


class Convex(NamedTuple):
    loss: str
    operator: str
    shape: tuple[int, int]
    rank: str
    seed: int

    @property
    def ridge(self) -> float:
        return _RIDGE.get(self.loss, 0.0)

    def value(self, w: np.ndarray) -> float:
        """With the penalty, and infinite outside the constraint by more than float32's rounding."""
        features, targets = data(self)
        if self.operator != "lasso" and not np.allclose(self.prox(w, 1), w, 1e-5, 0):
            return np.inf
        fit = terms(np)[LOSSES.index(self.loss)](features @ w, targets).mean()
        penalty = STRENGTH * np.abs(w).sum() * (self.operator == "lasso")
        return float(fit + self.ridge / 2 * w @ w + penalty)

    def gradient(self, w: np.ndarray) -> np.ndarray:
        features, targets = data(self)
        slopes = _SLOPES[LOSSES.index(self.loss)](features @ w, targets)
        return slopes @ features / len(targets) + self.ridge * w

    def prox(self, w: np.ndarray, stepsize: float) -> np.ndarray:
        if self.operator == "lasso":
            return np.sign(w) * np.maximum(np.abs(w) - stepsize * STRENGTH, 0)
        if self.operator == "ball":
            return w / max(float(np.linalg.norm(w)), 1)
        return np.clip(w, *BOUNDS.get(self.operator, (-np.inf, np.inf)))

    def start(self, kind: str) -> np.ndarray:
        rng = _generator(self, kind)
        noise = rng.normal(size=self.shape[1])
        if kind == "warm":  # as the solution of a sparse neighbour would be
            near = minimizer(self) + 0.1 * rng.normal(size=len(noise))
            return np.where(np.arange(len(noise)) % 2, near, 1e-10 * noise)
        tiny = rng.choice([1e-8, 1e-10, 1e-20])
        return {"zero": 0.0, "random": 1.0, "tiny": tiny, "huge": 1e8}[kind] * noise


@functools.cache
def data(problem: Convex) -> tuple[np.ndarray, np.ndarray]:
    """Features of small integers over 4, so that float32 holds them and their rank exactly."""
    rng, (rows, columns) = _generator(problem), problem.shape
    features = np.round(4 * rng.normal(size=(rows, columns))) / 4
    if problem.rank == "half rank":
        rank = -(-min(rows, columns) // 2)
        mixing = np.round(rng.normal(size=(rank, columns)) * 8 / rank**0.5) / 8
        features = features[:, :rank] @ mixing
    targets = features @ (np.round(8 * rng.normal(size=columns)) / 16)
    if problem.loss != "exact least squares":
        targets = targets + rng.standard_t(4, rows)
    if problem.loss in _RIDGE:
        targets = np.sign(targets)
    return features, targets.astype(np.float32).astype(float)


@functools.cache
def minimizer(problem: Convex) -> np.ndarray:
    """By FISTA with restarts, to a gradient mapping of 1e-12."""
    features = data(problem)[0]
    stepsize = 1 / (np.linalg.norm(features, 2) ** 2 / len(features) + problem.ridge)
    w = ahead = np.zeros(problem.shape[1])
    age = 0
    for _ in range(_MOST_STEPS):
        new = problem.prox(ahead - stepsize * problem.gradient(ahead), float(stepsize))
        if np.linalg.norm(new - ahead) <= _STATIONARY * stepsize:
            return new
        age = 0 if (ahead - new) @ (new - w) > 0 else age + 1
        w, ahead = new, new + age / (age + 3) * (new - w)
    raise RuntimeError(f"No reference answer for {problem}.")


class Case(NamedTuple):
    problem: Convex
    start: str
    dtype: str

    def __str__(self) -> str:
        loss, operator, (rows, columns), rank, _ = self.problem
        return f"{loss}, {operator}, {rows} x {columns}, {rank}, {self.start} start, {self.dtype}"


def cases(seed: int, quick: bool) -> list[Case]:
    """Those that share a compiled program follow one another."""
    kept = slice(1 if quick else None)
    programs: Any = itertools.product(DTYPES[kept], SHAPES[kept], OPERATORS[kept])
    return [
        Case(Convex(loss, operator, shape, rank, seed), start, dtype)
        for dtype, shape, operator in programs
        for loss, rank, start in itertools.product(LOSSES, RANKS, STARTS)
    ]
