"""``minimize_batch`` against each peer's best batched form, in float64.

A form is a solver under ``jax.lax.map`` with some ``batch_size``: none is a plain loop, and the
whole batch is ``vmap``. Every solver is tried in a few forms on a small batch. Up to two of
the fastest then get their ``batch_size`` searched again at each size.
"""

import functools
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from tqdm import tqdm

import optax_adgd as oa
from experiments.benchmarks import families, peers
from experiments.benchmarks.families import Family
from experiments.benchmarks.timing import compiled, geometric_mean, raced
from experiments.results import Result, Table

_TOLERANCE = 1e-6
_HEAT_SIZE, _HEAT_FORMS, _FINALISTS = 128, (1, 32), 2
_CLOSE = 2.0  # a finalist takes at most this many times as long as the winner of the heat
_FORMS = (1, 16, 64, 256)  # of a finalist, besides vmap
_MOST_SEARCHED = 4096  # a larger batch takes the best form of the size before


class Run(NamedTuple):
    seconds: float
    solved: int
    compile_seconds: float
    counts: list[float]  # for ours, the mean evaluations and Hessian products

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


def measure(family: Family, forms: dict[Any, Callable[..., Any]], own: Any) -> dict[Any, Run]:
    built = {key: compiled(form, family.shared, own) for key, form in forms.items()}
    times = raced({key: run for key, (run, _) in built.items()}, family.shared, own, seconds=0.2)
    gradients = jax.jit(jax.vmap(jax.grad(family.fun), (0, None, 0)))

    def solved(answers: jax.Array) -> int:
        slopes = gradients(answers, family.shared, own)
        if family.bounds is not None:
            slopes = answers - jnp.clip(answers - slopes, *family.bounds)
        return int(jnp.sum(jnp.linalg.norm(slopes, axis=1) <= 1.01 * _TOLERANCE))

    def run_of(key: Any) -> Run:
        answers, *counts = jax.tree.leaves(times[key][0])
        return Run(times[key][1], solved(answers), built[key][1], [float(n.mean()) for n in counts])

    return {key: run_of(key) for key in forms}


def ours(family: Family, atol: float | None = _TOLERANCE) -> Callable[..., Any]:
    box = None if family.bounds is None else oa.prox.box(*family.bounds)
    options: Any = {"in_axes": (None, (None, 0)), "max_steps": peers.MAX_STEPS, "prox": box}

    def form(*args: Any) -> tuple[Any, ...]:
        sol = oa.minimize_batch(family.fun, family.x0, args, atol=atol, **options)
        return sol.params, sol.steps + 1, sol.hessian_products

    return form


def _mapped(family: Family, solver: Callable[..., Any], batch_size: int) -> Callable[..., Any]:
    def form(shared: Any, own: jax.Array) -> jax.Array:
        one = lambda mine: solver(family.x0, (shared, mine), _TOLERANCE)[0]
        return jax.lax.map(one, own, batch_size=None if batch_size == 1 else batch_size)

    return form


def _rows(family: Family, quick: bool) -> list[list[Any]]:
    solvers = _solvers(family)
    mapped = lambda forms: {(name, k): _mapped(family, solvers[name], k) for name, k in forms}
    ranked = lambda runs, size: sorted(runs, key=lambda form: runs[form].rank(size))

    size, batch_sizes = (4, _HEAT_FORMS[:1]) if quick else (_HEAT_SIZE, _HEAT_FORMS)
    heat = measure(family, mapped(product(solvers, batch_sizes)), jnp.asarray(family.draw(size)))
    order, lbfgs = ranked(heat, size), heat.get(("optax.lbfgs", 1))
    best, rows = order[0], []
    contenders = (form[0] for form in order if heat[form].seconds <= _CLOSE * heat[best].seconds)
    finalists = list(dict.fromkeys(contenders))[:_FINALISTS]

    def vectorises(name: str) -> bool:
        """Where that clearly loses in the heat, a wide batch would take many minutes."""
        plain, wide = (heat.get((name, k)) for k in _HEAT_FORMS)
        return bool(plain and wide and wide.seconds < _CLOSE * plain.seconds)

    for size in [4] if quick else family.sizes:
        searched = sorted({min(k, size) for k in (*_FORMS, size)})
        forms = list(product(finalists, searched)) if size <= _MOST_SEARCHED else [best]
        forms = [form for form in forms if form[1] == 1 or form == best or vectorises(form[0])]
        own = {atol: ours(family, atol) for atol in (None, _TOLERANCE)}
        runs = measure(family, own | mapped(forms), jnp.asarray(family.draw(size)))
        forms_of_ours = mine, _ = [runs.pop(atol) for atol in own]
        best = ranked(runs, size)[0]
        peer, form = runs[best], f"{best[0]}, batch_size {best[1]}"
        speed_ups = [peer.seconds / run.seconds for run in forms_of_ours]
        compiles = [lbfgs and run.compile_seconds / lbfgs.compile_seconds for run in forms_of_ours]
        measured = [1e3 * mine.seconds, mine.solved, form, 1e3 * peer.seconds, peer.solved]
        counts = [" + ".join(f"{n:.3g}" for n in run.counts) for run in forms_of_ours]
        rows.append([family.name, size, *measured, *counts, *speed_ups, *compiles])
    jax.clear_caches()
    return rows


def run(directory: Path | None, quick: bool) -> Result:
    todo = list(families.families())[: 1 if quick else None]
    rows = [row for family in tqdm(todo) for row in _rows(family, quick)]
    columns = ["family", "problems", "our ms", "solved", "fastest peer", "its ms", "solved"]
    columns += ["evaluations + Hessian products", "the same with atol"]
    ratios = ["speed-up", "speed-up with atol", "compile / optax.lbfgs's", "compile with atol"]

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
