"""What a solve takes over from the solution that it was given as its start."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_adgd._methods.adprox import AdProxState
from optax_adgd._methods.quasi_newton import AdQNState
from optax_adgd._numerics import trees
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem.problem import Problem

_SAME_ULPS = 100  # two programs may round one loss differently


def origin(problem: Problem, params: Tree) -> Tree:
    """The point whose magnitudes give the units. All zeros stand for the caller's own units."""
    restart, options = problem.start.restart, problem.quasi_newton()
    if options is not None and options.init_stepsize is not None:
        return trees.zeros(params)  # in which that stepsize is given
    if restart is None:
        # A zero that a bound has moved to 1e-12, say, still says nothing. Nor does a bound of 0.
        leaf = lambda x, given: jnp.where((given == 0) | (x == 0), given, x).astype(x.dtype)
        return jax.tree.map(leaf, params, problem.start.params)
    if restart.origin is None:
        return trees.zeros(params)  # in which release 0.1 kept its model
    return trees.cast_like(restart.origin, params)


def resume(problem: Problem, fresh: Any) -> Any:
    """The saved state of the method, or ``fresh`` if there is none that it can use."""
    if problem.start.restart is None:
        return fresh
    saved = problem.start.restart.method_state
    if trees.layout(saved) == trees.layout(fresh):
        return trees.cast_like(saved, fresh)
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
    """Keeps the first solve's, unless the value at the start shows that the problem changed."""
    restart, before = problem.start.restart, problem.start.prev_value
    if restart is None or before is None:
        return residual
    same = jnp.isclose(value, before.astype(value.dtype), _SAME_ULPS * trees.epsilon(value), 0)
    kept = jnp.where(same, restart.initial_residual, 0).astype(residual.dtype)
    return jnp.maximum(kept, residual)
