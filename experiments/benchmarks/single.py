"""One smooth problem at a time: solved count, evaluations, run time and compile time."""

import functools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_diabetes, load_digits
from tqdm import tqdm

import optax_adgd as oa
from experiments import problems
from experiments.benchmarks import classic, peers
from experiments.benchmarks.likelihoods import poisson_loss
from experiments.benchmarks.peers import JAX_PEERS, JAX_SOLVERS, OURS, PAIRS, WITH_ATOL
from experiments.benchmarks.timing import compiled, geometric_mean, raced, timed
from experiments.data import named
from experiments.problems import Problem
from experiments.results import Curve, Panel, Result, Table

_SCIPY = {"SciPy L-BFGS-B": 10, f"SciPy L-BFGS-B, {PAIRS} pairs": PAIRS}
_SOLVERS = [OURS, WITH_ATOL, *JAX_PEERS, *_SCIPY]
_LIBRARIES = {  # the forms of each, for the figure
    "optax_adgd, default call": [OURS],
    **{
        library: [name for name in _SOLVERS if name.startswith(library)]
        for library in ("optax.lbfgs", "Optimistix", "JAXopt", "SciPy")
    },
}
_RTOL = {"float32": 1e-4, "float64": 1e-6}
_LARGEST_REFERENCE = 1e3  # caps ‖g⁰‖, or a steep start would make the test trivial
_MOST_DENSE = 2000  # parameters, for BFGS's full matrix


class Outcome(NamedTuple):
    solved: bool
    claimed: bool
    evaluations: int
    seconds: float
    compile_seconds: float
    hessian_products: int = 0

    @property
    def calls(self) -> int:
        return self.evaluations + self.hessian_products


class Case(NamedTuple):
    name: str
    dtype: str
    real: bool
    outcomes: dict[str, Outcome]
    outside_share: float
    adgd_solved: bool
    at_equal_accuracy: float | None = None  # the default call's speed-up


