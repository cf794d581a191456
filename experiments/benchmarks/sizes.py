"""How a solve's cost grows with its parameters, its leaves, its batch and its devices."""

import functools
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import optax_adgd as oa
from experiments.benchmarks import batched, classic, eager, families, peers
from experiments.benchmarks.peers import PAIRS
from experiments.benchmarks.timing import compiled, geometric_mean, raced, timed
from experiments.problems import Problem, logistic_loss
from experiments.results import Result, Table

_STEPS = 40


def _model_problems(size: int) -> list[Problem]:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(2000, size)) + rng.normal(size=(2000, 1))
    labels = np.sign(features @ rng.normal(size=size) / size**0.5 + rng.logistic(size=2000))
    problems = [Problem("Rosenbrock", classic.rosenbrock, jnp.array([-1.2, 1] * (size // 2)), ())]
    for name, units in [
        ("logistic", np.ones(size)),
        ("raw logistic", np.geomspace(0.1, 100, size)),
    ]:
        args = jnp.asarray(features * units * labels[:, None]), jnp.asarray(1e-3)
        problems.append(Problem(name, logistic_loss, jnp.zeros(size), args))
    return problems


def _models(quick: bool) -> Table:
    def seconds(problem: Problem, dense: bool) -> float:
        solve = functools.partial(oa.minimize, problem.fun, method=oa.adqn(dense=dense))
        return timed(compiled(solve, problem.x0, problem.args)[0], problem.x0, problem.args)[1]

    rows = []
    with jax.enable_x64():
        for size in [8] if quick else [32, 64, 128, 256, 512]:
            problems = _model_problems(size)
            ratios = [seconds(problem, True) / seconds(problem, False) for problem in problems]
            rows.append([size, *ratios, geometric_mean(ratios)])
    title = "Time of a default solve with the dense model, over the limited-memory one's"
    return Table(title, ["parameters", *(p.name for p in problems), "geometric mean"], rows)


def _bowl(x: Any, weights: Any) -> Any:
    return sum(jnp.sum(w * (leaf - 1) ** 2) for leaf, w in zip(x, weights, strict=True))


_STEPPERS: dict[str, Any] = {
    peers.OURS: functools.partial(peers.ours_by_default, budget=_STEPS),
    peers.WITH_ATOL: functools.partial(peers.ours_with_atol, budget=_STEPS),
    f"optax.lbfgs, {PAIRS} pairs": functools.partial(peers.optax_lbfgs, budget=_STEPS, pairs=PAIRS),
}


def _steps(title: str, layouts: list[tuple[int, int]]) -> Table:
    rows = []
    for leaves, size in layouts:
        weights = jnp.split(jnp.geomspace(1, 1e4, size), leaves)
        x0 = [jnp.zeros_like(part) for part in weights]
        built = {
            name: compiled(lambda x, w, s=solver: s(_bowl, x, (w,), 0.0), x0, weights)
            for name, solver in _STEPPERS.items()
        }
        times = raced({name: run for name, (run, _) in built.items()}, x0, weights, seconds=2)
        for name, (executable, seconds) in built.items():
            (_, evaluations, *_), elapsed = times[name]
            vectors = executable.memory_analysis().temp_size_in_bytes / (4 * size)
            rows.append([size, leaves, name, seconds, 1e3 * elapsed / int(evaluations), vectors])
    columns = ["parameters", "leaves", "solver", "compile s", "ms an evaluation", "vectors"]
    return Table(title, columns, rows)


def _batch(count: int) -> list[float]:
    """Milliseconds, and kilobytes of working memory besides the data and the answers."""
    with jax.enable_x64():
        family = families.curve_fits("peak", ())
        own = jnp.asarray(family.draw(count))
        executable, _ = compiled(batched.ours(family, atol=None), (), own)
        seconds = timed(executable, (), own, seconds=1.5)[1]
    return [1e3 * seconds, executable.memory_analysis().temp_size_in_bytes / 1e3]


def _batches(quick: bool) -> Table:
    counts = [100] if quick else [10_000, 100_000]
    rows = [[count, 1, *_batch(count)] for count in counts]
    # The number of devices is fixed when JAX starts.
    child = subprocess.run(
        [sys.executable, "-m", __name__, str(counts[-1])],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
        capture_output=True,
        text=True,
        check=True,
    )
    rows.append([counts[-1], 2, *map(float, child.stdout.split()[-2:])])
    return Table("Peak fits in a batch", ["problems", "CPU devices", "ms", "working kB"], rows)


def run(directory: Path | None, quick: bool) -> Result:
    layouts = [(2, 200)] if quick else [(100, 1000), (1, 100_000), (1, 1_000_000)]
    tables = [_models(quick), _steps("Steps on a quadratic, in float32", layouts), _batches(quick)]
    return Result({"steps": _STEPS, "quick": quick}, [], [*tables, eager.table(quick)])


if __name__ == "__main__":
    print(*_batch(int(sys.argv[1])))
