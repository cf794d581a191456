"""What half and twice each tuned constant of the default solve do to generated problems.

The constants become inputs of the compiled solves, so that each of those compiles only once.
"""

import contextlib
import importlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from tqdm import tqdm

import optax_adgd as oa
from experiments.benchmarks import generated, no_minimum, nonconvex, sturdy
from experiments.benchmarks.generated_calls import convex_loss, prox_of
from experiments.results import Result, Table

_DRAWS = 20  # of each family
_ANOTHER_MINIMUM = 1e-3  # of the value
# Those that set no shape and no branch of the trace, and are not a method's customary values.
_TUNED = {
    "_quick.bfgs": "_UNSEEN _FIRST _LONGEST _SHORT _GROW _MOST_RESCALE _FINISHING_STEPS "
    "_MOST_HESSIANS _PROBE _PROBE_RISE _FARTHEST _AGREEMENT",
    "_quick.gauss_newton": "_MOST_EVALUATIONS",
    "_methods.quasi_newton": "_MAX_GROWTH _FIRST_STEP _CAUTIOUS_STEP _EXTRAPOLATION _STEADY "
    "_SHORT_STEP _MAX_REJECTIONS",
    "_methods.accelerator": "_MAX_REJECTIONS _MAX_GROWTH _SHORTENING _SLACK_KEPT",
    "_curvature.decrease": "VALUE_ULPS QUADRATIC _MAX_DISPUTES _AGREEMENT _CLEAR",
    "_curvature.dense": "_MAX_RESCALE _LEAST_TURN",
    "_careful.quasi_newton_stepper": "_TIGHTER _NEARER",
    "_careful.optax_stepper": "_LEAST_REDUCTION _MOST_REDUCTION _LENGTHENING _STEEP",
    "_careful.stopping": "_PATIENCE",
    "_careful.plan": "_FACE_ROUND _PARAMETERS_A_STEP",
    "_problem.problem": "ROUND",
    "_problem.units": "FAR _OUTLIER _MISLEADING",
    "_second_order.accuracy": "_ROUNDINGS _VANISHED _EIGENVALUE_ULPS CLEAR WEAK NEAR SAFE",
    "_second_order.check": "_MOST_STALLS _CLEAR_RISE _ESCAPE",
    "_second_order.chord": "_CONTRACTION",
    "_second_order.curvature": "VISIBLE SLIGHT _MOVED",
    "_second_order.krylov": "_SEARCH_STEPS _NEWTON_STEPS _UNMOVED_WEIGHT",
    "_second_order.line": "_SHORTEST _FARTHEST _CLEARLY _FOOT _BAND _TAIL",
}
Constants = dict[tuple[str, str], Any]  # by module and name


class Group(NamedTuple):
    """Problems that share a compiled solve."""

    kind: str
    solve: Callable[[Constants], Any]
    cases: list[generated.Case]  # if they are convex


def present() -> Constants:
    modules = {name: importlib.import_module(f"optax_adgd.{name}") for name in _TUNED}
    keys = [(module, name) for module, names in _TUNED.items() for name in names.split()]
    return {(module, name): getattr(modules[module], name) for module, name in keys}


@contextlib.contextmanager
def _in_place(constants: Constants) -> Iterator[None]:
    """Also in the modules that have imported one."""
    ours = [module for name, module in sys.modules.items() if name.startswith("optax_adgd.")]
    with contextlib.ExitStack() as stack:
        for (home, name), old in present().items():
            users = [sys.modules[f"optax_adgd.{home}"]] if name.startswith("_") else ours
            for module in [module for module in users if vars(module).get(name) is old]:
                stack.enter_context(mock.patch.object(module, name, constants[home, name]))
        yield


