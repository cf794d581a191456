"""``adapt`` against fixed rates on the loops of ``loops.py``."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from tqdm import tqdm

import optax_adgd as oa
from experiments.networks import loops
from experiments.networks.contest import SEEDS
from experiments.networks.trials import climb
from experiments.results import Result, Table
from optax_adgd._methods.direction import muon


class Task(NamedTuple):
    loop: Callable[[Any, jax.Array, int], loops.Outcome]
    steps: int
    sign: int  # -1 if a lower score is better
    decays: bool = False
    seeds: Sequence[int] = SEEDS


TASKS = {
    "GAN: modes found": Task(loops.ring_gan, 4000, 1, seeds=range(15)),  # a game is chaotic
    "cart-pole: mean episode": Task(loops.cart_pole, 150, 1),
    "shift at step 1,000: steps to recover": Task(loops.shifting_regression, 1000, -1),
    "shift at step 100,000: steps to recover": Task(loops.shifting_regression, 100_000, -1),
    "physics-informed: loss": Task(loops.physics_informed, 3000, -1),
    "physics-informed, with decay: loss": Task(loops.physics_informed, 3000, -1, decays=True),
}
_BASES = {"adapt()": None, "adapt(Adam, b1=0.5)": optax.adam(1.0, b1=0.5)}


def _runs(task: Task, make: Callable[[Any], Any]) -> Callable[[float], list[loops.Outcome]]:
    """Each seed's outcome, as a function of the rate."""
    compiled = jax.jit(lambda seed, rate: task.loop(make(rate), jax.random.key(seed), task.steps))
    return functools.cache(lambda rate: [compiled(seed, rate) for seed in task.seeds])


def _median(task: Task, found: list[loops.Outcome]) -> float:
    scores = np.array([score for score, _ in found], float)
    return float(np.median(np.where(np.isnan(scores), -task.sign * np.inf, scores)))


def _ours(task: Task, base: Any) -> str:
    multiplier = optax.cosine_decay_schedule(1.0, task.steps) if task.decays else 1.0
    found = _runs(task, lambda _: oa.adapt(base, multiplier=multiplier))(0.0)
    reported = sum(oa.diagnose(state) is not None for _, state in found)
    return f"{_median(task, found):.3g}" + (f" [{reported}]" if reported else "")


def _fixed(task: Task, optimizer: Callable[[Any], Any]) -> tuple[str, str]:
    """At a rate of 0.01, and at the best rate."""
    decayed = lambda rate: optax.cosine_decay_schedule(rate, task.steps)
    at = _runs(task, lambda rate: optimizer(decayed(rate) if task.decays else rate))
    best = climb(lambda rate: task.sign * _median(task, at(rate)), 0.003)
    return f"{_median(task, at(0.01)):.3g}", f"{_median(task, at(best)):.3g} ({best:g})"


def run(quick: bool) -> Result:
    rows = []
    for name, task in tqdm(TASKS.items()):
        task = task._replace(steps=40) if quick else task
        ours = [_ours(task, base) for base in _BASES.values()]
        rows.append([name, *ours, *_fixed(task, optax.adam), _fixed(task, muon)[1]])
    title = "Medians over seeds, with (the tuned rate) and [the runs that diagnose reports]"
    columns = ["", *_BASES, "Adam, 0.01", "Adam, tuned", "Muon, tuned"]
    seeds = {name: list(task.seeds) for name, task in TASKS.items()}
    return Result({"seeds": seeds, "quick": quick}, [], [Table(title, columns, rows)])
