"""Fits of data with offsets, units and dtypes of all kinds, and how the cost of fits grows."""

import collections
import pickle
import time
import tracemalloc
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import optax_adgd as oa
from experiments import revisions
from experiments.benchmarks import ordinary_calls, ordinary_fits
from experiments.results import Result, Table

_CASES = {40: 600, 10: 100, 10_000: 100, 1_000_000: 12}  # by rows
_VERDICTS = "right", "refused", "wrong"
_FLOATS = "float64", "float32"


def _verdict_tables(against: Sequence[str], quick: bool) -> list[Table]:
    packages = {name: revisions.package_at(name) for name in against}
    sizes = {40: 4} if quick else _CASES
    dtypes = lambda rows: ordinary_fits.DTYPES if rows == 40 and not quick else _FLOATS
    cases = [c for rows, n in sizes.items() for c in ordinary_fits.cases(1, n, rows, dtypes(rows))]
    answers = {"this checkout": ordinary_calls.answers(cases)}
    for name, package in packages.items():
        found = revisions.output_of(package, ordinary_calls.__name__, [], pickle.dumps(cases))
        answers[name] = pickle.loads(found)
    verdicts = {n: list(map(ordinary_fits.verdict, cases, found)) for n, found in answers.items()}
    ours, *_ = verdicts.values()

    def counts(rows: int, name: str) -> list[Any]:
        pairs = [p for c, *p in zip(cases, verdicts[name], ours, strict=True) if c.rows == rows]
        found = collections.Counter(theirs for theirs, _ in pairs)
        lost = sum(theirs == "right" != own for theirs, own in pairs)
        return [rows, name, *(found[verdict] for verdict in _VERDICTS), lost]

    notable = [
        [str(case), *found]
        for case, *found in zip(cases, *verdicts.values(), strict=True)
        if found[0] == "wrong" or (found[0] != "right" and "right" in found)
    ]
    return [
        Table(
            f"{len(cases):,} fits in float32",
            ["rows", "revision", *_VERDICTS, "right, but not in this checkout"],
            [counts(rows, name) for rows in sorted(sizes) for name in verdicts],
        ),
        Table("Every fit that is wrong, or right only in a revision", ["case", *verdicts], notable),
    ]


def _cost(call: Callable[[], Any]) -> tuple[float, float]:
    """The seconds once compiled, and the most MB that NumPy then holds."""
    tracemalloc.start()
    jax.block_until_ready(call())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began, peak / 1e6


def _many_fits(count: int) -> list[Any]:
    x, axes = np.linspace(0, 3, 20, dtype=np.float32), (None, (None, 0))
    noise = np.random.default_rng(0).standard_normal((count, len(x)), np.float32)
    loss = oa.squares(lambda p, x, y: p[0] * jnp.exp(-x / p[1]) - y)
    args = x, 2 * np.exp(-x) + 0.02 * noise

    def call() -> Any:
        fits = oa.minimize_batch(loss, np.array([1.8, 1.1]), args, in_axes=axes)
        return oa.uncertainty(loss, fits, args, in_axes=axes)

    seconds, megabytes = _cost(call)
    return [count, seconds, 1e6 * seconds / count, 1e6 * megabytes / count]


def _many_parameters(size: int) -> list[Any]:
    rng = np.random.default_rng(0)
    design = rng.standard_normal((3 * size, size), np.float32)
    args = design, design.sum(1) + rng.standard_normal(3 * size, np.float32)
    loss = oa.squares(lambda p, design, y: design @ p - y)
    fit = oa.minimize(loss, np.ones(size), args)
    seconds, megabytes = _cost(lambda: oa.uncertainty(loss, fit, args))
    wide = design.astype(float)
    exact = np.sqrt(np.diag(np.linalg.inv(wide.T @ wide)) * float(fit.value) / (2 * size))
    error = abs(oa.uncertainty(loss, fit, args).errors / exact - 1).max()
    return [size, seconds, 1e9 * seconds / size**3, megabytes / (design.nbytes / 1e6), float(error)]


def _many_rows(rows: int) -> list[Any]:
    """A singular design, in which only the slope is determined."""
    units = ordinary_fits.Units(0, 1, "float32")
    case = ordinary_fits.Case("singular design", rows, units, units, 0)
    return [rows, ordinary_fits.verdict(case, ordinary_calls.answer(case))]


def run(against: Sequence[str], quick: bool) -> Result:
    counts = (100,) if quick else (25_000, 100_000, 1_000_000)
    sizes, rows = ((8,), (40,)) if quick else ((500, 1000, 2000), (10_000_000,))
    tables = [
        *_verdict_tables(against, quick),
        Table("A singular design", ["rows", "verdict"], list(map(_many_rows, rows))),
        Table(
            "Fits of 2 parameters, with their errors",
            ["fits", "seconds", "µs a fit", "bytes a fit"],
            list(map(_many_fits, counts)),
        ),
        Table(
            "The errors of n parameters from 3 n rows",
            ["n", "seconds", "ns / n³", "memory, in Jacobians", "largest relative error"],
            list(map(_many_parameters, sizes)),
        ),
    ]
    return Result({"against": list(against), "quick": quick}, [], tables)
