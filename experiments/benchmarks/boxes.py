"""What bounds cost in evaluations: against other solvers, and against a free solve."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from tqdm import tqdm

import optax_adgd as oa
from experiments.benchmarks import bounded, classic, likelihoods
from experiments.benchmarks.bounded import Bounded
from experiments.benchmarks.peers import MAX_STEPS, OURS, PAIRS, jaxopt
from experiments.benchmarks.timing import geometric_mean
from experiments.problems import Problem
from experiments.results import Table

_PATIENCE = 100  # evaluations with no better value, after which JAXopt is stopped
_ERROR = 1e-8  # of the value, relative to the least that any solver found


def _sides(case: Bounded) -> tuple[np.ndarray, np.ndarray]:
    zeros = np.zeros(case.problem.x0.shape)
    return zeros + case.lower, zeros + case.upper


def _solve(case: Bounded) -> oa.Solution:
    _, fun, x0, args, *_ = case.problem
    box, budget = oa.prox.box(*_sides(case)), MAX_STEPS
    return oa.minimize(fun, x0, args, prox=box, max_steps=budget, history=budget + 1)


def _values(sol: oa.Solution) -> np.ndarray:
    """The value after each evaluation. The history leaves out those of a check."""
    if not (sol.success and sol.history):
        return np.array([np.inf])
    recorded = (
        np.searchsorted(np.array(sol.history.step), np.arange(int(sol.steps) + 1), side="right") - 1
    )
    return np.array(sol.history.value)[recorded]


def _scipy(case: Bounded, pairs: int) -> np.ndarray:
    oracle, values = jax.jit(jax.value_and_grad(case.problem.fun)), []

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = oracle(x, *case.problem.args)
        values.append(float(value))
        return float(value), np.array(grad)

    options = {"ftol": 0, "gtol": 0, "maxfun": MAX_STEPS, "maxcor": pairs}
    scipy.optimize.minimize(
        evaluate,
        case.problem.x0,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(*_sides(case)),
        options=options,
    )
    return np.array(values)


def _jaxopt(case: Bounded) -> np.ndarray:
    """Counts an evaluation for each trial of the line search: its own count has repeats."""
    fun = lambda x: case.problem.fun(x, *case.problem.args)
    solver = jaxopt.LBFGSB(fun, history_size=PAIRS, implicit_diff=False, verbose=False)
    sides = tuple(map(jnp.asarray, _sides(case)))
    x = jnp.clip(case.problem.x0, *sides)
    update, state = jax.jit(solver.update), solver.init_state(x, sides)
    values = [float(state.value)]
    while len(values) < MAX_STEPS and len(values) - np.nanargmin(values) < _PATIENCE:
        before = int(state.num_linesearch_iter)
        x, state = update(x, state, sides)
        trials = max(int(state.num_linesearch_iter) - before, 1)
        values += [values[-1]] * (trials - 1) + [float(state.value)]
    return np.array(values)


def evaluations_to_reach(runs: list[np.ndarray]) -> list[int | None]:
    """For each run of values, when it first came within the error of the least of all."""
    least = min(np.nanmin(values) for values in runs)
    reached = [np.flatnonzero(values <= least + _ERROR * abs(least)) for values in runs]
    return [int(steps[0]) + 1 if len(steps) else None for steps in reached]


def _binding(directory: Path | None, quick: bool) -> Table:
    rows: list[list[Any]] = []
    for case in tqdm(list(bounded.problems(directory, quick)), desc="bounds"):
        sol = _solve(case)
        runs = [_values(sol), _scipy(case, 10), _scipy(case, PAIRS), _jaxopt(case)]
        ours, *others = evaluations_to_reach(runs)
        best = min(filter(None, others[:2]), default=None)
        ratio = ours / best if ours and best else None
        counts = [n or "failed" for n in (ours, *others)]
        rows.append([case.problem.name, *counts, np.array(sol.hessian_products).item(), ratio])
    ratios = [row[-1] for row in rows if row[-1]]
    title = (
        f"Evaluations to the same value, in float64: {geometric_mean(ratios):.2f} of SciPy's "
        f"better form in geometric mean, {max(ratios):.1f} at worst"
    )
    names = ["SciPy L-BFGS-B", f"SciPy, {PAIRS} pairs", f"JAXopt LBFGSB, {PAIRS} pairs"]
    return Table(
        title, ["problem", OURS, *names, "our Hessian products, to the end", "ours / SciPy's"], rows
    )


def _loose_box(problem: Problem) -> float:
    """The evaluations inside a box ten times as wide as the start and answer, over those free."""
    free = oa.minimize(problem.fun, problem.x0, problem.args)
    width = 10 * jnp.maximum(abs(free.params).max(), abs(problem.x0).max())
    boxed = oa.minimize(problem.fun, problem.x0, problem.args, prox=oa.prox.box(-width, width))
    return float((boxed.steps + 1) / (free.steps + 1))


def tables(directory: Path | None, quick: bool) -> list[Table]:
    with jax.enable_x64():
        todo = [
            *likelihoods.problems(directory, quick),
            *classic.problems()[: 1 if quick else None],
        ]
        ratios = [_loose_box(problem) for problem in tqdm(todo, desc="loose boxes")]
        row = [len(ratios), geometric_mean(ratios), max(ratios)]
        title = "Evaluations in a box that does not bind at the answer, over the free solve's"
        return [
            _binding(directory, quick),
            Table(title, ["problems", "geometric mean", "worst"], [row]),
        ]