def _softmax(w: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
    loss = optax.softmax_cross_entropy_with_integer_labels(features @ w, labels).mean()
    return loss + 1e-4 / 2 * jnp.vdot(w, w)


def _real_problems(directory: Path | None, quick: bool) -> Iterator[Problem]:
    features, counts = load_diabetes(return_X_y=True)
    args = jnp.asarray(np.c_[features, np.ones(len(counts))]), jnp.asarray(counts)
    yield Problem("Poisson, diabetes", poisson_loss, jnp.zeros(11), args)
    if quick:
        return
    features, labels = load_digits(return_X_y=True)
    args = jnp.asarray(features / 16), jnp.asarray(labels)
    yield Problem("softmax, digits", _softmax, jnp.zeros((64, 10)), args)
    for name in ("mushrooms", "w8a", "a9a", "covtype"):
        data = named.classification(name, directory)
        yield problems.logistic(data)
    yield problems.cubic(data, 10)._replace(name=f"cubic, {data.name}")
    yield problems.factorization(named.movielens(directory), 10)


def _measure(problem: Problem, dtype: str, real: bool) -> Case:
    x0, args = problem.x0, problem.args
    oracle, oracle_compile = compiled(jax.value_and_grad(problem.fun), x0, *args)
    residual = lambda x: float(np.linalg.norm(np.asarray(oracle(x, *args)[1], float)))
    tolerance = _RTOL[dtype] * min(residual(x0), _LARGEST_REFERENCE)

    def outcome(answer: Any, seconds: float, compile_seconds: float) -> Outcome:
        # The 1% allows for this gradient being compiled, and so rounded, differently.
        solved = residual(answer[0]) <= 1.01 * tolerance
        counts = int(answer[1]), seconds, compile_seconds, sum(map(int, answer[3:]))
        return Outcome(solved, bool(answer[2]), *counts)

    built = {
        name: compiled(functools.partial(solver, problem.fun), x0, args, tolerance)
        for name, solver in (JAX_SOLVERS | {OURS: peers.ours_by_default}).items()
        if name != "Optimistix BFGS" or x0.size <= _MOST_DENSE
    }
    times = raced({name: run for name, (run, _) in built.items()}, x0, args, tolerance)
    outcomes = {name: outcome(*times[name], seconds) for name, (_, seconds) in built.items()}
    if outcomes[OURS].claimed and not outcomes[OURS].solved:  # its claim is not this test
        outcomes[OURS] = outcomes[OURS]._replace(claimed=False)
    for name, pairs in _SCIPY.items():
        solve = functools.partial(peers.scipy_lbfgsb, pairs=pairs)
        outcomes[name] = outcome(*timed(solve, oracle, x0, args, tolerance), oracle_compile)

    def at_equal_accuracy() -> float | None:
        """The two fastest peers are given the gradient norm that our default call reached."""
        reached = residual(times[OURS][0][0])
        solved = [name for name in JAX_PEERS if name in outcomes and outcomes[name].solved]
        names = [OURS, *sorted(solved, key=lambda name: outcomes[name].seconds)[:2]]
        again = raced({name: built[name][0] for name in names}, x0, args, reached, seconds=0.05)
        there = [
            s for answer, s in list(again.values())[1:] if residual(answer[0]) <= 1.01 * reached
        ]
        return min(there) / again[OURS][1] if there and outcomes[OURS].solved else None

    def evaluations_alone(x: Any, args: Any) -> Any:
        def step(_: int, carry: Any) -> Any:
            value, grad = jax.value_and_grad(problem.fun)(carry[0], *args)
            return carry[0] - 1e-30 * grad, carry[1] + value

        return jax.lax.fori_loop(0, outcomes[WITH_ATOL].evaluations, step, (x, 0.0))

    inside = timed(compiled(evaluations_alone, x0, args)[0], x0, args)[1]
    # Only where the default method failed: does plain AdGD do better?
    adgd_solved = not outcomes[WITH_ATOL].solved and bool(
        oa.minimize(
            problem.fun, x0, args, method=oa.adgd(), atol=tolerance, max_steps=peers.MAX_STEPS
        ).success
    )
    return Case(
        problem.name,
        dtype,
        real,
        outcomes,
        max(0, 1 - inside / outcomes[WITH_ATOL].seconds),
        adgd_solved,
        at_equal_accuracy(),
    )


def _ratios(case: Case) -> tuple[float | None, ...]:
    """The speed-up and compile time of both our forms, then evaluations over SciPy's."""

    def best(names: Iterable[str], field: str) -> float | None:
        found = [case.outcomes[name] for name in names if name in case.outcomes]
        return min((getattr(outcome, field) for outcome in found if outcome.solved), default=None)

    def over(above: float | None, below: float | None) -> float | None:
        return above / below if above and below else None

    ratios = []
    for form in (OURS, WITH_ATOL):
        ratios.append(over(best(JAX_PEERS, "seconds"), best([form], "seconds")))
        ratios.append(
            case.outcomes[form].compile_seconds / case.outcomes["optax.lbfgs"].compile_seconds
        )
    return *ratios, over(best([WITH_ATOL], "evaluations"), best(_SCIPY, "evaluations"))


def _summary(title: str, cases: list[Case]) -> list[Any]:
    *others, evaluations = ([r for r in x if r] for x in zip(*map(_ratios, cases), strict=True))
    outside = f"{100 * np.median([case.outside_share for case in cases]):.0f}%"
    worst = max(evaluations, default=None)
    equal = [case.at_equal_accuracy for case in cases if case.at_equal_accuracy]
    means = f"{geometric_mean(equal):.3g} ({len(equal)} cases)", *map(geometric_mean, others)
    return [title, *means, geometric_mean(evaluations), worst, outside]


def _solver_row(name: str, cases: list[Case]) -> list[Any]:
    pairs = [(c.outcomes[name], c.outcomes[OURS]) for c in cases if name in c.outcomes]
    shared = [(theirs, ours) for theirs, ours in pairs if theirs.solved and ours.solved]
    ran = [[c.outcomes[name] for c in cases if name in c.outcomes and c.dtype == d] for d in _RTOL]
    solved = [f"{sum(outcome.solved for outcome in found)} of {len(found)}" for found in ran]
    return [
        name,
        *solved,
        sum(theirs.claimed and not theirs.solved for theirs, _ in pairs),
        geometric_mean(theirs.evaluations / ours.evaluations for theirs, ours in shared),
        float(np.median([theirs.hessian_products for theirs, _ in pairs])),
        geometric_mean(theirs.seconds / ours.seconds for theirs, ours in shared),
        geometric_mean(theirs.compile_seconds for theirs, _ in pairs),
    ]


def _profile(cases: list[Case], field: str, title: str) -> Panel:
    """Dolan and Moré's performance profile. Each peer takes its best form on each problem."""

    def cost(case: Case, name: str) -> float:
        outcome = case.outcomes.get(name)
        return getattr(outcome, field) if outcome and outcome.solved else np.inf

    costs = np.array(
        [[min(cost(c, name) for name in forms) for forms in _LIBRARIES.values()] for c in cases]
    )
    best, factors = np.minimum(costs.min(1, keepdims=True), 1e100), np.geomspace(1, 100, 150)
    shares = (costs <= factors[:, None, None] * best).mean(1)
    curves = [Curve(name, factors, share) for name, share in zip(_LIBRARIES, shares.T, strict=True)]
    return Panel(
        title,
        "multiple of the best solver's cost",
        "share of problems solved",
        curves,
        "log",
        "linear",
    )


def run(directory: Path | None, quick: bool) -> Result:
    cases = []
    for dtype in _RTOL:
        with jax.enable_x64(dtype == "float64"):
            todo = [(p, True) for p in _real_problems(directory, quick)]
            todo += [(p, False) for p in classic.problems()[: 1 if quick else None]]
            cases += [_measure(problem, dtype, real) for problem, real in tqdm(todo, desc=dtype)]
        jax.clear_caches()

    def cell(case: Case, name: str) -> str:
        o = case.outcomes.get(name)
        return (
            "not run"
            if o is None
            else f"{o.evaluations} + {o.hessian_products}, {1e3 * o.seconds:.3g}"
            if o.solved
            else "failed"
        )

    groups = {
        "all": cases,
        "real data": [c for c in cases if c.real],
        "test functions": [c for c in cases if not c.real],
    }
    only_adgd = sum(case.adgd_solved for case in cases)
    tables = [
        Table(
            f"Geometric means (problems that adgd() solved and the default did not: {only_adgd})",
            [
                "problems",
                "speed-up at equal accuracy",
                "speed-up",
                "compile time / optax.lbfgs's",
                "speed-up with atol",
                "compile time with atol",
                "evaluations with atol / SciPy's",
                "worst",
                "median time outside the objective, with atol",
            ],
            [_summary(title, group) for title, group in groups.items()],
        ),
        Table(
            f"Each solver on {len(cases) // 2} problems; ratios over those both solved",
            [
                "solver",
                "solved, float32",
                "solved, float64",
                "false successes",
                "evaluations / ours",
                "median Hessian products",
                "time / ours",
                "compile s",
            ],
            [_solver_row(name, cases) for name in _SOLVERS],
        ),
        Table(
            "Evaluations + Hessian products, and milliseconds, on each problem",
            ["problem", "dtype", *_SOLVERS],
            [[case.name, case.dtype, *(cell(case, name) for name in _SOLVERS)] for case in cases],
        ),
    ]
    panels = [
        _profile(cases, "seconds", "Run time"),
        _profile(cases, "calls", "Evaluations and Hessian products"),
        _profile(cases, "compile_seconds", "Compile time"),
    ]
    settings = {"rtol": _RTOL, "max_evaluations": peers.MAX_STEPS, "seed": 0, "quick": quick}
    return Result(settings, panels, tables)
