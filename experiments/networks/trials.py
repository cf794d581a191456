"""Single training runs at a fixed count of gradients, and the search for a learning rate."""

import itertools
import json
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.networks.optimizers import OPTIMIZERS, WITH_GRAD_FN, Knobs
from experiments.networks.tasks import Task
from experiments.networks.training import Trainer

CHECKS, SCORED = 10, 3  # a score is the mean of the last three of ten test accuracies
SCHEDULES = {"no schedule": False, "cosine decay": True}
RATES = [float(f"{digit}e{power}") for power in range(-6, 2) for digit in (1, 3)]


class Trial(NamedTuple):
    optimizer: str
    seed: int
    decays: bool
    rate: float = 0.0
    options: dict[str, float] | None = None


class Outcome(NamedTuple):
    accuracies: list[float]
    stepsize: float | None  # the last that the optimizer chose, if it is ours

    @property
    def score(self) -> float:
        return float(np.mean(self.accuracies[-SCORED:]))


def batches(trainer: Trainer, seed: int) -> Iterator[np.ndarray]:
    for epoch in itertools.count():
        yield from trainer.batches(seed, epoch)


def train(trainer: Trainer, trial: Trial, budget: int, tests: int = CHECKS) -> Outcome:
    """Test accuracy at the last ``tests`` of ``CHECKS`` evenly spaced counts of gradients."""
    knobs = Knobs(trial.rate, None, trial.options)
    run, rows, spent = trainer.init(trial.seed, knobs), batches(trainer, trial.seed), 0
    accuracies = []
    for check in range(1, CHECKS + 1):
        while spent < budget * check / CHECKS:
            if trial.decays:
                knobs = knobs._replace(decay=(1 + math.cos(math.pi * spent / budget)) / 2)
            run, _, cost = trainer.step(run, next(rows), trial.seed, spent, knobs)
            spent += cost
        if check > CHECKS - tests:
            accuracies.append(trainer.accuracy(run))
    stepsize = getattr(run.optimizer, "stepsize", None)
    return Outcome(accuracies, None if stepsize is None else float(stepsize))


class Journal:
    """Finished trials, a line each, so that an interrupted command goes on where it stopped."""

    def __init__(self, path: Path) -> None:
        self.path, self.outcomes = path, dict[str, Outcome]()
        for line in path.read_text().splitlines() if path.exists() else []:
            try:
                key, outcome = json.loads(line)
            except ValueError:  # blank, or cut off by the interruption
                continue
            self.outcomes[key] = Outcome(*outcome)

    def recall(self, key: str, compute: Callable[[], Outcome]) -> Outcome:
        if key not in self.outcomes:
            self.outcomes[key] = compute()
            with self.path.open("a") as file:
                file.write("\n" + json.dumps([key, self.outcomes[key]]))
        return self.outcomes[key]


class Bench:
    """Runs trials on one task, and compiles each optimizer once."""

    def __init__(self, task: Task, journal: Journal, quick: bool = False) -> None:
        self.task, self.journal = task, journal
        steps_per_epoch = len(task.data.train[1]) // task.batch_size
        self.budget = 40 if quick else int(task.epochs * steps_per_epoch)
        self.trainers = {
            name: task.trainer(make, passes_grad_fn=name in WITH_GRAD_FN)
            for name, make in OPTIMIZERS.items()
        }

    def run(self, trial: Trial) -> Outcome:
        key = json.dumps([self.task.name, self.budget, *trial])
        trainer, tests = self.trainers[trial.optimizer], CHECKS if self.task.plotted else 1
        return self.journal.recall(key, lambda: train(trainer, trial, self.budget, tests))

    def best_rate(self, trial: Trial) -> float:
        return climb(lambda rate: self.run(trial._replace(rate=rate)).score, trial.rate)


def climb(score: Callable[[float], float], start: float) -> float:
    """A rate of ``RATES`` that neither neighbour beats, so never one at the edge of those tried."""
    at = RATES.index(start)
    while 0 < at < len(RATES) - 1:
        best = max((at, at - 1, at + 1), key=lambda index: score(RATES[index]))
        if best == at:
            return RATES[at]
        at = best
    raise RuntimeError(f"Accuracy still rises at a learning rate of {RATES[at]}. Widen RATES.")
