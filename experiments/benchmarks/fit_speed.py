"""Batches of fits through ``squares``, against Optimistix and against a loop over ``curve_fit``."""

import functools
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from tqdm import tqdm

import optax_adgd as oa
from experiments.benchmarks import curves, families, peers
from experiments.benchmarks.timing import compiled, geometric_mean, raced, timed
from experiments.results import Result, Table

_NAMES = "decay", "peak", "damped wave", "two lines"
_FITS, _SCIPY_FITS, _SPREAD = 4096, 256, 0.1
_TOLERANCE = {"float32": 1e-5, "float64": 1e-6}  # on the peers' gradient
_BUDGET = 100  # steps of a peer, so that a few fits that stall do not set its time
_ENOUGH = 0.9  # of the fits; a peer is not disqualified by the few that it leaves
_BATCH_SIZES = 16, 64, 256
_IN_AXES = None, (None, 0)


def _peers(family: families.Family) -> dict[str, Callable[..., peers.Answer]]:
    fitter = lambda normal: functools.partial(peers.levenberg_marquardt(normal), family.residuals)
    bfgs = functools.partial(peers.JAX_PEERS["Optimistix BFGS"], family.fun)
    return {"BFGS": bfgs, "LM, Cholesky": fitter(True), "LM, QR": fitter(False)}


def _against_optimistix(name: str, dtype: str, count: int) -> list[Any]:
    family, tolerance = families.curve_fits(name, ()), _TOLERANCE[dtype]
    assert family.residuals is not None
    data, loss = jnp.asarray(family.draw(count)), oa.squares(family.residuals)
    ours = lambda fun, atol, y: (
        oa.minimize_batch(fun, family.x0, ((), y), in_axes=_IN_AXES, atol=atol).params
    )
    forms: dict[Any, Callable[..., Any]] = {
        "default": functools.partial(ours, loss, None),
        "atol": functools.partial(ours, loss, tolerance),
        "plain": functools.partial(ours, family.fun, None),
    }
    for peer, solver in _peers(family).items():
        one = lambda y, solver=solver: solver(family.x0, ((), y), tolerance, _BUDGET)[0]
        for size in sorted({min(size, count) for size in _BATCH_SIZES}):
            forms[peer, size] = functools.partial(jax.lax.map, one, batch_size=size)
    begin = time.perf_counter()
    jax.block_until_ready(forms["default"](data))
    eagerly = time.perf_counter() - begin
    eagerly -= timed(forms["default"], data)[1]
    built = {key: compiled(form, data) for key, form in forms.items()}
    runs = raced({key: run for key, (run, _) in built.items()}, data)

    micros = {key: 1e6 * seconds / count for key, (_, seconds) in runs.items()}
    values = {k: jax.vmap(family.fun, (0, None, 0))(x, (), data) for k, (x, _) in runs.items()}
    least = np.nanmin(list(values.values()), 0)
    solved = lambda key: int(np.sum(values[key] <= 1.001 * least))
    rivals = [key for key in forms if isinstance(key, tuple)]
    rivals = [key for key in rivals if solved(key) >= _ENOUGH * count] or rivals
    best = min(rivals, key=micros.__getitem__)
    fitter = min((micros[key] for key in rivals if key[0] != "BFGS"), default=np.nan)
    default = micros["default"]
    return [
        *(family.name, dtype, default, solved("default"), f"{best[0]}, {best[1]}", solved(best)),
        *(micros[best] / default, micros[best] / micros["atol"], fitter / default),
        *(micros["plain"] / default, eagerly / built[best][1]),
        built["default"][1] / built[best][1],
    ]


def _against_scipy(name: str, count: int) -> list[Any]:
    """In physical units, with the errors, and outside ``jit`` as in a notebook."""
    curve = curves.ALL[name]
    data, start = curve.draw(count, 0, _SPREAD)[1], np.array(curve.typical)
    model, some = lambda x, *params: curve.model(params, x), data[:_SCIPY_FITS]
    loss, args = oa.squares(curve.residuals), (data,)

    def theirs() -> None:
        for y in some:
            with warnings.catch_warnings(action="ignore"):
                scipy.optimize.curve_fit(model, curve.inputs, y, start, maxfev=100_000)

    def ours() -> jax.Array:
        fits = oa.minimize_batch(loss, start, args, in_axes=(None, 0))
        return oa.uncertainty(loss, fits, args, in_axes=(None, 0)).errors

    begin = time.perf_counter()
    jax.block_until_ready(ours())
    first = time.perf_counter() - begin
    later, each = timed(ours, seconds=0.5)[1], timed(theirs, seconds=0.5)[1] / len(some)
    gain = each - later / count
    even = round((first - later) / gain) if gain > 0 else None
    return [name, 1e6 * each, first, 1e6 * later / count, each * count / later, even]


def run(directory: Path | None, quick: bool) -> Result:
    names, count = (_NAMES[:1], 4) if quick else (_NAMES, _FITS)
    with jax.enable_x64():
        loops = [_against_scipy(name, count) for name in tqdm(names, desc="SciPy")]
    rows, means = [], []
    ratios = ["speed-up", "the same with atol", "over LM", "over the plain loss"]
    ratios += ["compile time over the peer's", "the same under jit"]
    for dtype in list(_TOLERANCE)[quick:]:
        with jax.enable_x64(dtype == "float64"):
            found = [_against_optimistix(name, dtype, count) for name in tqdm(names, desc=dtype)]
        rows += found
        means.append([dtype, *map(geometric_mean, np.array([r[-len(ratios) :] for r in found]).T)])
        jax.clear_caches()
    columns = ["family", "dtype", "our µs a fit", "solved", "fastest peer, batch_size", "solved"]
    times = ["curve_fit, µs a fit", "our first call, s", "later calls, µs a fit", "their speed-up"]
    tables = [
        Table("Geometric means", ["dtype", *ratios], means),
        Table("Against Optimistix", columns + ratios, rows),
        Table("Against a loop over curve_fit", ["family", *times, "fits to break even"], loops),
    ]
    return Result({"fits": count, "tolerance": _TOLERANCE, "quick": quick}, [], tables)
