"""Default solves of generated problems, judged in float64 and compared with earlier revisions."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from experiments import revisions
from experiments.benchmarks import generated, revision
from experiments.benchmarks.generated import Case
from experiments.results import Result, Table

# The largest excess of the objective, as a share of its value at 0.
_ERROR = {"float32": 1e-4, "float64": 1e-8}
_HERE = "this checkout"
RIGHT = "right"
_VERDICTS = {
    (True, True): RIGHT,
    (False, False): "unsolved",
    (False, True): "false success",
    (True, False): "solved, not reported",
}


class Outcome(NamedTuple):
    verdict: str
    status: str
    excess: float


def judge(case: Case, params: np.ndarray, status: str) -> Outcome:
    problem = case.problem
    least = problem.value(generated.minimizer(problem))
    excess = (problem.value(params) - least) / problem.value(np.zeros_like(params))
    return Outcome(_VERDICTS[excess <= _ERROR[case.dtype], status == "CONVERGED"], status, excess)


def tables(cases: list[Case], answers: dict[str, revision.Answers]) -> list[Table]:
    """The first of ``answers`` is the one under test."""
    outcomes = {
        name: [judge(case, *answer) for case, answer in zip(cases, found.convex, strict=True)]
        for name, found in answers.items()
    }
    ours, *_ = outcomes.values()
    wrong = [i for i, outcome in enumerate(ours) if outcome.verdict != RIGHT]
    better = {i: [name for name in outcomes if outcomes[name][i].verdict == RIGHT] for i in wrong}

    def counts(name: str) -> list[Any]:
        found = collections.Counter(outcome.verdict for outcome in outcomes[name])
        lost = sum(name in names for names in better.values())
        return [name, *(found[verdict] for verdict in _VERDICTS.values()), lost]

    def successes(family: str, form: str) -> list[str]:
        cells = []
        for found in answers.values():
            runs = [v for key, v in found.no_minimum.items() if key[:2] == (family, form)]
            cells.append(f"{sum(run.count('CONVERGED') for run in runs)} of {sum(map(len, runs))}")
        return cells

    forms = dict.fromkeys(key[:2] for found in answers.values() for key in found.no_minimum)
    return [
        Table(
            f"{len(cases):,} convex solves",
            ["revision", *_VERDICTS.values(), f"right, but not in {next(iter(answers))}"],
            list(map(counts, outcomes)),
        ),
        Table(
            "False successes where there is no minimum",
            ["problem", "form", *answers],
            [[*key, *successes(*key)] for key in forms],
        ),
        Table(
            "Every convex solve that is not right",
            ["case", *Outcome._fields, "right in"],
            [[str(cases[i]), *ours[i], ", ".join(better[i]) or None] for i in wrong],
        ),
    ]


def run(against: Sequence[str], seed: int, quick: bool) -> Result:
    packages = {
        name: revisions.package_at(name) for name in against
    }  # so that a typo fails at once
    answers = {_HERE: revision.of_this_package(seed, quick)}
    answers |= {name: revision.of_package(files, seed, quick) for name, files in packages.items()}
    settings = {"error": _ERROR, "seed": seed, "against": list(against), "quick": quick}
    return Result(settings, [], tables(generated.cases(seed, quick), answers))
