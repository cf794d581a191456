"""Default solves of generated problems, judged in float64 and compared with earlier revisions."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from experiments import revisions
from experiments.benchmarks import generated, nonconvex, revision
from experiments.benchmarks.generated import Case
from experiments.results import Result, Table

# The largest excess of the objective, as a share of its value at 0.
_ERROR = {"float32": 1e-4, "float64": 1e-8}
_LOCAL_ERROR = {"float32": 1e-3, "float64": 1e-6}  # as a share of the value at the answer
_ANOTHER_MINIMUM = 1e-3  # likewise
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


def _local_outcomes(answers: revision.Answers, seed: int) -> dict[Any, tuple[Outcome, float]]:
    """With each answer's value, by family, dtype and draw."""
    outcomes = {}
    for (name, dtype), found in answers.nonconvex.items():
        problems = nonconvex.problems(name, seed, len(found))
        for draw, (params, status) in enumerate(found):
            value, excess = nonconvex.value_and_excess(name, problems[draw], params)
            verdict = _VERDICTS[excess <= _LOCAL_ERROR[dtype], status == "CONVERGED"]
            outcomes[name, dtype, draw] = Outcome(verdict, status, excess), value
    return outcomes


def nonconvex_tables(answers: dict[str, revision.Answers], seed: int) -> list[Table]:
    """The first of ``answers`` is the one under test."""
    outcomes = {name: _local_outcomes(found, seed) for name, found in answers.items()}
    (here, ours), *_ = outcomes.items()

    def counts(name: str, family: str | None = None) -> list[int]:
        theirs = {
            case: found for case, found in outcomes[name].items() if family in (None, case[0])
        }
        verdicts = collections.Counter(outcome.verdict for outcome, _ in theirs.values())
        pairs = [(ours[case][1], value) for case, (_, value) in theirs.items()]
        worse = sum(a - b > _ANOTHER_MINIMUM * abs(b) for a, b in pairs)
        better = sum(b - a > _ANOTHER_MINIMUM * abs(a) for a, b in pairs)
        return [*(verdicts[verdict] for verdict in _VERDICTS.values()), worse, better]

    lost = []
    for case, (outcome, value) in ours.items():
        right = {n: found[case][1] for n, found in outcomes.items() if found[case][0][0] == RIGHT}
        if right and outcome.verdict != RIGHT:
            label = "{}, {}, draw {}".format(*case)
            lost.append([label, *outcome, value / min(right.values()), ", ".join(right)])
    columns = ["revision", *_VERDICTS.values(), f"{here} ends higher", "lower"]
    families = dict.fromkeys(case[0] for case in ours)
    by_family = [[family, name, *counts(name, family)] for family in families for name in outcomes]
    return [
        Table(f"{len(ours):,} nonconvex solves", columns, [[n, *counts(n)] for n in outcomes]),
        Table("The same by family", ["family", *columns], by_family),
        Table(
            "Every nonconvex solve that only a revision got right",
            ["case", *Outcome._fields, "value over theirs", "right in"],
            lost,
        ),
    ]


def run(against: Sequence[str], seed: int, quick: bool) -> Result:
    packages = {
        name: revisions.package_at(name) for name in against
    }  # so that a typo fails at once
    answers = {_HERE: revision.of_this_package(seed, quick)}
    answers |= {name: revision.of_package(files, seed, quick) for name, files in packages.items()}
    settings = {"error": _ERROR, "seed": seed, "against": list(against), "quick": quick}
    found = tables(generated.cases(seed, quick), answers) + nonconvex_tables(answers, seed)
    return Result(settings, [], found)
