"""The last ``State`` of the quick stage as a ``Solution``."""

import dataclasses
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
from optax_adgd._second_order.check import as_blame
from optax_adgd._solving import history
from optax_adgd._solving.culprits import Culprits, leaves_of
from optax_adgd._solving.solution import Constraints, Restart, Solution


class Attempt(NamedTuple):
    """The problems lie along the first axis, even if there is only one."""

    solution: Solution
    initial_value: Array


class Answer(NamedTuple):
    """Where some solves have ended, laid out as in ``arrays``."""

    params: Array
    outputs: Any  # the value and the auxiliary output
    residual: Array
    on_bound: Array
    blame: Array
    cause: Array

    @staticmethod
    def of(xp: Any, problem: Problem, solution: Solution) -> "Answer":
        """The inverse of ``solution``."""
        assert solution.constraints is not None and solution.culprits is not None
        table = lambda tree: problem.to_columns(xp)(jax.tree.map(rows.Rows, tree))
        last = lambda leaf: xp.moveaxis(xp.asarray(leaf), 0, -1)
        return Answer(
            params=table(solution.params),
            outputs=jax.tree.map(last, (solution.value, solution.aux)),
            residual=last(solution.residual),
            on_bound=table(solution.constraints.on_bound),
            blame=table(solution.culprits.blame),
            cause=last(solution.culprits.cause),
        )

    def solution(self, problem: Problem, state: Any, steps: Array) -> Solution:
        """With the ``status``, the ``products`` and the ``history`` of the solver's state."""
        xp, like = namespace(self.params), problem.like
        first = lambda tree: jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0), tree)
        on_bound = jax.tree.leaves(columns.as_tree(self.on_bound, like, xp.int8))
        return Solution(
            params=columns.as_tree(self.params, like),
            value=self.outputs[0],
            residual=self.residual,
            steps=steps,
            status=state.status,
            aux=first(self.outputs[1]),
            history=first(state.history and history.finish(state.history, state.entry)),
            hessian_products=state.products,
            culprits=Culprits([as_blame(self.blame.T)], leaves_of(like, is_flat=True), self.cause),
            constraints=Constraints(on_bound, xp.full(len(steps), problem.has_penalty)),
        )


def attempt_of(problem: Problem, state: State) -> Attempt:
    xp, position = namespace(state.trial), state.here.params
    on_bound = xp.zeros(position.shape, xp.int8)
    if not (state.box.absent or problem.penalty):
        on_bound = contacts(position, *state.box)
    is_finite = xp.isfinite(position) & xp.isfinite(state.here.grads)
    fault = (state.status == Status.DIVERGED.value) & ~is_finite, xp.zeros_like(state.status)
    answer = Answer(position * state.units, state.outputs, state.residual, on_bound, *fault)
    solution = answer.solution(problem, state, state.evaluations - 1)
    restart = None if problem.is_batch else _restart(problem, state)
    return Attempt(dataclasses.replace(solution, state=restart), state.initial_value)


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
