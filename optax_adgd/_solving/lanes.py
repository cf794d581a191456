"""Running a queue of solves through a fixed number of vectorised lanes.

A lane that finishes hands in its solution and takes the next problem. When the queue is
empty the survivors move to fewer lanes, so that one slow problem does not keep all busy.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._solving import loop
from optax_adgd._solving.loop import Carry
from optax_adgd._solving.problem import Problem
from optax_adgd._solving.progress import Bar
from optax_adgd._solving.solution import RUNNING, Solution

_NARROWING = 8
_IDLE = -1


class _Pool(NamedTuple):
    rows: list[jax.Array]  # each lane's share of the batched inputs
    carry: Carry
    ids: jax.Array  # the problem in each lane, or _IDLE
    taken: jax.Array  # problems that have left the queue
    results: Solution


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _put(tree: Any, index: jax.Array, row: Any) -> Any:
    return jax.tree.map(lambda leaf, new: leaf.at[index].set(new), tree, row)


def _result(problem: Problem, carry: Carry) -> Solution:
    # Keeping each method's state would make memory grow with the batch, not the lanes.
    return dataclasses.replace(loop.finish(problem, carry), state=None)


def run(
    problem_of: Callable[[list[jax.Array]], Problem],
    queue: list[jax.Array],
    lanes: int,
    progress: bool,
) -> Solution:
    """Solves ``problem_of(row)`` for each row along the leading axis of ``queue``."""
    count, bar = len(queue[0]), Bar()
    lanes = min(lanes, count)

    def start(row: list[jax.Array]) -> Carry:
        return loop.start(problem_of(row))

    def step(row: list[jax.Array], carry: Carry) -> Carry:
        return loop.step(problem_of(row), carry)

    def finished(ids: jax.Array, carry: Carry) -> jax.Array:
        return (ids != _IDLE) & (carry.status != RUNNING)

    def hand_in(pool: _Pool, refill: bool) -> _Pool:
        lane = jnp.argmax(finished(pool.ids, pool.carry))
        result = _result(problem_of(_take(pool.rows, lane)), _take(pool.carry, lane))
        pool = pool._replace(results=_put(pool.results, pool.ids[lane], result))
        if progress:
            done = pool.taken - jnp.sum(pool.ids != _IDLE, dtype=jnp.int32) + 1
            bar.report("problem", done, count, result.value, result.residual, done == count)
        if not refill:
            return pool._replace(ids=pool.ids.at[lane].set(_IDLE))
        more, row = pool.taken < count, _take(queue, jnp.minimum(pool.taken, count - 1))
        return pool._replace(
            rows=_put(pool.rows, lane, row),
            carry=_put(pool.carry, lane, start(row)),
            ids=pool.ids.at[lane].set(jnp.where(more, pool.taken, _IDLE)),
            taken=pool.taken + more.astype(jnp.int32),
        )

    def work_until(pool: _Pool, survivors: int, refill: bool) -> _Pool:
        # Idle lanes step on too. Nothing reads them, and masking would copy their state.
        def advance(pool: _Pool) -> _Pool:
            carry = jax.lax.while_loop(
                lambda carry: ~finished(pool.ids, carry).any(),
                lambda carry: _each_lane(step, pool.rows, carry),
                pool.carry,
            )
            return jax.lax.while_loop(
                lambda pool: finished(pool.ids, pool.carry).any(),
                lambda pool: hand_in(pool, refill),
                pool._replace(carry=carry),
            )

        return jax.lax.while_loop(lambda pool: (pool.ids != _IDLE).sum() > survivors, advance, pool)

    rows = _take(queue, slice(lanes))
    carry = _each_lane(start, rows)
    results = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)),
        _result(problem_of(_take(rows, 0)), _take(carry, 0)),
    )
    pool = _Pool(rows, carry, jnp.arange(lanes, dtype=jnp.int32), jnp.int32(lanes), results)
    fewer = lanes // _NARROWING
    pool = work_until(pool, fewer, refill=count > lanes)
    if fewer:
        busy = jnp.argsort(pool.ids == _IDLE)[:fewer]
        rows, carry, ids = _take((pool.rows, pool.carry, pool.ids), busy)
        pool = work_until(pool._replace(rows=rows, carry=carry, ids=ids), 0, refill=False)
    return pool.results


def _each_lane(function: Callable[..., Any], *args: Any) -> Any:
    """``vmap``, except that a single lane keeps its real branches and unbatched kernels."""
    if len(jax.tree.leaves(args)[0]) > 1:
        return jax.vmap(function)(*args)
    return jax.tree.map(lambda leaf: leaf[None], function(*_take(args, 0)))
