"""Our optimizers against others on small tasks, at an equal count of gradients."""

import itertools
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from experiments.networks.optimizers import BASES, OPTIMIZERS, USUAL_RATES, Knobs
from experiments.networks.tasks import tasks
from experiments.networks.training import Trainer
from experiments.networks.trials import CHECKS, SCHEDULES, Bench, Journal, Outcome, Trial, batches
from experiments.results import Curve, Panel, Result, Table

SEEDS = 11, 12, 13
_STEPS = 40  # in a timed round: two refreshes
_PLOTTED = "adapt()", "adapt(Adam)", "adsgd()", "Prodigy", "Adam, tuned", "Muon, tuned"

Row = tuple[Trial, list[Outcome]]


def contest(bench: Bench, decays: bool) -> dict[str, Row]:
    """Each contender's trial, and its outcome for every seed."""
    trials = {name: Trial(name, SEEDS[0], decays) for name in OPTIMIZERS if name not in USUAL_RATES}
    trials["Adam 1e-3"] = Trial("Adam", SEEDS[0], decays, 1e-3)
    for name, rate in USUAL_RATES.items():
        # Tuning on the first seed's test accuracy favours the baseline.
        best = bench.best_rate(Trial(name, SEEDS[0], decays, rate))
        trials[f"{name}, tuned"] = Trial(name, SEEDS[0], decays, best)
    return {
        name: (trial, [bench.run(trial._replace(seed=seed)) for seed in SEEDS])
        for name, trial in trials.items()
    }


def step_times(trainers: dict[str, Trainer], rounds: int) -> dict[str, tuple[float, float]]:
    """Median seconds a step and a gradient, over rounds taken in turns, after the warm-up."""
    knobs = Knobs(1e-3)
    runs = {name: trainer.init(0, knobs) for name, trainer in trainers.items()}
    rows = {name: batches(trainer, 0) for name, trainer in trainers.items()}
    times: dict[str, list[tuple[float, float]]] = {name: [] for name in trainers}
    for _, (name, trainer) in itertools.product(range(1 + rounds), trainers.items()):
        begin, spent = time.perf_counter(), 0
        for batch in itertools.islice(rows[name], _STEPS):
            runs[name], _, cost = jax.block_until_ready(
                trainer.step(runs[name], batch, 0, 0, knobs)
            )
            spent += cost
        seconds = time.perf_counter() - begin
        times[name].append((seconds / _STEPS, seconds / spent))
    return {name: tuple(np.median(values[1:], axis=0)) for name, values in times.items()}


def _mean(row: Row) -> float:
    return float(np.mean([outcome.score for outcome in row[1]]))


def _cell(name: str, row: Row) -> str:
    spread = np.std([outcome.score for outcome in row[1]], ddof=1)
    return f"{_mean(row):.1f} ± {spread:.1f}" + (f" ({row[0].rate:g})" if "tuned" in name else "")


def _leads(rows: dict[str, Row]) -> dict[str, float]:
    pairs = [("adapt()", "Prodigy"), *((a, f"{b}, tuned") for a, b in BASES.items())]
    return {f"{a} on {b}": _mean(rows[a]) - _mean(rows[b]) for a, b in [*pairs, ("adgd()", "DoG")]}


def _curve(name: str, row: Row, seconds: float) -> Curve:
    accuracies = np.array([outcome.accuracies for outcome in row[1]])
    times = np.arange(1, CHECKS + 1) * seconds / CHECKS
    return Curve(name, times, accuracies.mean(0), accuracies.min(0), accuracies.max(0))


def _costs(bench: Bench, rows: dict[str, Row], quick: bool) -> tuple[Panel, dict[str, str]]:
    """Accuracy against time, and ratios of step times."""
    trainers = {
        rows[name][0].optimizer: bench.trainers[rows[name][0].optimizer] for name in _PLOTTED
    }
    trainers["cond"] = bench.task.trainer(OPTIMIZERS["adapt(Adam)"], static_refresh=False)
    times = step_times(trainers, 1 if quick else 5)
    curves = {
        name: _curve(name, rows[name], bench.budget * times[rows[name][0].optimizer][1])
        for name in _PLOTTED
    }
    ratios = {f"{a} / {b}": (a, b) for a, b in BASES.items()}
    ratios["the same, with lax.cond"] = "cond", "Adam"
    ratios |= {f"{a} / Adam": (a, "Adam") for a in ("Muon", "Prodigy", "adsgd()")}
    costs = {name: f"{times[a][0] / times[b][0]:.2f}" for name, (a, b) in ratios.items()}
    panel = Panel(
        bench.task.name, "seconds", "test accuracy (%)", [*curves.values()], "log", "linear"
    )
    return panel, costs


def _table(title: str, columns: dict[str, dict[str, Any]]) -> Table:
    names = next(iter(columns.values()))
    return Table(title, ["", *columns], [[n, *(c[n] for c in columns.values())] for n in names])


def run(directory: Path | None, quick: bool, journal: Journal) -> Result:
    found: dict[str, dict[str, dict[str, Row]]] = {schedule: {} for schedule in SCHEDULES}
    panels, costs = [], {}
    for task in tqdm(list(tasks(directory))):
        bench = Bench(task, journal, quick)
        for schedule, decays in SCHEDULES.items():
            found[schedule][task.name] = contest(bench, decays)
        panel, costs[task.name] = _costs(bench, found["no schedule"][task.name], quick)
        panels.append(panel)

    tables = []
    for schedule, by_task in found.items():
        cells = {t: {n: _cell(n, row) for n, row in rows.items()} for t, rows in by_task.items()}
        leads = {task: _leads(rows) for task, rows in by_task.items()}
        names = next(iter(leads.values()))
        leads["mean"] = {n: float(np.mean([lead[n] for lead in leads.values()])) for n in names}
        signed = {t: {n: f"{x:+.1f}" for n, x in lead.items()} for t, lead in leads.items()}
        tables += [
            _table(f"Test accuracy (%), {schedule}", cells),
            _table(f"Leads, {schedule}", signed),
        ]
    tables.append(_table("Ratios of the time of a step", costs))
    return Result({"seeds": SEEDS, "quick": quick}, panels, tables)
