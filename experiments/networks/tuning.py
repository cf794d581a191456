"""Choosing ``adapt``'s defaults on validation splits: each setting beside its neighbours."""

import inspect
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

import optax_adgd as oa
from experiments.networks.optimizers import BASES
from experiments.networks.tasks import TASKS, UNSEEN, Task
from experiments.networks.trials import SCHEDULES, Bench, Journal, Trial
from experiments.results import Result, Table

_FACTORS = {"alpha": 1.3, "anneal_steps": 4.0}
_SEED = 0


def candidates() -> Iterator[dict[str, float]]:
    """The defaults, and then each of them smaller and larger."""
    parameters = inspect.signature(oa.adapt).parameters
    defaults = {name: float(parameters[name].default) for name in _FACTORS}
    yield defaults
    for name, factor in _FACTORS.items():
        for value in (defaults[name] / factor, defaults[name] * factor):
            yield defaults | {name: float(f"{value:.2g}")}


def validation_tasks(directory: Path | None) -> list[Task]:
    return [load(directory).for_validation() for name, load in TASKS.items() if name not in UNSEEN]


def _scores(bench: Bench, optimizer: str, options: dict[str, float] | None) -> list[float]:
    trials = (Trial(optimizer, _SEED, decays, 0.0, options) for decays in SCHEDULES.values())
    return [bench.run(trial).score for trial in trials]


def run(directory: Path | None, quick: bool, journal: Journal) -> Result:
    settings, chosen = list(candidates()), validation_tasks(directory)
    leads = []
    for task in tqdm(chosen):
        bench = Bench(task, journal, quick)
        ours = [[_scores(bench, name, options) for name in BASES] for options in settings]
        leads.append(np.array(ours) - _scores(bench, "Prodigy", None))
    lead = np.stack(leads, axis=-1).reshape(len(settings), len(BASES), -1)
    summaries = np.stack([lead.mean(-1), lead.min(-1)], axis=-1).reshape(len(settings), -1)
    rows = [
        [*(f"{value:g}" for value in options.values()), *(f"{x:+.1f}" for x in summary)]
        for options, summary in zip(settings, summaries, strict=True)
    ]
    columns = [*_FACTORS, *(f"{name}, {of}" for name in BASES for of in ("mean", "worst"))]
    table = Table("Lead on Prodigy in validation accuracy, over tasks and schedules", columns, rows)
    return Result({"seed": _SEED, "quick": quick, "tasks": [t.name for t in chosen]}, [], [table])
