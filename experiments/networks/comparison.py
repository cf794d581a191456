"""``adsgd()`` against other optimizers on small tasks, at an equal count of gradients."""

import itertools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from tqdm import tqdm

import optax_adgd as oa
from experiments.networks.tasks import tasks
from experiments.networks.training import Trainer
from experiments.results import Curve, Panel, Result, Table

_TUNED = "SGD with momentum, tuned"
_RATES = [0.003, 0.01, 0.03, 0.1, 0.3]
_OPTIMIZERS: dict[str, Callable[[Any], Any]] = {
    "adsgd()": lambda _: oa.adsgd(),
    "adsgd(refresh_every=1)": lambda _: oa.adsgd(refresh_every=1),
    "adsgd(preset='network')": lambda _: oa.adsgd(preset="network"),
    "Adam 1e-3": lambda _: optax.adam(1e-3),
    "Prodigy": lambda _: optax.contrib.prodigy(),
    "DoG": lambda _: optax.contrib.dog(init_step=("heuristic", 1e-4)),
    _TUNED: lambda rate: optax.sgd(rate, 0.9),
}
_CHECKS, _SCORED = 10, 3  # a score is the mean of the last three of ten test accuracies


def _batches(trainer: Trainer, seed: int) -> Iterator[np.ndarray]:
    for epoch in itertools.count():
        yield from trainer.batches(seed, epoch)


def accuracy_curve(trainer: Trainer, seed: int, budget: int, rate: float = 0.0) -> list[float]:
    """Test accuracy at ``_CHECKS`` evenly spaced counts of gradients, up to ``budget``."""
    run, batches, spent, curve = trainer.init(seed, rate), _batches(trainer, seed), 0, []
    for check in range(1, _CHECKS + 1):
        while spent < budget * check / _CHECKS:
            run, _, cost = trainer.step(run, next(batches), seed, spent, rate)
            spent += cost
        curve.append(trainer.accuracy(run))
    return curve


def _step_times(trainers: dict[str, Trainer], rounds: int) -> dict[str, float]:
    """Median seconds a step, over interleaved rounds that each hold two refreshes."""
    runs = {name: trainer.init(0, 0.01) for name, trainer in trainers.items()}
    times: dict[str, list[float]] = {name: [] for name in trainers}
    for _ in range(1 + rounds):
        for name, trainer in trainers.items():
            begin = time.perf_counter()
            for rows in itertools.islice(_batches(trainer, 0), 40):
                runs[name] = jax.block_until_ready(trainer.step(runs[name], rows, 0, 0, 0.01)[0])
            times[name].append((time.perf_counter() - begin) / 40)
    return {name: float(np.median(values[1:])) for name, values in times.items()}


def run(directory: Path | None, quick: bool) -> Result:
    seeds, panels, scores, costs = [11, 12, 13], [], {}, {}
    for task in tasks(directory):
        trainers = {name: task.trainer(make) for name, make in _OPTIMIZERS.items()}
        budget = 40 if quick else task.epochs * trainers[_TUNED].steps_per_epoch
        checks = np.arange(1, _CHECKS + 1) * budget / _CHECKS
        panel, column = Panel(task.name, "gradients", "test accuracy (%)", [], yscale="linear"), []
        for name, trainer in tqdm(trainers.items(), desc=task.name):
            # Tuning on the first seed's test accuracy favours the baseline.
            tried = {
                r: accuracy_curve(trainer, seeds[0], budget, r)
                for r in (_RATES if name == _TUNED else [0.0])
            }
            rate = max(tried, key=lambda r: np.mean(tried[r][-_SCORED:]))
            curves = np.array(
                [tried[rate], *(accuracy_curve(trainer, s, budget, rate) for s in seeds[1:])]
            )
            panel.curves.append(Curve(name, checks, curves.mean(0), curves.min(0), curves.max(0)))
            score = curves[:, -_SCORED:].mean(1)
            column.append(
                f"{score.mean():.1f} ± {score.std(ddof=1):.1f}" + (f" ({rate})" if rate else "")
            )
        timed = {name: trainers[name] for name in ("adsgd()", "Adam 1e-3", _TUNED)}
        timed["adsgd(), with lax.cond"] = task.trainer(_OPTIMIZERS["adsgd()"], static_refresh=False)
        times = _step_times(timed | {"SGD": task.trainer(optax.sgd)}, 1 if quick else 3)
        panels.append(panel)
        scores[task.name], costs[task.name] = column, [times[name] / times["SGD"] for name in timed]

    def table(title: str, names: Any, columns: dict[str, Any]) -> Table:
        rows = [list(row) for row in zip(names, *columns.values(), strict=True)]
        return Table(title, ["optimizer", *columns], rows)

    tables = [
        table("Test accuracy (%), mean ± standard deviation over seeds", _OPTIMIZERS, scores),
        table("Time of a step over plain SGD's", timed, costs),
    ]
    return Result(
        {"seeds": seeds, "quick": quick, "batch_size": 128, "rates": _RATES}, panels, tables
    )
