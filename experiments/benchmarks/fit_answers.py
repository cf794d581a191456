"""Fits through ``squares`` beside the plain loss, and their errors beside known ones."""

import collections
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import optax_adgd as oa
from experiments.benchmarks import answers, curves, peers
from experiments.data import nist
from experiments.problems import Problem
from experiments.results import Result, Table

_SPREADS, _FITS = (0.1, 0.3), 4096
_SAME = 1.001  # times the least sum of squares that either loss has found


def _losses(residuals: Any) -> dict[str, Any]:
    plain = lambda *args: jnp.sum(residuals(*args) ** 2)
    return {"squares": oa.squares(residuals), "the plain loss": plain}


def error_misses(data: nist.Regression, params: Any, errors: Any) -> np.ndarray:
    """Of the finite errors, matched by their parameters' sizes: terms may swap, and signs flip."""
    errors = np.asarray(errors, float)[np.argsort(np.abs(params))]
    certified = data.certified_errors[np.argsort(np.abs(data.certified_params))]
    return abs(errors / certified - 1)[np.isfinite(errors)]


def _regression(data: nist.Regression, dtype: str, outcomes: answers.Outcomes) -> float | None:
    """Adds the outcomes, and returns the fewest digits of any certified error that was given."""
    losses, digits = _losses(lambda b, x, y: data.model(b, x) - y), []
    with jax.enable_x64():
        exact = answers.in_precision((data.inputs, data.targets))
    problem, args = Problem(data.name, losses["squares"], None, exact), answers.in_precision(exact)
    rng, error = np.random.default_rng(1), answers.NIST_ERROR[dtype]
    for start in data.starts:
        for number, x0 in enumerate([start, *answers.near(start, rng)]):
            for name, loss in losses.items():
                sol = oa.minimize(loss, answers.in_precision(x0), args)
                outcome = answers.judged(peers.answer_of(sol), problem, data.certified_sum, error)
                outcomes[name + ", near the starts" * (number > 0), dtype].append(outcome)
                if name == "squares" and number == 0:
                    errors = oa.uncertainty(loss, sol, args).errors
                    misses = error_misses(data, sol.params, errors)
                    digits += list(-np.log10(np.maximum(misses, 1e-11)))
    return min(digits, default=None)


def _nist(directory: Path | None, quick: bool) -> list[Table]:
    outcomes: answers.Outcomes = collections.defaultdict(list)
    rows = []
    for name in tqdm(list(nist.MODELS)[: 1 if quick else None], desc="NIST"):
        row: list[Any] = [name]
        for dtype in answers.DTYPES:
            with jax.enable_x64(dtype == "float64"):
                row.append(_regression(nist.read(name, directory), dtype, outcomes))
        rows.append(row)
        jax.clear_caches()
    digits = Table("Digits of NIST's certified standard errors", ["problem", *answers.DTYPES], rows)
    return [answers.tally("NIST's nonlinear regressions", outcomes), digits]


def _family(name: str, count: int) -> list[Any]:
    """For each spread and loss, the fits that miss the least sum; and the coverage of the first."""
    curve = curves.ALL[name]
    losses, start = _losses(curve.residuals), np.array(curve.typical)
    cells, coverage = [], ""
    for spread in _SPREADS:
        truths, data = curve.draw(count, 3, spread)
        fits = [oa.minimize_batch(f, start, (data,), in_axes=(None, 0)) for f in losses.values()]
        least = np.fmin(fits[0].value, fits[1].value)
        for fit in fits:
            elsewhere = fit.success & (fit.value > _SAME * least)
            cells.append(f"{elsewhere.sum()} + {(~fit.success).sum()}")
        if spread == _SPREADS[0]:
            errors = oa.uncertainty(losses["squares"], fits[0], (data,), in_axes=0).errors
            shares = 100 * np.mean(abs(fits[0].params - truths) <= errors, 0)
            coverage = f"{shares.min():.1f} to {shares.max():.1f}"
    return [name, *cells, coverage]


def _generated(quick: bool) -> Table:
    """In float32, where a fit is hardest."""
    names, count = (list(curves.ALL)[:1], 8) if quick else (list(curves.ALL), _FITS)
    rows = [_family(name, count) for name in tqdm(names, desc="families")]
    misses = [f"{loss}, {spread:.0%} off" for spread in _SPREADS for loss in ("squares", "plain")]
    title = f"Of {count} fits, those in a worse minimum + those that fail"
    return Table(title, ["family", *misses, "±1 error covers the truth, %"], rows)


def run(directory: Path | None, quick: bool) -> Result:
    return Result(
        {"fits": _FITS, "quick": quick}, [], [_generated(quick), *_nist(directory, quick)]
    )
