"""``adsgd``, ``adgd``'s fallback and more peers, on the tasks that train from scratch."""

from pathlib import Path

from tqdm import tqdm

from experiments.networks.contest import SEEDS, Row, cells, row, table, tuned
from experiments.networks.tasks import TASKS
from experiments.networks.trials import SCHEDULES, Bench, Journal
from experiments.results import Result

_TASKS = "CIFAR MLP", "ResNet-8", "covtype", "MovieLens", "transformer"
_TUNING_FREE = "adsgd()", "adgd()", "DoG", "Mechanic", "schedule-free AdamW"


def _contest(bench: Bench, decays: bool) -> dict[str, Row]:
    rows = {name: row(bench, name, decays) for name in _TUNING_FREE}
    rows["Adam, at its default"] = row(bench, "Adam", decays, 1e-3)
    return rows | {"SGD, tuned": tuned(bench, "SGD", decays)}


def run(directory: Path | None, quick: bool, journal: Journal) -> Result:
    benches = {name: Bench(TASKS[name](directory), journal, quick) for name in _TASKS}
    tables = [
        table(
            f"Test accuracy (%), {schedule}",
            cells({task: _contest(bench, decays) for task, bench in tqdm(benches.items())}),
        )
        for schedule, decays in SCHEDULES.items()
    ]
    return Result({"seeds": SEEDS, "quick": quick}, [], tables)
