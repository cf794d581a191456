"""What each workaround for XLA in ``optax_adgd._numerics`` is worth: the cost without it."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from tqdm import tqdm

import optax_adgd as oa
from experiments.benchmarks import batched, classic, families
from experiments.benchmarks.timing import compiled, raced
from experiments.results import Result, Table
from optax_adgd._numerics import branches, flat, norms, scalars

Workload = tuple[Callable[..., Any], tuple[Any, ...]]  # its function also counts the evaluations


def _solve(fun: Any, x0: jax.Array, **options: Any) -> Workload:
    def solve(x0: jax.Array) -> tuple[Any, Any]:
        sol = oa.minimize(fun, x0, **options)
        return sol.params, sol.steps + 1

    return solve, (x0,)


def _rosenbrock(size: int, **options: Any) -> Workload:
    return _solve(classic.rosenbrock, jnp.array([-1.2, 1] * (size // 2)), atol=1e-6, **options)


def _bowl(size: int, **options: Any) -> Workload:
    loss = lambda x: jnp.sum(jnp.arange(1, size + 1) * (x - 1) ** 2)
    return _solve(loss, jnp.zeros(size, jnp.float32), max_steps=40, **options)


def _rosenbrocks(**options: Any) -> Workload:
    def solve(starts: jax.Array) -> tuple[Any, Any]:
        sol = oa.minimize_batch(classic.rosenbrock, starts, atol=1e-6, max_steps=200, **options)
        return sol.params, sol.steps.sum()

    return solve, (jax.random.normal(jax.random.key(0), (256, 10)),)


def _fits() -> Workload:
    family = families.curve_fits("peak", ())
    return lambda own: (batched.ours(family)((), own), 1), (jnp.asarray(family.draw(1024)),)


_WORKLOADS: dict[str, Callable[[], Workload]] = {
    "10 parameters": lambda: _rosenbrock(10),
    "10 parameters, adgd": lambda: _rosenbrock(10, method=oa.adgd()),
    "1,024 fits": _fits,
    "256 solves, adgd": lambda: _rosenbrocks(method=oa.adgd()),
    "1e6 parameters": lambda: _bowl(10**6, atol=0.0),
    "20,000 parameters, adgd": lambda: _bowl(20_000, method=oa.adgd()),
}
_same = lambda tree, *_: tree
_FEW, _PLAIN, _BATCH, _BATCH_PLAIN, _MANY, _CHECKED = _WORKLOADS
# Each workaround, the plain code that would replace it, and where that shows.
_PLAIN_FORMS: list[tuple[Any, Any, list[str]]] = [
    (scalars.together, _same, [_FEW, _BATCH]),
    (scalars.in_lanes, contextlib.nullcontext, [_BATCH]),
    (scalars.packing, lambda _: (_same, _same), [_FEW, _BATCH]),
    (norms.sum_each, lambda xs, _=0: jnp.stack([x.sum() for x in xs]), [_FEW, _BATCH, _MANY]),
    (norms.is_small, lambda _: False, [_PLAIN, _BATCH_PLAIN]),
    (flat.product, jnp.matmul, [_FEW, _BATCH]),
    (branches.when, lambda c, update, state: jax.lax.cond(c, update, _same, state), [_CHECKED]),
]


@contextlib.contextmanager
def replaced(function: Any, plain: Any) -> Iterator[None]:
    """In every module of the package that has imported it."""
    attribute = function.__name__
    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("optax_adgd") and vars(module).get(attribute) is function:
                stack.enter_context(mock.patch.object(module, attribute, plain))
        yield


def _build(workload: str) -> tuple[Callable[[], Any], float]:
    jax.clear_caches()  # or an inner jit would keep its trace of the other form
    function, args = _WORKLOADS[workload]()
    executable, seconds = compiled(function, *args)
    return functools.partial(executable, *args), seconds


def run(_: Path | None, quick: bool) -> Result:
    _build(_FEW)  # the first compilation also starts XLA
    rows, as_it_is = [], functools.cache(_build)
    for function, plain, workloads in tqdm(_PLAIN_FORMS[:1] if quick else _PLAIN_FORMS):
        for workload in workloads:
            ours = as_it_is(workload)
            with replaced(function, plain):
                without = _build(workload)
            times = raced({"ours": ours[0], "without": without[0]}, seconds=1.0)
            each = {name: seconds / int(result[1]) for name, (result, seconds) in times.items()}
            ratios = each["without"] / each["ours"], without[1] / ours[1]
            rows.append([function.__name__, workload, *ratios])
    columns = ["workaround", "workload", "time an evaluation", "compile time"]
    return Result({"quick": quick}, [], [Table("Without it, over with it", columns, rows)])
