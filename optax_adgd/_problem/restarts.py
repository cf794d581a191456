"""What a solve takes over from the solution that it was given as its start."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_adgd._methods.adprox import AdProxState
from optax_adgd._methods.quasi_newton import AdQNState
from optax_adgd._numerics import trees
from optax_adgd._numerics.arrays import Array, namespace
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import rows
from optax_adgd._problem.problem import Problem

_SAME_ULPS = 100  # two programs may round one loss differently


def origin(problem: Problem, params: Tree) -> Tree:
    """The point whose magnitudes give the units. All zeros stand for the caller's own units."""
    start, options = problem.start, problem.quasi_newton()
    if options is not None and options.init_stepsize is not None:
        return trees.zeros(params)  # in which that stepsize is given
    if start.origin is not None:
        return trees.cast_like(start.origin, params)
    if start.restart is not None:
        return trees.zeros(params)  # in which release 0.1 kept its model
    return jax.tree.map(informative, start.params, params)


def informative(given: Array, feasible: Array) -> Array:
    """A zero that a bound has moved to 1e-12, say, still says nothing. Nor does a bound of 0."""
    chosen = namespace(feasible).where((given == 0) | (feasible == 0), given, feasible)
    return chosen.astype(feasible.dtype)


def suits_default(problem: Problem) -> bool:
    """Whether the start is no solution, or one of a default solve that kept its origin."""
    if (restart := rows.example(problem.start.restart)) is None:
        return True
    saved = restart.method_state
    return _is_quasi_newton(saved) and not saved.inner.points.shape and restart.origin is not None


def resume(problem: Problem, fresh: Any) -> Any:
    """The saved state of the method, or ``fresh`` if there is none that it can use."""
    if problem.start.restart is None:
        return fresh
    saved = problem.start.restart.method_state
    if trees.layout(saved) == trees.layout(fresh):
        saved = trees.cast_like(saved, fresh)
        # The quick stage leaves a state with no point in it.
        is_blank = _is_quasi_newton(saved) and saved.inner.points == 0
        return saved if is_blank is False else trees.where(is_blank, fresh, saved)
    # The default methods choose their model, so any of them may follow any other.
    if _is_quasi_newton(saved) and _is_quasi_newton(fresh) and jnp.ndim(saved.inner.points) == 0:
        return fresh
    raise ValueError(
        "The solution given as `x0` came from another `method`, or from a batch. "
        "Pass the same method, or start afresh from `x0=solution.params`."
    )


def _is_quasi_newton(state: Any) -> bool:
    accelerated = isinstance(state, AdProxState) and state.acceleration is not None
    return accelerated or isinstance(state, AdQNState)


def initial_residual(problem: Problem, value: jax.Array, residual: jax.Array) -> jax.Array:
    restart, before = problem.start.restart, problem.start.prev_value
    if restart is None or before is None:
        return residual
    return kept_residual(before, restart.initial_residual, value, residual)


def kept_residual(before: Array, initial: Array, value: Array, residual: Array) -> Array:
    """The first solve's, unless the value at the start shows that the problem has changed."""
    before = before.astype(value.dtype)
    same = abs(value - before) <= _SAME_ULPS * trees.epsilon(value) * abs(before)
    xp = namespace(residual)
    return xp.maximum(xp.where(same, initial, 0).astype(residual.dtype), residual)
