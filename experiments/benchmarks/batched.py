"""Batches of problems of uneven difficulty, against each peer's ``vmap`` and ``lax.map``."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import optax_adgd as oa
from experiments.benchmarks import classic, peers
from experiments.benchmarks.peers import JAX_SOLVERS, OURS
from experiments.benchmarks.timing import geometric_mean, timed
from experiments.fullbatch.demo import breast_cancer
from experiments.problems import logistic_loss
from experiments.results import Table

_TOLERANCE = 1e-6
_FINALISTS = 3  # the forms fastest on the smallest batch, which go on to the larger ones


class Family(NamedTuple):
    name: str
    fun: Any  # of the parameters, the shared data and one problem's number
    x0: jax.Array
    shared: Any
    span: tuple[float, float]


def _valley(x: jax.Array, _: Any, steepness: jax.Array) -> jax.Array:
    return jnp.sum((1 - x[:-1]) ** 2) + steepness * (
        classic.rosenbrock(x) - jnp.sum((1 - x[:-1]) ** 2)
    )


def _families() -> Iterator[Family]:
    data = breast_cancer()
    signed = jnp.asarray(data.features.toarray() * data.labels[:, None])
    yield Family("logistic, 569 x 30", logistic_loss, jnp.zeros(30), signed, (1e-5, 1.0))
    yield Family("Rosenbrock, 10 variables", _valley, jnp.zeros(10), (), (0.01, 10.0))


def _forms(family: Family) -> dict[str, Any]:
    def one(solver: Any, shared: Any, number: jax.Array) -> Any:
        return solver(family.fun, family.x0, (shared, number), _TOLERANCE)[0]

    def mapped(solver: Any, shared: Any, numbers: jax.Array) -> Any:
        return jax.lax.map(functools.partial(one, solver, shared), numbers)

    def vmapped(solver: Any, shared: Any, numbers: jax.Array) -> Any:
        return jax.vmap(functools.partial(one, solver, shared))(numbers)

    def batch(shared: Any, numbers: jax.Array) -> Any:
        options: Any = {
            "in_axes": (None, (None, 0)),
            "atol": _TOLERANCE,
            "max_steps": peers.MAX_STEPS,
        }
        return oa.minimize_batch(family.fun, family.x0, (shared, numbers), **options).params

    oracle = jax.jit(jax.value_and_grad(family.fun))

    def loop(shared: Any, numbers: jax.Array) -> Any:
        return np.array(
            [peers.scipy_lbfgsb(oracle, family.x0, (shared, n), _TOLERANCE)[0] for n in numbers]
        )

    forms: dict[str, Any] = {OURS: jax.jit(batch), "SciPy L-BFGS-B, loop": loop}
    for name, solver in JAX_SOLVERS.items():
        if name != OURS:
            forms[f"{name}, lax.map"] = jax.jit(functools.partial(mapped, solver))
            forms[f"{name}, vmap"] = jax.jit(functools.partial(vmapped, solver))
    return forms


def _measure(family: Family, form: Any, numbers: jax.Array) -> tuple[float, int]:
    """Seconds, and how many answers pass the stopping test."""
    if hasattr(form, "lower"):
        form = form.lower(family.shared, numbers).compile()
    answers, seconds = timed(form, family.shared, numbers, seconds=0.5)
    grads = jax.vmap(jax.grad(family.fun), (0, None, 0))(answers, family.shared, numbers)
    return seconds, int((jnp.linalg.norm(grads, axis=1) <= 1.01 * _TOLERANCE).sum())


def run(quick: bool) -> Table:
    rows: list[list[Any]] = []
    with jax.enable_x64():
        for family in list(_families())[: 1 if quick else None]:
            forms = _forms(family)
            for size in tqdm([4] if quick else [64, 512, 4096], desc=family.name):
                numbers = jnp.asarray(
                    np.random.default_rng(0).permutation(np.geomspace(*family.span, size))
                )
                found = {name: _measure(family, form, numbers) for name, form in forms.items()}
                seconds, solved = found.pop(OURS)
                # A peer is not disqualified by the few problems that it fails.
                ranked = sorted(
                    found, key=lambda name: (found[name][1] < 0.9 * size, found[name][0])
                )
                best = found[ranked[0]]
                rows.append(
                    [
                        family.name,
                        size,
                        1e3 * seconds,
                        solved,
                        ranked[0],
                        1e3 * best[0],
                        best[1],
                        best[0] / seconds,
                    ]
                )
                forms = {name: forms[name] for name in [OURS, *ranked[:_FINALISTS]]}
    speed_up = geometric_mean(row[-1] for row in rows)
    title = f"Batches in float64: speed-up {speed_up:.2f} in geometric mean"
    return Table(
        title,
        ["family", "problems", "our ms", "solved", "fastest peer", "its ms", "solved", "speed-up"],
        rows,
    )
