"""``minimize_batch`` against each peer's best batched form, in float64.

A form is a solver under ``jax.lax.map`` with some ``batch_size``: none is a plain loop, and the
whole batch is ``vmap``. Every solver is tried in a few forms on a small batch. The two fastest
solvers then get their ``batch_size`` searched again at each size.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from tqdm import tqdm

import optax_adgd as oa
from experiments.benchmarks import families, peers
from experiments.benchmarks.families import Family
from experiments.benchmarks.timing import compiled, geometric_mean, timed
from experiments.results import Result, Table

_TOLERANCE = 1e-6
_HEAT_SIZE, _HEAT_FORMS, _FINALISTS = 256, (1, 32), 2
_FORMS = (1, 16, 64, 256)  # of a finalist; it goes on to vmap if the last is the best
_MOST_SEARCHED = 4096  # a larger batch takes the best form of the size before


class Run(NamedTuple):
    seconds: float
    solved: int
    compile_seconds: float

    def rank(self, size: int) -> tuple[bool, float]:
        """A solver is not disqualified by the few problems that it fails."""
        return self.solved < 0.9 * size, self.seconds


def _solvers(family: Family) -> dict[str, Callable[..., peers.Answer]]:
    """Each peer that can take the family, as a function of ``args``."""
    if family.bounds is not None:  # no other JAX peer takes bounds
        bounded = functools.partial(peers.jaxopt_lbfgs, bounds=family.bounds)
        found = {f"JAXopt LBFGSB, {n} pairs": functools.partial(bounded, pairs=n) for n in (10, 16)}
        return {name: functools.partial(s, family.fun) for name, s in found.items()}
    solvers = {name: functools.partial(s, family.fun) for name, s in peers.JAX_PEERS.items()}
    for normal, name in enumerate(["QR", "Cholesky"] if family.residuals else []):
        solver = peers.levenberg_marquardt(bool(normal))
        solvers[f"Optimistix LM, {name}"] = functools.partial(solver, family.residuals)
    return dict(solvers)


def measure(family: Family, form: Callable[..., jax.Array], own: jax.Array) -> Run:
    executable, compile_seconds = compiled(form, family.shared, own)
    answers, seconds = timed(executable, family.shared, own, seconds=0.3)
    slopes = jax.jit(jax.vmap(jax.grad(family.fun), (0, None, 0)))(answers, family.shared, own)
    if family.bounds is not None:
        slopes = answers - jnp.clip(answers - slopes, *family.bounds)
    solved = jnp.linalg.norm(slopes, axis=1) <= 1.01 * _TOLERANCE
    return Run(seconds, int(solved.sum()), compile_seconds)


def ours(family: Family, atol: float | None = _TOLERANCE) -> Callable[..., jax.Array]:
    box = None if family.bounds is None else oa.prox.box(*family.bounds)
    options: Any = {"in_axes": (None, (None, 0)), "max_steps": peers.MAX_STEPS, "prox": box}
    return lambda *args: oa.minimize_batch(family.fun, family.x0, args, atol=atol, **options).params


def _mapped(family: Family, solver: Callable[..., Any], batch_size: int) -> Callable[..., Any]:
    def form(shared: Any, own: jax.Array) -> jax.Array:
        one = lambda mine: solver(family.x0, (shared, mine), _TOLERANCE)[0]
        return jax.lax.map(one, own, batch_size=None if batch_size == 1 else batch_size)

    return form


def _rows(family: Family, quick: bool) -> list[list[Any]]:
    solvers = _solvers(family)

    def race(forms: list[tuple[str, int]], own: jax.Array) -> list[tuple[Run, str, int]]:
        runs = [(measure(family, _mapped(family, solvers[n], k), own), n, k) for n, k in forms]
        return sorted(runs, key=lambda entry: entry[0].rank(len(own)))

    heat_forms = [(name, k) for name in solvers for k in _HEAT_FORMS[: 1 if quick else None]]
    heat = race(heat_forms, jnp.asarray(family.draw(4 if quick else _HEAT_SIZE)))
    finalists = list(dict.fromkeys(name for _, name, _ in heat))[:_FINALISTS]
    lbfgs = {(name, k): run.compile_seconds for run, name, k in heat}.get(("optax.lbfgs", 1))
    rows, best = [], heat[0]
    for size in [4] if quick else family.sizes:
        own = jnp.asarray(family.draw(size))
        forms = [(name, k) for name in finalists for k in _FORMS if k <= size]
        best = race(forms if size <= _MOST_SEARCHED else [best[1:]], own)[0]
        if best[2] == _FORMS[-1] < size <= _MOST_SEARCHED:
            best = min(best, race([(best[1], size)], own)[0], key=lambda e: e[0].rank(size))
        peer, (mine, checked) = (
            best[0],
            (measure(family, ours(family, a), own) for a in (_TOLERANCE, None)),
        )
        form, forms_of_ours = f"{best[1]}, batch_size {best[2]}", (mine, checked)
        speed_ups = [peer.seconds / run.seconds for run in forms_of_ours]
        compiles = [run.compile_seconds / lbfgs if lbfgs else None for run in forms_of_ours]
        measured = [1e3 * mine.seconds, mine.solved, form, 1e3 * peer.seconds, peer.solved]
        rows.append([family.name, size, *measured, *speed_ups, *compiles])
    jax.clear_caches()
    return rows


def run(directory: Path | None, quick: bool) -> Result:
    todo = list(families.families())[: 1 if quick else None]
    rows = [row for family in tqdm(todo) for row in _rows(family, quick)]
    columns = ["family", "problems", "our ms", "solved", "fastest peer", "its ms", "solved"]
    ratios = ["speed-up", "with default tolerances", "compile / optax.lbfgs's", "with default"]

    def means(title: str, chosen: list[list[Any]]) -> list[Any]:
        found = ([row[len(columns) + k] for row in chosen] for k in range(len(ratios)))
        return [title, *(geometric_mean(filter(None, values)) for values in found)]

    free = [row for row in rows if "bounded" not in row[0]]
    summary = [means("all", rows), means("without bounds", free)]
    tables = [
        Table("Geometric means", ["batches", *ratios], summary),
        Table("Batches", columns + ratios, rows),
    ]
    return Result({"atol": _TOLERANCE, "dtype": "float64", "quick": quick}, [], tables)
