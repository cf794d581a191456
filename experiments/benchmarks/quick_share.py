"""The share of each benchmark's problems that the quick stage confirms by itself."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from tqdm import tqdm

import optax_adgd as oa
from experiments.benchmarks import (
    curves,
    first_cases,
    generated,
    likelihoods,
    no_minimum,
    nonconvex,
)
from experiments.benchmarks.generated_calls import convex_loss, prox_of
from experiments.data import nist
from experiments.results import Table
from optax_adgd._careful import leftovers

_DRAWS = 50


def _skip(*_: Any) -> Callable[..., oa.Solution]:
    """In place of the careful stage."""
    return lambda queue, attempts, stopped: attempts.solution


def share(solutions: Callable[[], Iterator[oa.Solution]], is_double: bool) -> str:
    with jax.enable_x64(is_double), mock.patch.object(leftovers, "on_the_host", _skip):
        confirmed = np.concatenate([np.ravel(sol.success) for sol in solutions()])
    return f"{confirmed.sum():,} of {len(confirmed):,}"


def _batch(loss: Any, drawn: list[Any], prox: Any = None) -> oa.Solution:
    x0, args = jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)
    return oa.minimize_batch(loss, x0, args, prox=prox)


def _curves(make: Callable[[curves.Family], Any]) -> Iterator[oa.Solution]:
    for curve in curves.ALL.values():
        data = curve.draw(256, 0, 0.1)[1]
        yield oa.minimize_batch(make(curve), np.array(curve.typical), (data,), in_axes=(None, 0))


def _nist(directory: Path | None, is_fit: bool) -> Iterator[oa.Solution]:
    for name in nist.MODELS:
        data = nist.read(name, directory)
        loss = oa.squares(lambda b, x, y, data=data: data.model(b, x) - y)
        plain = lambda *args, loss=loss: loss(*args) + 0
        drawn = [(start, (data.inputs, data.targets)) for start in data.starts]
        yield _batch(loss if is_fit else plain, drawn)


def _convex(rank: str) -> Iterator[oa.Solution]:
    for problem, start, dtype in generated.cases(0, False):
        is_smooth = problem.operator in ("free", *generated.BOUNDS)
        if is_smooth and problem.rank == rank and dtype == "float32":
            args = (
                np.int32(generated.LOSSES.index(problem.loss)),
                *generated.data(problem),
                problem.ridge,
            )
            yield oa.minimize(
                convex_loss, problem.start(start), args, prox=prox_of(problem.operator)
            )


def _nonconvex() -> Iterator[oa.Solution]:
    for name, family in nonconvex.FAMILIES.items():
        loss = oa.squares(family.function) if family.is_fit else family.loss
        prox = None if family.lower is None else oa.prox.box(family.lower)
        yield _batch(loss, nonconvex.problems(name, 0, _DRAWS), prox)


def _no_minimum() -> Iterator[oa.Solution]:
    for draw, *forms in no_minimum.FAMILIES.values():
        for loss in forms:
            rng = np.random.default_rng(0)
            yield _batch(loss, [draw(rng) for _ in range(_DRAWS)])


def _logistic(directory: Path | None) -> Iterator[oa.Solution]:
    calls = (build(directory) for name, build in first_cases.PLAIN.items() if "logistic" in name)
    return (oa.minimize(call.function, call.x0, call.args) for call in calls)


def table(directory: Path | None) -> Table:
    groups: dict[str, Callable[[], Iterator[oa.Solution]]] = {
        "curve fits from 10% off, squares": lambda: _curves(lambda c: oa.squares(c.residuals)),
        "the same as plain losses": lambda: _curves(lambda c: c.loss),
        "NIST, squares": functools.partial(_nist, directory, True),
        "NIST, plain losses": functools.partial(_nist, directory, False),
        "the paper's logistic problems": functools.partial(_logistic, directory),
        "likelihoods of unscaled data": lambda: (
            oa.minimize(*p[1:4]) for p in likelihoods.problems(directory, False)
        ),
        **{
            f"convex, free or in a box, {rank}": functools.partial(_convex, rank)
            for rank in generated.RANKS
        },
        "nonconvex": _nonconvex,
        "no minimum": _no_minimum,
    }

    rows = [[name, share(group, False), share(group, True)] for name, group in tqdm(groups.items())]
    return Table("Confirmed by the quick stage", ["problems", "float32", "float64"], rows)