def solver(loss: Any, prox: Any, problems: list[Any]) -> Callable[[Constants], Any]:
    """Gives the parameters, the value, the status and the steps of each problem, in float32."""

    def solve_one(problem: Any) -> Any:
        found = oa.minimize(loss, *problem, prox=prox)
        return found.params, found.value, found.status, found.steps

    @jax.jit
    def solve_all(constants: Constants, stacked: Any) -> Any:
        with _in_place(constants):
            return jax.lax.map(solve_one, stacked)

    stacked = jax.tree.map(lambda *leaves: jax.numpy.asarray(np.stack(leaves)), *problems)
    return lambda constants: jax.device_get(solve_all(constants, stacked))


def _groups(quick: bool) -> Iterator[Group]:
    for operator in generated.OPERATORS:
        wanted = operator, generated.SHAPES[0]
        cases = [c for c in generated.cases(0, quick) if c.problem[1:3] == wanted]
        cases = [case for case in cases if case.dtype == "float32"]
        data = lambda p: (generated.LOSSES.index(p.loss), *generated.data(p), p.ridge)
        problems = [(case.problem.start(case.start), data(case.problem)) for case in cases]
        yield Group("convex", solver(convex_loss, prox_of(operator), problems), cases)
        if quick:
            return
    for name, family in nonconvex.FAMILIES.items():
        loss = oa.squares(family.function) if family.is_fit else family.loss
        prox = None if family.lower is None else oa.prox.box(family.lower, np.inf)
        yield Group("nonconvex", solver(loss, prox, nonconvex.problems(name, 0, _DRAWS)), [])
    for draw, *forms in no_minimum.FAMILIES.values():
        drawn = [draw(np.random.default_rng(seed)) for seed in range(2 * _DRAWS)]
        yield from (Group("no minimum", solver(loss, None, drawn), []) for loss in forms)


def _scores(group: Group, found: Any, usual: Any) -> np.ndarray:
    """Successes, false ones, worse minima less better ones, and the sum of log(1 + steps)."""
    params, values, statuses, steps = found
    successes = statuses == oa.Status.CONVERGED
    is_false = successes & (group.kind == "no minimum")
    for k, case in enumerate(group.cases):
        verdict = sturdy.judge(case, params[k].astype(float), "CONVERGED").verdict
        is_false[k] = successes[k] and verdict != sturdy.RIGHT
    rise = np.where(abs(values / usual[1] - 1) > _ANOTHER_MINIMUM, np.sign(values - usual[1]), 0)
    worse = rise.sum() if group.kind == "nonconvex" else 0
    return np.array([(successes & ~is_false).sum(), is_false.sum(), worse, np.log1p(steps).sum()])


def scaled(constants: Constants, key: tuple[str, str], factor: float) -> Constants:
    times = lambda x: max(round(x * factor), 1) if isinstance(x, int) else x * factor
    return constants | {key: jax.tree.map(times, constants[key])}


def run(_: Path | None, quick: bool) -> Result:
    usual = present()
    keys = list(usual)[: 2 if quick else None]
    trials = [usual, *(scaled(usual, key, factor) for key in keys for factor in (0.5, 2))]
    totals, count = np.zeros((len(trials), 4)), 0
    with jax.enable_x64(False), np.errstate(all="ignore"):
        for group in tqdm(list(_groups(quick))):
            found = list(map(group.solve, trials))
            totals += [_scores(group, each, found[0]) for each in found]
            count += len(found[0][1])

    def cells(number: int) -> list[Any]:
        *counts, logarithms = totals[number] - totals[0]
        return [*map(int, counts), float(np.exp(logarithms / count))]

    names = "successes", "false ones", "worse minima", "steps"
    columns = [f"{factor}: {name}" for factor in ("half", "twice") for name in names]
    rows = [
        [".".join(key), str(usual[key]), *cells(2 * k + 1), *cells(2 * k + 2)]
        for k, key in enumerate(keys)
    ]
    title = f"Changes from {totals[0, 0]:.0f} successes and {totals[0, 1]:.0f} false, of {count}"
    return Result({"quick": quick}, [], [Table(title, ["constant", "value", *columns], rows)])
