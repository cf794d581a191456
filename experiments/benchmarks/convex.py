"""Large convex solves against scikit-learn and glum, each called from Python on a user's matrix."""

import functools
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from tqdm import tqdm

import optax_adgd as oa
from experiments.benchmarks import regressions
from experiments.benchmarks.regressions import LOSSES, Regression
from experiments.benchmarks.timing import compiled, geometric_mean, raced, timed
from experiments.results import Result, Table

_EXCESS = 1e-8  # of the objective over its optimum
_LADDER = 10.0 ** -np.arange(1, 11.5, 0.5)
_HOPELESS = 3.0  # times the fastest peer so far; a slower one is not tried at tighter tolerances
_MOST_DENSE = 20_000_000  # entries, up to which a peer may have the dense form for nothing


def contenders(problem: Regression, least: float) -> dict[str, Callable[[], np.ndarray]]:
    """The peers that come close enough, each at the loosest tolerance at which it does."""
    forms = {"": problem.features}
    if scipy.sparse.issparse(problem.features) and np.prod(problem.features.shape) <= _MOST_DENSE:
        forms[", dense"] = problem.features.toarray()
    found, fastest = {}, np.inf
    for name, fit in problem.peers().items():
        for form, features in forms.items():
            for tolerance in _LADDER:
                solve = functools.partial(fit, features, float(tolerance))
                answer, seconds = timed(solve, seconds=1e-9)
                if problem.value(answer) <= least + _EXCESS:
                    found[name + form], fastest = (solve, seconds), min(fastest, seconds)
                if name + form in found or seconds > _HOPELESS * fastest:
                    break
    return {name: run for name, (run, seconds) in found.items() if seconds < _HOPELESS * fastest}


def measure(problem: Regression) -> list[Any]:
    ours = lambda: oa.minimize(
        LOSSES[problem.kind], problem.start, (problem.features, problem.targets)
    )
    begin = time.perf_counter()
    sol = jax.block_until_ready(ours())
    first = time.perf_counter() - begin
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the ladder's tolerances are often out of reach
        reference = next(iter(problem.peers().values()))(problem.features, _LADDER[-1])
        values = problem.value(np.asarray(sol.params)), problem.value(reference)
        runners = {"ours": lambda: ours().params} | contenders(problem, min(values))
        times = {name: seconds for name, (_, seconds) in raced(runners, seconds=0.25).items()}
    own, solved = times.pop("ours"), bool(sol.success) and values[0] <= min(values) + _EXCESS
    best = min(times, key=lambda name: times[name])
    work = f"{int(sol.steps) + 1} + {int(sol.hessian_products)}"
    name, ratio = f"{problem.kind}, {problem.data}", own / times[best] if solved else np.inf
    return [name, work, first - own, 1e3 * own, best, 1e3 * times[best], ratio]


def _growth(rows: int, columns: int, words: int) -> list[Any]:
    problem = regressions.text_like(rows, columns, words)
    matrix, converting = timed(oa.sparse, problem.features, seconds=0.5)
    inputs = jax.device_put((problem.start, matrix, problem.targets))
    solve = compiled(lambda w, *args: oa.minimize(LOSSES["logistic"], w, args), *inputs)[0]
    sol, solving = timed(solve, *inputs, seconds=1)
    passes = int(sol.steps + 1 + sol.hessian_products)
    stored = sum(leaf.nbytes for leaf in jax.tree.leaves(matrix))
    working = solve.memory_analysis().temp_size_in_bytes
    times = 1e3 * converting, 1e3 * solving, 1e3 * solving / passes
    return [rows, columns, problem.features.nnz, *times, stored / 1e6, working / 1e6]


_WRITINGS: dict[str, Callable[..., jax.Array]] = {
    "X @ w": lambda w, features: features @ w,
    "w @ X.T": lambda w, features: w @ features.T,
    "the same in a jitted function": jax.jit(lambda w, features: w @ features.T),
    "(X * w).sum(1)": lambda w, features: (features * w).sum(1),
    "(X / 2) @ w": lambda w, features: (features / 2) @ w,
}


def _passes(rows: int, columns: int, steps: int = 20) -> list[Any]:
    """A step of plain gradient descent in ``minimize``, over NumPy's two products."""
    features = np.random.default_rng(0).normal(size=(rows, columns))
    inputs = jnp.zeros(columns), jnp.asarray(features)

    def runner(predict: Callable[..., jax.Array]) -> Callable[[], Any]:
        loss = lambda w, features: jnp.mean((predict(w, features) - 1) ** 2)
        options: Any = {"method": oa.adgd(), "atol": 0, "max_steps": steps - 1}
        solve = compiled(lambda w, *args: oa.minimize(loss, w, args, **options), *inputs)[0]
        return lambda: solve(*inputs)

    runners = {name: runner(predict) for name, predict in _WRITINGS.items()}
    times = raced(runners | {"NumPy": lambda: (features @ features[0]) @ features})
    each = [times[name][1] / int(times[name][0].steps + 1) for name in _WRITINGS]
    return [f"{rows:,} x {columns:,}", *(seconds / times["NumPy"][1] for seconds in each)]


def run(directory: Path | None, quick: bool) -> Result:
    rows = [measure(problem) for problem in tqdm(regressions.regressions(directory, quick))]
    ratios = [row[-1] for row in rows]
    title = f"Our time over the fastest peer's: {geometric_mean(ratios):.2g} in geometric mean"
    columns = ["problem", "evaluations + Hessian products", "compile s", "our ms", "fastest peer"]
    sizes = [(10_000, 10_000, 40), (100_000, 10_000, 40), (10_000, 100_000, 400)]
    growth = ["rows", "columns", "entries", "converting, ms", "solving, ms"]
    growth += ["ms an evaluation or product", "matrix MB", "working MB"]
    shapes = [(2000, 64), (30_000, 120), (200_000, 54), (2000, 3000)]
    tables = [
        Table(title, [*columns, "its ms", "ours over its"], rows),
        Table("Text-like matrices", growth, [_growth(*s) for s in sizes[: 1 if quick else None]]),
        Table(
            "A step on a dense matrix, over NumPy's two passes",
            ["matrix", *_WRITINGS],
            [_passes(*shape) for shape in shapes[: 1 if quick else None]],
        ),
    ]
    return Result({"excess": _EXCESS, "dtype": "float64", "quick": quick}, [], tables)
