"""``adapt`` against tuned and tuning-free optimizers, at an equal count of gradients."""

import itertools
import time
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

from experiments.networks.contest import SEEDS, Row, cells, mean, row, table, tuned
from experiments.networks.optimizers import BASES, USUAL_RATES, Knobs
from experiments.networks.tasks import TASKS
from experiments.networks.trials import CHECKS, SCHEDULES, Bench, Journal, Trial, batches, climb
from experiments.results import Curve, Panel, Result

_GRAD_FN, _ONE_RATE = "adapt(), grad_fn", "Muon, one rate"
_TUNING_FREE = "adapt()", "adapt(Adam)", _GRAD_FN, "Prodigy"
_TIMED = "adapt()", "adapt(Adam)", "Prodigy", "Adam, tuned", "Muon, tuned"
_TURN = 20  # steps


def contest(benches: dict[str, Bench], decays: bool) -> dict[str, dict[str, Row]]:
    """By task and contender."""
    found = {
        task: {name: row(bench, name, decays) for name in _TUNING_FREE}
        | {f"{name}, tuned": tuned(bench, name, decays) for name in BASES.values()}
        for task, bench in tqdm(benches.items())
    }
    score = lambda rate: sum(
        b.run(Trial("Muon", SEEDS[0], decays, rate)).score for b in benches.values()
    )
    rate = climb(score, USUAL_RATES["Muon"])
    for task, bench in benches.items():
        found[task][_ONE_RATE] = row(bench, "Muon", decays, rate)
    return found


def _leads(rows: dict[str, Row]) -> dict[str, float]:
    score = {name: mean(found) for name, found in rows.items()}
    score["the better tuned one"] = max(score["Muon, tuned"], score["Adam, tuned"])
    pairs = [("adapt()", peer) for peer in ("Prodigy", "the better tuned one", _ONE_RATE)]
    pairs += [("adapt(Adam)", "Adam, tuned")]
    return {f"{ours} on {peer}": score[ours] - score[peer] for ours, peer in pairs}


def run_times(bench: Bench, trials: dict[str, Trial]) -> dict[str, float]:
    """The seconds of each whole run, its search included, with the runs taken in turns."""
    runs, rows, seconds = {}, {}, dict.fromkeys(trials, 0.0)
    for name, trial in trials.items():
        trainer, knobs = bench.trainers[trial.optimizer], Knobs(trial.rate)
        rows[name], runs[name] = batches(trainer, 0), trainer.init(0, knobs)
        jax.block_until_ready(trainer.step(trainer.init(0, knobs), next(rows[name]), 0, 0, knobs))
    for first, (name, trial) in itertools.product(range(0, bench.budget, _TURN), trials.items()):
        step, begin = bench.trainers[trial.optimizer].step, time.perf_counter()
        for count in range(first, min(first + _TURN, bench.budget)):
            stepped = step(runs[name], next(rows[name]), 0, count, Knobs(trial.rate))
            runs[name] = jax.block_until_ready(stepped[0])
        seconds[name] += time.perf_counter() - begin
    return seconds


def _curve(name: str, found: Row, seconds: float) -> Curve:
    accuracies = np.array([outcome.accuracies for outcome in found.outcomes])
    times = np.arange(1, CHECKS + 1) * seconds / CHECKS
    return Curve(name, times, accuracies.mean(0), accuracies.min(0), accuracies.max(0))


def _ratios(seconds: dict[str, float]) -> dict[str, str]:
    pairs = [(ours, f"{base}, tuned") for ours, base in BASES.items()]
    pairs += [("Muon, tuned", "Adam, tuned"), ("adapt()", "Prodigy")]
    label = lambda name: name.removesuffix(", tuned")
    return {f"{label(a)} / {label(b)}": f"{seconds[a] / seconds[b]:.2f}" for a, b in pairs}


def run(directory: Path | None, quick: bool, journal: Journal) -> Result:
    benches = {name: Bench(load(directory), journal, quick) for name, load in TASKS.items()}
    found = {schedule: contest(benches, decays) for schedule, decays in SCHEDULES.items()}

    tables = []
    for schedule, by_task in found.items():
        leads = {task: _leads(rows) for task, rows in by_task.items()}
        names = next(iter(leads.values()))
        leads["mean"] = {n: float(np.mean([lead[n] for lead in leads.values()])) for n in names}
        signed = {t: {n: f"{x:+.1f}" for n, x in lead.items()} for t, lead in leads.items()}
        tables += [
            table(f"Test accuracy (%), {schedule}", cells(by_task)),
            table(f"Leads, {schedule}", signed),
        ]

    panels, ratios = [], {}
    for task, rows in found["no schedule"].items():
        bench = benches[task]
        seconds = run_times(bench, {name: rows[name].trial for name in _TIMED})
        ratios[task] = _ratios(seconds)
        if bench.task.plotted:
            curves = [_curve(name, rows[name], seconds[name]) for name in _TIMED]
            panels.append(Panel(task, "seconds", "test accuracy (%)", curves, "log", "linear"))
    tables.append(table("Ratios of the time of a run", ratios))
    titles = {name: bench.task.name for name, bench in benches.items()}
    return Result({"seeds": SEEDS, "quick": quick, "tasks": titles}, panels, tables)
