"""The solves of ``bench-ordinary``, by this checkout's package or by that of a git revision."""

import pickle
import warnings
from pathlib import Path

import numpy as np
from tqdm import tqdm

import optax_adgd as oa
from experiments import revisions
from experiments.benchmarks import ordinary_fits
from experiments.benchmarks.ordinary_fits import Answer, Case


def answer(case: Case) -> Answer:
    """An error that refuses the data counts as a failure."""
    loss = oa.squares(ordinary_fits.MODELS[case.model].residuals)
    start, args = case.start(), case.args()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            solution = oa.minimize(loss, start, args)
        except TypeError:
            return Answer(False, start, np.nan * start, False)
        errors = oa.uncertainty(loss, solution, args).errors
    warned = any(issubclass(warning.category, UserWarning) for warning in caught)
    numbers = np.array(solution.params, float), np.array(errors, float)
    return Answer(bool(solution.success), *numbers, warned)


def answers(cases: list[Case]) -> list[Answer]:
    return [answer(case) for case in tqdm(cases, "fits")]


if __name__ == "__main__":
    revisions.require_revision(oa.__file__)
    cases = pickle.loads(Path("inputs.pickle").read_bytes())
    Path("answers.pickle").write_bytes(pickle.dumps(answers(cases)))
