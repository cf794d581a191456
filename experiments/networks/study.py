"""What ``adapt``'s rule is worth: against the tuned rate, and against one fixed rate."""

from pathlib import Path

import numpy as np
from tqdm import tqdm

from experiments.networks.optimizers import BASES, USUAL_RATES
from experiments.networks.tasks import TASKS, Task
from experiments.networks.trials import Bench, Journal, Trial
from experiments.results import Curve, Panel, Result, Table

FACTORS = {"batch": (1 / 4, 1, 4), "width": (1 / 4, 1, 2), "initial scale": (0.1, 1, 10)}
_SEED = 11
_LABELS = "the rule", "tuned for each", "best single rate"


def benches(task: Task, journal: Journal, quick: bool) -> dict[tuple[str, float], Bench]:
    plain = Bench(task, journal, quick)
    return {
        (what, factor): plain if factor == 1 else Bench(task.varied(what, factor), journal, quick)
        for what, factors in FACTORS.items()
        for factor in factors
    }


def compare(
    variants: list[Bench], adapted: str
) -> tuple[dict[Bench, list[float]], list[float], float]:
    """Each variant's accuracies in the order of ``_LABELS``, the tuned rates and the single one."""
    base = Trial(BASES[adapted], _SEED, True, USUAL_RATES[BASES[adapted]])
    score = lambda bench, rate: bench.run(base._replace(rate=rate)).score
    tuned = [bench.best_rate(base) for bench in variants]
    single = max(sorted(set(tuned)), key=lambda rate: sum(score(b, rate) for b in variants))
    ours = Trial(adapted, _SEED, True)
    scores = {
        bench: [bench.run(ours).score, score(bench, rate), score(bench, single)]
        for bench, rate in zip(variants, tuned, strict=True)
    }
    return scores, tuned, single


def run(directory: Path | None, quick: bool, journal: Journal) -> Result:
    table, text = TASKS["covtype"](directory), TASKS["transformer"](directory)
    panels, rows = [], []
    for task, adapted in tqdm([(table, "adapt(Adam)"), (table, "adapt()"), (text, "adapt()")]):
        varied, title = benches(task, journal, quick), f"{BASES[adapted]}: {task.name}"
        scores, tuned, single = compare(list(dict.fromkeys(varied.values())), adapted)
        for what, factors in FACTORS.items():
            columns = np.transpose([scores[varied[what, factor]] for factor in factors])
            curves = [Curve(label, factors, y) for label, y in zip(_LABELS, columns, strict=True)]
            panels.append(Panel(title, f"{what} ×", "test accuracy (%)", curves, "log", "linear"))
        rule, best, fixed = np.transpose(list(scores.values()))
        gaps = [f"{of(x - best):+.1f}" for x in (rule, fixed) for of in (np.mean, np.min)]
        rows.append(
            [title, f"{min(tuned):g} to {max(tuned):g}", *gaps[:2], f"{single:g}", *gaps[2:]]
        )
    names = ["", "tuned rates", "the rule, mean", "worst", "best single rate", "its mean", "worst"]
    summary = Table("Accuracy less that of the rate tuned for each variant", names, rows)
    return Result({"seed": _SEED, "quick": quick, "schedule": "cosine decay"}, panels, [summary])
