"""The careful stage for the problems that the quick stage has left, one at a time."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from optax_adgd._careful import loop, rounds
from optax_adgd._numerics import trees
from optax_adgd._problem import rows
from optax_adgd._problem.problem import Problem, Spent
from optax_adgd._problem.status import UNCONFIRMED, Status
from optax_adgd._quick.result import Attempt
from optax_adgd._solving.solution import Solution
from optax_adgd._staging import devices as placement


def solve_spread(problem: Problem, attempts: Attempt, devices: tuple[Any, ...]) -> Solution:
    each = problem._replace(progress=problem.progress and not devices)
    return placement.spread(
        lambda share: solve(each, *share), (rows.queue(problem), attempts), devices
    )


def solve(problem: Problem, queue: list[Any], attempts: Attempt) -> Solution:
    """``queue`` stands in for the problem's ``Rows``. A problem that was not left costs nothing."""
    is_left = attempts.solution.status == UNCONFIRMED
    take = lambda tree, index: jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], tree)
    if len(is_left) == 1:
        found = _after(rows.with_row(problem, take(queue, 0)), *take(attempts, 0))
        return jax.tree.map(lambda leaf: leaf[None], found)
    order = jnp.flatnonzero(is_left, size=len(is_left))

    def solve_one(number: jax.Array, solutions: Solution) -> Solution:
        index = order[number]
        attempt = take(attempts._replace(solution=solutions), index)  # or the batch is copied
        found = _after(rows.with_row(problem, take(queue, index)), *attempt)
        return jax.tree.map(lambda whole, one: whole.at[index].set(one), solutions, found)

    return jax.lax.fori_loop(0, is_left.sum(), solve_one, attempts.solution)


def _after(problem: Problem, quick: Solution, initial_value: jax.Array) -> Solution:
    """From ``x0``, and if that ends clearly above the quick stage's point, once more from there.

    Where the quick stage fails it has often gone astray, so to go on from there at once would find
    the best minimum less often.
    """
    max_steps, eps = problem.limits.max_steps, trees.epsilon(quick.params)
    # A loss that is bound for 0 has no digits of its own.
    scale = jnp.abs(quick.value) + eps * jnp.abs(initial_value).astype(quick.value.dtype)
    rounding = eps**0.5 / 4 * scale

    def run(state: tuple[Solution, jax.Array]) -> tuple[Solution, jax.Array]:
        before, is_first = state
        point = trees.where(is_first, loop.first_params(problem), quick.params)
        spent = Spent(before.steps + 1, before.hessian_products, before.history)
        limits = problem.limits._replace(max_steps=max_steps - spent.steps)
        start = problem.start._replace(point=point)
        found = rounds.solve(problem._replace(start=start, limits=limits, spent=spent))
        found = dataclasses.replace(found, state=quick.state and found.state)

        margin = jnp.where(found.status == Status.MAX_STEPS.value, 0, rounding)
        is_behind = is_first & (quick.steps >= 0) & (quick.value + margin < found.value)
        status = jnp.where(found.steps < max_steps, UNCONFIRMED, jnp.int32(Status.MAX_STEPS.value))
        found = trees.where(is_behind, _at_the_point_of(quick, found, status), found)
        return found, is_first & False

    goes_on = lambda state: state[0].status == UNCONFIRMED
    return jax.lax.while_loop(goes_on, run, (quick, quick.status == UNCONFIRMED))[0]


def _at_the_point_of(quick: Solution, later: Solution, status: jax.Array) -> Solution:
    """With the counts and the history of both."""
    if (record := later.history) is not None:
        last = lambda entries, number: jnp.where(record.step == later.steps, number, entries)
        record = record._replace(
            value=last(record.value, quick.value), residual=last(record.residual, quick.residual)
        )
    counts: Any = {"steps": later.steps, "hessian_products": later.hessian_products}
    return dataclasses.replace(quick, status=status, history=record, **counts)
