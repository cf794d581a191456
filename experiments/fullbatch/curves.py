"""Running a method for a budget of oracle calls, and tuning a constant stepsize."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import tqdm

from experiments.errors import InputError
from experiments.fullbatch.baselines import oracle_calls
from experiments.problems import Problem
from experiments.results import Curve

_CHUNK = 50
_FLOOR = 1e-13  # of the gap, relative to the first; rounding starts near here
_MOST_POINTS = 400
_GRID = 6


class Trace(NamedTuple):
    calls: np.ndarray
    gaps: np.ndarray
    stepsizes: np.ndarray

    @property
    def diverged(self) -> bool:
        return not self.gaps[-1] <= self.gaps[0]

    def calls_to(self, reduction: float) -> int | None:
        reached = np.flatnonzero(self.gaps <= reduction * self.gaps[0])
        return int(self.calls[reached[0]]) if len(reached) else None

    def curve(self, label: str, values: np.ndarray) -> Curve:
        keep = np.unique(np.linspace(0, len(values) - 1, _MOST_POINTS).astype(int))
        return Curve(label, self.calls[keep], values[keep], diverged=self.diverged)


def _steps(problem: Problem, method: Any, carry: Any, args: Any, count: int) -> Any:
    def step(carry: Any, _: None) -> Any:
        x, state = carry
        fun = lambda x: problem.fun(x, *args)
        value, grads = jax.value_and_grad(fun)(x)
        updates, state = optax.with_extra_args_support(method).update(
            grads, state, x, value=value, grad=grads, value_fn=fun
        )
        return (x + updates, state), (
            oracle_calls(state),
            value,
            optax.tree.get(state, "stepsize", 0.0),
        )

    return jax.lax.scan(step, carry, length=count)


def trace(problem: Problem, optimum: float, method: Any, budget: int, label: str) -> Trace:
    """Runs until the budget is spent, the gap reaches rounding level, or it is not finite."""
    advance = jax.jit(lambda carry, args: _steps(problem, method, carry, args, _CHUNK))
    carry = jax.tree.map(
        lambda x: jnp.asarray(x, jnp.result_type(x)), (problem.x0, method.init(problem.x0))
    )
    chunks = []
    with tqdm(total=budget, desc=f"{problem.name}: {label}", leave=False, disable=None) as bar:
        while True:
            carry, chunk = advance(carry, problem.args)
            chunks.append(jax.device_get(chunk))
            costs, values, stepsizes = map(np.concatenate, zip(*chunks, strict=True))
            calls, gaps = np.cumsum(costs) - costs, values - optimum
            floor = _FLOOR * max(gaps[0], abs(optimum))
            ends = np.flatnonzero((calls >= budget) | ~np.isfinite(gaps) | (gaps <= floor))
            if len(ends):
                return Trace(
                    *(x[: ends[0] + 1] for x in (calls, np.maximum(gaps, floor), stepsizes))
                )
            bar.update(int(chunks[-1][0].sum()))


def tune(problem: Problem, method: Callable[[Any], Any], guess: float, steps: int) -> float:
    """The largest stepsize ``guess * 2**k`` that converges while twice it does not.

    To converge is to stay finite, and to end lower than anywhere in the first quarter of
    the run or else to have settled there.
    """

    def converges(stepsize: jax.Array, args: Any) -> jax.Array:
        optimizer = method(stepsize)
        values = _steps(problem, optimizer, (problem.x0, optimizer.init(problem.x0)), args, steps)[
            1
        ][1]
        early, late = values[: steps // 4].min(), values[-4:].max()
        return (late < values[0]) & (late <= early + 1e-9 * (values[0] - early))

    sweep = jax.jit(jax.vmap(converges, (0, None)))
    grid = guess * 2.0 ** (np.arange(_GRID) - _GRID // 2)
    for _ in range(20):
        passed = np.asarray(sweep(grid, problem.args))
        if passed[0] and not passed.all():
            return float(grid[np.argmin(passed) - 1])
        grid *= 2.0 ** ((_GRID - 1) * (1 if passed[0] else -1))
    raise InputError(f"No constant stepsize converges on {problem.name}. Check the data.")
