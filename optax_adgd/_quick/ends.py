"""The two ends of the quick stage: a ``Problem`` as a ``State``, and that as a ``Solution``."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_adgd._curvature import dense, memory
from optax_adgd._curvature.secant import Point
from optax_adgd._methods import quasi_newton
from optax_adgd._methods.adqn import SLOTS
from optax_adgd._numerics import arrays, flat, trees
from optax_adgd._numerics.arrays import Array, namespace
from optax_adgd._problem import columns, restarts, rows
from optax_adgd._problem.problem import Problem
from optax_adgd._problem.status import RUNNING, UNCONFIRMED, Status
from optax_adgd._problem.units import typical_sizes, units_of
from optax_adgd._quick import bfgs, newton, rounds
from optax_adgd._quick.derivatives import Derivatives
from optax_adgd._quick.gauss_newton import GaussNewton
from optax_adgd._quick.state import Box, State
from optax_adgd._solving import history
from optax_adgd._solving.culprits import Culprits, leaves_of
from optax_adgd._solving.solution import Constraints, Restart, Solution
from optax_adgd._staging.progress import Bar


class Attempt(NamedTuple):
    """The problems lie along the first axis, even if there is only one."""

    solution: Solution
    initial_value: Array


@jax.numpy_rank_promotion("allow")
def attempt(xp: Any, problem: Problem, loss: Derivatives) -> Attempt:
    report = functools.partial(rounds.report, Bar(), problem)
    last = rounds.solve(_method_of(problem), loss, problem.limits, _start(xp, problem), report)
    return _result(problem, last)


def _method_of(problem: Problem) -> rounds.Method:
    eps = trees.epsilon(problem.like)
    if problem.jacobian is None:
        return bfgs.BFGS(eps, problem.cost.dense_round(flat.size(problem.like)))
    return GaussNewton(eps, problem.limits.checked)


def _start(xp: Any, problem: Problem) -> State:
    queue, like, (params, restart, prev_value, prev_status, _) = (
        rows.queue(problem),
        problem.like,
        problem.start,
    )
    count, dtype = len(queue[0]) if queue else 1, trees.scalar_dtype(like)
    columns_of = lambda tree: columns.of_tree(xp, tree, count, dtype)
    given = columns_of(params)
    box = (
        Box()
        if problem.prox is None
        else Box(*map(columns_of, columns.sides(xp, problem.prox, like)))
    )
    point = given if box.lower is None else xp.where(box.lower > box.upper, xp.nan, box.clip(given))
    origin = restarts.informative(given, point) if restart is None else columns_of(restart.origin)
    units, _ = units_of(abs(origin), len(origin), lambda *terms: [term.sum(0) for term in terms])

    position, zero, none = point / units, xp.zeros(count, dtype), xp.zeros(count, xp.int32)
    typical = typical_sizes(origin / units)
    state = State(
        index=xp.arange(count, dtype=xp.int32),
        units=units,
        origin=origin / units,
        typical=typical,
        box=box if box.lower is None else Box(box.lower / units, box.upper / units),
        here=Point(position, zero + xp.inf, xp.zeros_like(position)),
        outputs=jax.tree.map(
            lambda leaf: xp.zeros((*leaf.shape, count), leaf.dtype), problem.outputs
        ),
        trial=position,
        model=_method_of(problem).model(typical),
        evaluations=none,
        products=none,
        initial_value=zero + xp.inf,
        initial_residual=zero,
        history=None,
        status=none + RUNNING,
    )
    if problem.history:
        state = state._replace(history=history.init(rounds.entry(state), problem.history))
    if restart is None:
        return state
    # A solve that did not succeed has had its quick stage, and the careful one goes on with it.
    numbers = prev_value, restart.initial_residual, prev_status
    value, residual, status = (columns_of(number)[0] for number in numbers)
    status = xp.where(status == Status.CONVERGED.value, state.status, UNCONFIRMED)
    state = state._replace(initial_value=value, initial_residual=residual, status=status)
    saved = getattr(restart.method_state, "memory", None)
    if not (isinstance(saved, dense.Dense) and isinstance(state.model, bfgs.Model)):
        return state
    factor, has_scale = (
        columns_of(saved.factor).reshape(state.model.inverse.shape),
        columns_of(saved.pairs)[0] > 0,
    )
    inverse = xp.where(
        has_scale, arrays.product(factor, arrays.transposed(factor)), state.model.inverse
    )
    return state._replace(model=state.model._replace(inverse=inverse, has_scale=has_scale))


def _result(problem: Problem, state: State) -> Attempt:
    xp, like, last = namespace(state.trial), problem.like, rounds.entry(state)
    by_problem = lambda tree: jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0), tree)
    position, box = state.here.params, state.box
    on_bound = xp.zeros(position.shape, bool)
    if box.lower is not None:
        on_bound = (position <= box.lower) | (position >= box.upper)
    at_fault = (state.status == Status.DIVERGED.value) & ~(
        xp.isfinite(position) & xp.isfinite(state.here.grads)
    )
    solution = Solution(
        params=columns.as_tree(position * state.units, like),
        value=last.value,
        residual=last.residual,
        steps=last.step,
        status=state.status,
        aux=by_problem(state.outputs[1]),
        history=by_problem(state.history and history.finish(state.history, last)),
        hessian_products=state.products,
        culprits=Culprits([at_fault.T.astype(jax.numpy.bfloat16)], leaves_of(like, is_flat=True)),
        constraints=Constraints(
            jax.tree.leaves(columns.as_tree(on_bound, like, bool)), xp.zeros(len(last.step), bool)
        ),
    )
    if not rows.queue(problem):
        solution = dataclasses.replace(solution, state=_restart(problem, state))
    return Attempt(solution, state.initial_value)


def _restart(problem: Problem, state: State) -> Restart:
    """The careful stage's state with no point in it. Only a dense model holds anything."""
    xp, size, is_dense = namespace(state.trial), len(state.trial), problem.suits_dense(problem.like)
    blank = lambda leaf: xp.zeros((1, *leaf.shape), leaf.dtype)
    driver = jax.tree.map(blank, _driver_shapes(size, state.trial.dtype, is_dense))
    if is_dense and isinstance(state.model, bfgs.Model):
        model = state.model.inverse  # M, which is Z Zᵀ for Z = M Tᵀ
        root = newton.inverse_of(
            model, xp.zeros(state.trial.shape, bool), trees.epsilon(problem.like)
        ).root
        factor = arrays.product(model, arrays.transposed(root))
        usable = state.model.has_scale & xp.isfinite(factor).all()
        factor = xp.moveaxis(xp.where(usable, factor, 0), -1, 0)
        driver = driver._replace(
            memory=driver.memory._replace(factor=factor, pairs=usable.astype(xp.int32))
        )
    return Restart(
        driver,
        state.initial_residual,
        None,
        columns.as_tree(state.origin * state.units, problem.like),
    )


@functools.cache
def _driver_shapes(size: int, dtype: np.dtype, is_dense: bool) -> Any:
    model = dense.init if is_dense else lambda position: memory.init(position, SLOTS, None)
    return jax.eval_shape(
        lambda x: quasi_newton.init(x, model(x)), jax.ShapeDtypeStruct((size,), dtype)
    )
