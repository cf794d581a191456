"""One optimizer's runs on one task over the seeds, and tables of those."""

from typing import Any, NamedTuple

import numpy as np

from experiments.networks.optimizers import USUAL_RATES
from experiments.networks.trials import Bench, Outcome, Trial
from experiments.results import Table

SEEDS = 11, 12, 13


class Row(NamedTuple):
    trial: Trial
    outcomes: list[Outcome]


def row(bench: Bench, optimizer: str, decays: bool, rate: float = 0.0) -> Row:
    trials = [Trial(optimizer, seed, decays, rate) for seed in SEEDS]
    return Row(trials[0], [bench.run(trial) for trial in trials])


def tuned(bench: Bench, optimizer: str, decays: bool) -> Row:
    """Tuning on the first seed's test accuracy favours the baseline."""
    rate = bench.best_rate(Trial(optimizer, SEEDS[0], decays, USUAL_RATES[optimizer]))
    return row(bench, optimizer, decays, rate)


def mean(found: Row) -> float:
    return float(np.mean([outcome.score for outcome in found.outcomes]))


def cells(by_task: dict[str, dict[str, Row]]) -> dict[str, dict[str, str]]:
    def cell(found: Row) -> str:
        spread, rate = np.std([o.score for o in found.outcomes], ddof=1), found.trial.rate
        return f"{mean(found):.1f} ± {spread:.1f}" + (f" ({rate:g})" if rate else "")

    return {task: {n: cell(found) for n, found in rows.items()} for task, rows in by_task.items()}


def table(title: str, columns: dict[str, dict[str, Any]]) -> Table:
    names = next(iter(columns.values()))
    return Table(title, ["", *columns], [[n, *(c[n] for c in columns.values())] for n in names])
