"""A least-squares fit in two stages: the Gauss-Newton round, then the usual rounds if need be.

Each stage is a program of its own, so a call outside ``jit`` compiles the second only on demand.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.cost import bytes_written
from optax_adgd._problem import rows
from optax_adgd._problem.objective import Objective
from optax_adgd._problem.problem import ALWAYS_DENSE, Problem
from optax_adgd._problem.status import Status
from optax_adgd._second_order.accuracy import SINGLE_EPS
from optax_adgd._solving import history
from optax_adgd._solving.solution import Solution
from optax_adgd._staging import closures, programs

_MOST_BYTES = 1 << 30  # for the Jacobians of all lanes, if no intermediate array were ever freed


def first_stage(problem: Problem, objective: Objective) -> Problem:
    """With the residuals' Jacobian, if it is a default solve of a fit that suits one."""
    params, arrays = rows.example((problem.start.params, problem.arrays))
    is_default = problem.chooses_model and problem.quasi_newton() is not None
    suits = 0 < flat.size(params) <= ALWAYS_DENSE and trees.epsilon(params) <= SINGLE_EPS
    if not (is_default and suits and jax.sharding.get_abstract_mesh().empty):
        return problem
    residuals = objective.residuals(params, arrays)
    if not (traced := residuals and residuals.traced_by_columns(params, arrays)):
        return problem
    is_sharded = flat.is_sharded((params, jax.tree.leaves((arrays, traced.captured))))
    if is_sharded or bytes_written(traced.pure.jaxpr) > _MOST_BYTES:
        return problem
    return problem._replace(jacobian=traced)


def most_lanes(problem: Problem) -> int:
    """Whose Jacobians fit in memory."""
    assert problem.jacobian is not None
    params, arrays = rows.example((problem.start.params, problem.arrays))
    traced, _ = closures.trace(problem.jacobian, params, arrays, jax.eval_shape(flat.ravel, params))
    return max(_MOST_BYTES // bytes_written(traced.jaxpr), 1)


def in_stages(solve: Callable[..., Solution], problem: Problem, *settings: Any) -> Solution:
    first = programs.run(solve, problem, *settings)
    if problem.jacobian is None:
        return first
    if closures.has_tracers(first) or is_unfinished(np.asarray(first.status)).any():
        earlier = jax.tree.map(rows.Rows, first) if rows.queue(problem) else first
        return programs.run(solve, problem._replace(jacobian=None, earlier=earlier), *settings)
    return first


def is_unfinished(status: Any) -> Any:
    return (status != Status.CONVERGED.value) & (status != Status.MAX_STEPS.value)


def second_stage(problem: Problem) -> Problem:
    """One problem as the plain loss would pose it, less the steps of the ``earlier`` stage.

    It starts again from ``x0``. Where Gauss-Newton's steps fail, they have often gone astray, and
    going on from there finds the best minimum less often.
    """
    max_steps = problem.limits.max_steps - _spent(problem.earlier)
    return problem._replace(limits=problem.limits._replace(max_steps=max_steps), earlier=None)


def _spent(earlier: Solution) -> jax.Array:
    """The second stage's first evaluation is a step, unless that stage is all there is."""
    return jnp.where(earlier.steps > 0, earlier.steps + 1, 0)


def joined(earlier: Solution, later: Solution) -> Solution:
    """The solution of both stages. ``later`` means nothing unless ``earlier`` is unfinished."""
    assert earlier.hessian_products is not None and later.hessian_products is not None
    spent = _spent(earlier)
    # Steps that ran out after a new start must not lose what the first stage had gained.
    is_behind = (later.status == Status.MAX_STEPS.value) & (earlier.value < later.value)
    both = dataclasses.replace(
        trees.where(is_behind, earlier, later),
        status=later.status,
        steps=spent + later.steps,
        hessian_products=earlier.hessian_products + later.hessian_products,
    )
    if earlier.history is not None and later.history is not None:
        last = jax.tree.map(lambda entries: entries[-1], later.history)
        last = last._replace(step=both.steps, value=both.value, residual=both.residual)
        record = history.joined(earlier.history, later.history, spent, last)
        both = dataclasses.replace(both, history=record)
    return trees.where(is_unfinished(earlier.status), both, earlier)
