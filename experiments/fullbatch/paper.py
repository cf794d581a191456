"""The four full-batch experiments of the paper."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import optax

import optax_adgd as oa
from experiments import problems
from experiments.data import named
from experiments.fullbatch import baselines, curves
from experiments.problems import Problem
from experiments.results import Panel, Result, Table

_REDUCTION = 1e-6
_QUICK_BUDGET = 200
_MOST_HALVINGS = 8


class Options(NamedTuple):
    directory: Path | None
    quick: bool
    files: list[str]  # LIBSVM names or paths, in place of the paper's


def four_methods(gd_stepsize: float, nesterov_stepsize: float) -> dict[str, Any]:
    return {
        "GD": optax.sgd(gd_stepsize),
        "Nesterov": baselines.nesterov(nesterov_stepsize),
        "AdGD": oa.adgd(),
        "AdGD accelerated": oa.adgd_accel(),
    }


def compare(
    cases: Iterable[Problem],
    methods: Callable[[Problem, float, dict[str, Any]], dict[str, Any]],
    budget: int,
    *,
    stepsize_panels: bool = False,
) -> Result:
    """``methods`` gives transformations or finished traces, and notes its choices in a dict."""
    settings: dict[str, Any] = {"budget": budget, "dtype": "float64", "seed": 0, "problems": {}}
    panels, rows = [], []
    for problem in cases:
        assert problem.optimum is not None
        optimum = problem.optimum()
        notes = settings["problems"][problem.name] = {"optimum": optimum}
        traces = {
            label: method
            if isinstance(method, curves.Trace)
            else curves.trace(problem, optimum, method, budget, label)
            for label, method in methods(problem, optimum, notes).items()
        }
        gaps = [trace.curve(label, trace.gaps) for label, trace in traces.items()]
        panels.append(Panel(problem.name, "oracle calls", "f(x) - f*", gaps))
        if stepsize_panels:
            steps = [
                t.curve(label, t.stepsizes) for label, t in traces.items() if t.stepsizes.any()
            ]
            for curve in steps:  # the first is the probe, far below the rest
                curve.x, curve.y = curve.x[1:], curve.y[1:] * problem.smoothness
            panels.append(Panel(problem.name, "oracle calls", "stepsize × L", steps))
        outcome = lambda t: "diverged" if t.diverged else t.calls_to(_REDUCTION) or f"> {budget}"
        rows.append([problem.name, *map(outcome, traces.values())])
    title = f"Oracle calls to shrink f(x) - f* by {_REDUCTION:g}"
    return Result(settings, panels, [Table(title, ["problem", *traces], rows)])


def _logistic_problems(options: Options, default: list[str]) -> Iterable[Problem]:
    names = options.files or default
    return (problems.logistic(named.classification(name, options.directory)) for name in names)


def _budget(options: Options, full: int) -> int:
    return _QUICK_BUDGET if options.quick else full


def at_one_over_l(problem: Problem, *_: Any) -> dict[str, Any]:
    assert problem.smoothness is not None
    return four_methods(1 / problem.smoothness, 1 / problem.smoothness)


def _tuned(guess: float, sweep_steps: int, budget: int) -> Callable[..., dict[str, Any]]:
    def methods(problem: Problem, optimum: float, notes: dict[str, Any]) -> dict[str, Any]:
        chosen, notes["tuned_stepsizes"] = four_methods(guess, guess), {}
        for label, method in [("GD", optax.sgd), ("Nesterov", baselines.nesterov)]:
            stepsize = 2 * curves.tune(problem, method, guess, sweep_steps)
            # Momentum can fail long after the sweep has ended, so the full run decides.
            for _ in range(_MOST_HALVINGS):
                stepsize /= 2
                chosen[label] = curves.trace(problem, optimum, method(stepsize), budget, label)
                if not chosen[label].diverged:
                    break
            notes["tuned_stepsizes"][label] = stepsize
        return chosen

    return methods


def logistic(options: Options) -> Result:
    def methods(problem: Problem, *_: Any) -> dict[str, Any]:
        assert problem.smoothness is not None and problem.convexity is not None
        told = baselines.nesterov_strongly_convex(problem.smoothness, problem.convexity)
        return at_one_over_l(problem) | {"Nesterov, strongly convex": told}

    cases = _logistic_problems(options, ["mushrooms", "covtype"])
    return compare(cases, methods, _budget(options, 10_000), stepsize_panels=True)


def factorization(options: Options) -> Result:
    ratings = named.movielens(options.directory)
    cases = (problems.factorization(ratings, rank) for rank in (10, 20, 30))
    guess = 1 / problems.spectral_norm(ratings)
    budget = _budget(options, 3000)
    return compare(cases, _tuned(guess / 2, 40, budget), budget)


def cubic(options: Options) -> Result:
    sets = [named.classification(name, options.directory) for name in options.files or ["covtype"]]
    cases = (problems.cubic(data, weight) for data in sets for weight in (10, 20, 100))
    budget = _budget(options, 3000)
    return compare(cases, _tuned(1.0, 200, budget), budget)


def stepsizes(options: Options) -> Result:
    def methods(problem: Problem, optimum: float, _: Any) -> dict[str, Any]:
        assert problem.smoothness is not None
        return {
            "AdGD": oa.adgd(),
            "AdGD accelerated": oa.adgd_accel(),
            "Barzilai-Borwein 1": baselines.barzilai_borwein(1 / problem.smoothness, long=True),
            "Barzilai-Borwein 2": baselines.barzilai_borwein(1 / problem.smoothness, long=False),
            "Polyak": baselines.polyak(optimum),
            "Armijo": baselines.armijo(),
            "Nesterov line search": baselines.nesterov_line_search(),
        }

    cases = _logistic_problems(options, ["mushrooms", "covtype", "w8a"])
    return compare(cases, methods, _budget(options, 3000))
