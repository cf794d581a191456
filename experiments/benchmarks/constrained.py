"""Solves with constraints: right answers, the first answer, a frontier and a large problem."""

import collections
import importlib.util
import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
from tqdm import tqdm

import optax_adgd as oa
from experiments.benchmarks import constrained_solvers as solvers
from experiments.benchmarks.constrained_cases import UNSEEN, cases, returns
from experiments.benchmarks.timing import compiled, geometric_mean, in_new_process, timed
from experiments.results import Result, Table

_TOLERANCES = {True: 1e-6, False: 1e-4}  # with float64 and without
_GROUPS = "as written", "awkward units"


def answers(quick: bool) -> Table:
    contenders: dict[tuple[str, bool], Callable[..., solvers.Answer]] = {
        ("optax_adgd", True): solvers.ours,
        ("optax_adgd, float32", False): solvers.ours,
        ("SLSQP", True): solvers.by_scipy("SLSQP"),
        ("trust-constr", True): solvers.by_scipy("trust-constr"),
    }
    if importlib.util.find_spec("slsqp_jax") and not quick:
        contenders["slsqp-jax", True] = solvers.by_slsqp_jax
    chosen = [(v, pair) for v in range(UNSEEN + 1) for pair in cases(v).values()][: quick or None]
    rows = []
    for (name, x64), solve in contenders.items():
        counts = collections.Counter[str]()
        for variant, pair in tqdm(chosen, name):
            for group, case in zip(_GROUPS, pair, strict=True):
                with jax.enable_x64(x64):
                    params, claimed = solve(case)
                is_right = solvers.is_minimum(pair[0], params / case.units, _TOLERANCES[x64])
                counts["unseen" if variant == UNSEEN else group] += claimed and is_right
                counts["false successes"] += claimed and not is_right
            jax.clear_caches()
        rows.append([name, *(counts[key] for key in (*_GROUPS, "unseen", "false successes"))])
    title = f"Solved and reported, of {2 * len(chosen)} problems in three equal groups"
    return Table(title, ["", *_GROUPS, "unseen", "false successes"], rows)


def _first_seconds(name: str, is_floor: bool) -> float:
    case = cases(0)[name][0]
    jax.block_until_ready(jax.numpy.zeros(1))
    begin = time.perf_counter()
    if is_floor:
        lagrangian = lambda x, multipliers: case.loss(x) + multipliers @ case.g(x)
        for derivative in (jax.value_and_grad(lagrangian), jax.hessian(lagrangian)):
            compiled(derivative, case.x0, case.lower)
    else:
        solvers.ours(case)
    return time.perf_counter() - begin


def first_answers(quick: bool) -> Table:
    rows: list[list[Any]] = []
    for name in tqdm(list(cases(0))[: quick or None]):
        ours, floor = (in_new_process(_first_seconds, name, flag) for flag in (False, True))
        rows.append([name, ours, ours / floor])
    rows.append(["geometric mean", *(geometric_mean(row[k] for row in rows) for k in (1, 2))])
    return Table("The first answer, in float32", ["", "seconds", "over the floor"], rows)


def _frontier(mean: np.ndarray, covariance: np.ndarray, count: int) -> list[float]:
    size, cap = len(mean), 0.3
    highest, start = np.sort(mean)[-4:] @ [0.1, cap, cap, cap], np.full(size, 1 / size)
    targets = np.linspace(0.8 * mean.mean(), 0.99 * highest, count)
    budget, excess = lambda w, _: w.sum() - 1, lambda w, target: w @ mean - target

    def ours(targets: Any) -> oa.Solution:
        return oa.minimize_batch(
            lambda w, _: w @ covariance @ w,
            start,
            (targets,),
            in_axes=(None, 0),
            prox=oa.prox.box(0, cap),
            constraints=[oa.Constraint(budget, 0, 0), oa.Constraint(excess, 0)],
        )

    def by_slsqp(target: float) -> np.ndarray:
        constraints = [
            {"type": "eq", "fun": budget, "jac": lambda *_: np.ones(size), "args": (target,)},
            {"type": "ineq", "fun": excess, "jac": lambda *_: mean, "args": (target,)},
        ]
        both = lambda w: (w @ covariance @ w, 2 * covariance @ w)
        options = {"bounds": scipy.optimize.Bounds(0, cap), "constraints": constraints}
        return scipy.optimize.minimize(
            both, start, jac=True, method="SLSQP", tol=1e-12, **options
        ).x

    theirs, loop = timed(lambda: np.array(list(map(by_slsqp, targets))))
    row = [loop]
    for solve in (ours, jax.jit(ours)):
        first = timed(solve, targets, seconds=1e-9)[1]
        found, later = timed(solve, targets, seconds=3)
        if not (found.success.all() and np.allclose(found.params, theirs, atol=1e-3)):
            raise RuntimeError("The two frontiers differ, so their times cannot be compared.")
        row += [first, loop / later]
    return row


def frontiers(quick: bool) -> Table:
    rng, count = np.random.default_rng(0), 10 if quick else 1000
    factors = 0.1 * rng.normal(size=(30, 3))
    generated = (
        rng.uniform(0.02, 0.12, 30),
        factors @ factors.T + np.diag(rng.uniform(0.01, 0.05, 30)),
    )
    markets = {"11 firms": (returns().mean(0), np.cov(returns().T)), "30 generated": generated}
    with jax.enable_x64():
        rows = [[name, *_frontier(*market, count)] for name, market in markets.items()]
    columns = ["", "SLSQP, s", "first call, s", "later speed-up", "under jit, s", "later speed-up"]
    return Table(f"A frontier of {count:,} portfolios", columns, rows)


def _transport(side: int) -> list[Any]:
    """Optimal transport with a quadratic penalty. Its dual gives a bound on the error."""
    jax.config.update("jax_enable_x64", True)
    rng, ones, eye = np.random.default_rng(0), np.ones((1, side)), scipy.sparse.eye_array(side)
    sums = scipy.sparse.vstack([scipy.sparse.kron(eye, ones), scipy.sparse.kron(ones, eye)])
    costs, masses = rng.uniform(size=side**2), rng.dirichlet(np.full(side, 5), 2).ravel()
    loss, start = lambda x: x @ costs + side * x @ x, np.full(side**2, side**-2.0)
    margins = scipy.optimize.LinearConstraint(sums, masses, masses)
    solve = lambda: oa.minimize(loss, start, prox=oa.prox.box(0), constraints=margins)
    first, (sol, later) = timed(solve, seconds=1e-9)[1], timed(solve)
    multipliers = np.asarray(sol.multipliers)
    gains = np.minimum(costs + multipliers @ sums, 0)
    gap = abs(1 - (-gains @ gains / (4 * side) - multipliers @ masses) / float(sol.value))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    status = oa.Status(int(sol.status)).name
    return [side**2, sums.nnz, status, float(sol.violation), gap, first, later, megabytes]


def large(quick: bool) -> Table:
    rows = [in_new_process(_transport, side) for side in ((20,) if quick else (30, 100, 300))]
    columns = ["parameters", "entries", "status", "violation", "duality gap"]
    return Table("Optimal transport", [*columns, "first, s", "later, s", "peak MB"], rows)


def run(_: Path | None, quick: bool) -> Result:
    parts = large, first_answers, frontiers, answers  # a new process inherits the peak of memory
    return Result({"quick": quick}, [], [part(quick) for part in parts])
