"""Right answers at default settings: NIST's regressions and likelihoods of raw data.

An answer is judged in float64 against a certified value, never by its solver's own test.
"""

import collections
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from tqdm import tqdm

from experiments.benchmarks import boxes, defaults, likelihoods, peers
from experiments.benchmarks.peers import OURS
from experiments.benchmarks.timing import geometric_mean
from experiments.data import nist
from experiments.problems import Problem
from experiments.results import Result, Table

DTYPES = ("float32", "float64")
NIST_ERROR = {"float32": 1e-2, "float64": 1e-4}  # 2 and 4 certified digits of the sum
_LIKELIHOOD_ERROR = {"float32": 1e-4, "float64": 1e-8}
_SHAKEN_STARTS, _SHAKE = 10, 0.05
_NETWORK_STEPS, _NETWORK_SEEDS = 500, 5


class Outcome(NamedTuple):
    solved: bool
    claimed: bool
    evaluations: int
    hessian_products: int = 0


Outcomes = dict[tuple[str, str], list[Outcome]]  # by solver and dtype


def judged(answer: peers.Answer, problem: Problem, certified: float, error: float) -> Outcome:
    """``problem`` holds its data in float64."""
    with jax.enable_x64():
        value = float(problem.fun(jnp.asarray(np.array(answer[0], float)), *problem.args))
    solved = value <= certified + error * abs(certified)
    return Outcome(solved, bool(answer[2]), int(answer[1]), *map(int, answer[3:]))


def in_precision(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(np.array(leaf, float)), tree)


def near(start: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return start * np.exp(_SHAKE * rng.normal(size=(_SHAKEN_STARTS, len(start))))


def _regression(data: nist.Regression, dtype: str) -> Iterator[tuple[str, Outcome]]:
    residuals = lambda b, x, y: data.model(b, x) - y
    squares = lambda b, x, y: jnp.sum(residuals(b, x, y) ** 2)
    with jax.enable_x64():
        exact = Problem(data.name, squares, None, in_precision((data.inputs, data.targets)))
    args, rng = in_precision(exact.args), np.random.default_rng(1)
    judge = lambda answer: judged(answer, exact, data.certified_sum, NIST_ERROR[dtype])
    for start in data.starts:
        for solvers, fun in [(defaults.MINIMIZERS, squares), (defaults.FITTERS, residuals)]:
            for name, solver in solvers.items():
                yield name, judge(solver(fun, in_precision(start), args))
        for shaken in near(start, rng):
            answer = defaults.ours(squares, in_precision(shaken), args)
            yield f"{OURS}, {_SHAKEN_STARTS} starts near each", judge(answer)


def _nist(directory: Path | None, quick: bool) -> Outcomes:
    outcomes = collections.defaultdict(list)
    for name in tqdm(list(nist.MODELS)[: 1 if quick else None], desc="NIST"):
        for dtype in DTYPES:
            with jax.enable_x64(dtype == "float64"):
                for solver, outcome in _regression(nist.read(name, directory), dtype):
                    outcomes[solver, dtype].append(outcome)
        jax.clear_caches()
    return outcomes


def certify(problem: Problem) -> float:
    """The least value, by SciPy's trust-region Newton method with the exact Hessian."""
    functions = problem.fun, jax.grad(problem.fun), jax.hessian(problem.fun)
    value, grad, hessian = (defaults.on_host(f, problem.x0, problem.args) for f in functions)
    return float(
        scipy.optimize.minimize(
            value, problem.x0, jac=grad, hess=hessian, method="trust-exact", tol=1e-11
        ).fun
    )


def _likelihoods(directory: Path | None, quick: bool) -> Outcomes:
    outcomes = collections.defaultdict(list)
    with jax.enable_x64():
        certified = [(p, certify(p)) for p in likelihoods.problems(directory, quick)]
    for problem, least in tqdm(certified, desc="likelihoods"):
        for dtype in DTYPES:
            with jax.enable_x64(dtype == "float64"):
                for name, solver in defaults.MINIMIZERS.items():
                    answer = solver(problem.fun, *in_precision((problem.x0, problem.args)))
                    outcome = judged(answer, problem, least, _LIKELIHOOD_ERROR[dtype])
                    outcomes[name, dtype].append(outcome)
    return outcomes


def tally(title: str, outcomes: Outcomes) -> Table:
    def cells(found: list[Outcome]) -> list[Any]:
        solved = [outcome for outcome in found if outcome.solved]
        return [
            f"{len(solved)} of {len(found)}",
            sum(outcome.claimed and not outcome.solved for outcome in found),
            sum(not outcome.claimed for outcome in solved),
            geometric_mean(outcome.evaluations for outcome in solved) if solved else None,
            float(np.mean([outcome.hessian_products for outcome in solved])) if solved else None,
        ]

    names = list(dict.fromkeys(name for name, _ in outcomes))
    rows = [
        [name, *(c for dtype in DTYPES for c in cells(outcomes[name, dtype]))] for name in names
    ]
    measures = ["false successes", "solved, not reported", "evaluations", "Hessian products"]
    columns = [column for dtype in DTYPES for column in [f"solved in {dtype}", *measures]]
    return Table(title, ["solver", *columns], rows)


def _networks(quick: bool) -> Table:
    def final_losses(problem: Problem, starts: list[jax.Array]) -> Iterator[float]:
        oracle, budget = jax.jit(jax.value_and_grad(problem.fun)), {"budget": _NETWORK_STEPS}
        for solver, fun in [(peers.ours_with_atol, problem.fun), (peers.optax_lbfgs, problem.fun)]:
            solve = jax.jit(lambda x, solver=solver, fun=fun: solver(fun, x, (), 0.0, **budget)[0])
            yield geometric_mean(float(oracle(solve(x))[0]) for x in starts)
        ends = (peers.scipy_lbfgsb(oracle, x, (), 0.0, **budget)[0] for x in starts)
        yield geometric_mean(float(oracle(x)[0]) for x in ends)

    rows = []
    for width in [4] if quick else [4, 8, 24]:
        drawn = [likelihoods.physics_informed(width, seed) for seed in range(_NETWORK_SEEDS)]
        rows.append([drawn[0].x0.size, *final_losses(drawn[0], [p.x0 for p in drawn])])
    title = f"Loss of a physics-informed network after {_NETWORK_STEPS} evaluations, in float32"
    return Table(title, ["weights", OURS, "optax.lbfgs", "SciPy L-BFGS-B"], rows)


def run(directory: Path | None, quick: bool) -> Result:
    tables = [
        tally("NIST's nonlinear regressions, from both starts", _nist(directory, quick)),
        tally("Likelihoods of raw data", _likelihoods(directory, quick)),
        _networks(quick),
        *boxes.tables(directory, quick),
    ]
    settings = {"nist_error": NIST_ERROR, "likelihood_error": _LIKELIHOOD_ERROR, "quick": quick}
    return Result(settings, [], tables)
