"""The last ``State`` of the quick stage as a ``Solution``."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_adgd._curvature import dense, memory
from optax_adgd._methods import quasi_newton
from optax_adgd._methods.adqn import SLOTS
from optax_adgd._methods.box import contacts
from optax_adgd._numerics import arrays, trees
from optax_adgd._numerics.arrays import Array, namespace
from optax_adgd._problem import columns, rows
from optax_adgd._problem.problem import Problem
from optax_adgd._problem.status import Status
from optax_adgd._quick import bfgs, newton
from optax_adgd._quick.state import State
from optax_adgd._solving import history
from optax_adgd._solving.culprits import Culprits, leaves_of
from optax_adgd._solving.solution import Constraints, Restart, Solution


class Attempt(NamedTuple):
    """The problems lie along the first axis, even if there is only one."""

    solution: Solution
    initial_value: Array


def attempt_of(problem: Problem, state: State) -> Attempt:
    xp, like, last = namespace(state.trial), problem.like, state.entry
    by_problem = lambda tree: jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0), tree)
    position, box = state.here.params, state.box
    on_bound = xp.zeros(position.shape, xp.int8)
    if box.lower is not None and not problem.penalty:
        on_bound = contacts(position, *box)
    on_bound = jax.tree.leaves(columns.as_tree(on_bound, like, xp.int8))
    is_finite = xp.isfinite(position) & xp.isfinite(state.here.grads)
    at_fault = (state.status == Status.DIVERGED.value) & ~is_finite
    blame = at_fault.T.astype(jax.numpy.bfloat16)
    solution = Solution(
        params=columns.as_tree(position * state.units, like),
        value=last.value,
        residual=last.residual,
        steps=last.step,
        status=state.status,
        aux=by_problem(state.outputs[1]),
        history=by_problem(state.history and history.finish(state.history, last)),
        state=None if rows.queue(problem) else _restart(problem, state),
        hessian_products=state.products,
        culprits=Culprits([blame], leaves_of(like, is_flat=True), xp.zeros_like(state.status)),
        constraints=Constraints(on_bound, xp.full(len(last.step), problem.has_penalty)),
    )
    return Attempt(solution, state.initial_value)


def _restart(problem: Problem, state: State) -> Restart:
    """The careful stage's state with no point in it. Only a dense model holds anything."""
    xp, like, position = namespace(state.trial), problem.like, state.trial
    if problem.penalty:
        shapes = jax.eval_shape(problem.init, like)
    else:
        shapes = _driver_shapes(len(position), position.dtype, problem.suits_dense(like))
    driver = jax.tree.map(lambda leaf: xp.zeros((1, *leaf.shape), leaf.dtype), shapes)
    is_dense = not problem.penalty and isinstance(driver.memory, dense.Dense)
    if is_dense and isinstance(state.model, bfgs.Model):
        model = state.model.inverse  # M, which is Z Zᵀ for Z = M Tᵀ
        root = newton.inverse_of(model, xp.zeros(position.shape, bool), trees.epsilon(like)).root
        factor = arrays.product(model, arrays.transposed(root))
        usable = state.model.has_scale & xp.isfinite(factor).all()
        factor, pairs = xp.moveaxis(xp.where(usable, factor, 0), -1, 0), usable.astype(xp.int32)
        driver = driver._replace(memory=driver.memory._replace(factor=factor, pairs=pairs))
    origin = columns.as_tree(state.origin * state.units, like)
    return Restart(driver, state.initial_residual, None, origin)


@functools.cache
def _driver_shapes(size: int, dtype: np.dtype, is_dense: bool) -> Any:
    model = dense.init if is_dense else lambda position: memory.init(position, SLOTS, None)
    position = jax.ShapeDtypeStruct((size,), dtype)
    return jax.eval_shape(lambda x: quasi_newton.init(x, model(x)), position)
