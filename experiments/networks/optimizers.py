"""The optimizers that the network benchmarks compare."""

from collections.abc import Callable
from typing import Any, NamedTuple

import optax

import optax_adgd as oa
from optax_adgd._methods.direction import muon


class Knobs(NamedTuple):
    """Traced, so that one compiled step serves every rate and schedule."""

    rate: Any = 0.0
    decay: Any = None  # the schedule's value at this step, if there is a schedule
    options: Any = None  # for ``adapt``

    @property
    def multiplier(self) -> Any:
        return 1.0 if self.decay is None else self.decay

    @property
    def schedule(self) -> Any:
        """As a user of ``adapt`` passes it, which treats a schedule and a number differently."""
        return 1.0 if self.decay is None else lambda _: self.decay


def _adapt(base: Any) -> Callable[[Knobs], Any]:
    return lambda k: oa.adapt(base, multiplier=k.schedule, **(k.options or {}))


def _schedule_free(knobs: Knobs) -> Any:
    return optax.contrib.schedule_free_adamw(0.0025 * knobs.multiplier)  # Optax's default rate


OPTIMIZERS: dict[str, Callable[[Knobs], Any]] = {
    "adapt()": _adapt(None),
    "adapt(Adam)": _adapt(optax.adam(1.0)),
    "adapt(), grad_fn": _adapt(None),
    "adsgd()": lambda k: oa.adsgd(multiplier=k.multiplier),
    "adgd()": lambda k: optax.chain(oa.adgd(), optax.scale(k.multiplier)),
    "Prodigy": lambda k: optax.contrib.prodigy(k.multiplier),
    "DoG": lambda k: optax.contrib.dog(k.multiplier, init_step=("heuristic", 1e-4)),
    "Mechanic": lambda k: optax.contrib.mechanize(optax.adam(k.multiplier)),
    "schedule-free AdamW": _schedule_free,
    "SGD": lambda k: optax.sgd(k.rate * k.multiplier, 0.9),
    "Adam": lambda k: optax.adam(k.rate * k.multiplier),
    "Muon": lambda k: muon(k.rate * k.multiplier),
}
WITH_GRAD_FN = "adapt(), grad_fn", "adsgd()"
BASES = {"adapt()": "Muon", "adapt(Adam)": "Adam"}
USUAL_RATES = {"SGD": 0.1, "Adam": 0.003, "Muon": 0.01}  # where the search for a rate begins
