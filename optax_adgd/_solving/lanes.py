"""Running a queue of solves through a fixed number of vectorised lanes.

Once a share of the lanes has finished, those hand in their results and take the next problems
in one masked write. When the queue is empty, the last few go on one at a time, so that a slow
problem does not keep all the lanes busy. That compiles the step again, so cheap ones skip it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._numerics import trees
from optax_adgd._numerics.cost import entries_touched
from optax_adgd._numerics.scalars import packing
from optax_adgd._solving import loop
from optax_adgd._solving.loop import Summary
from optax_adgd._solving.problem import Problem
from optax_adgd._solving.solution import RUNNING, Solution
from optax_adgd._staging.progress import Bar

Row = list[jax.Array]  # one problem's share of the batched inputs

_REFILL = 4  # lanes are refilled once one in this many has finished
_STRAGGLERS = 8  # and given up once only one in this many is busy
# Array entries, which take about 0.1 ms. If a step of all lanes reads fewer, even a straggler
# of 10,000 steps wastes less than the second that it takes to compile a step for it alone.
_CHEAP = 500_000
_STATE_READS = 20  # of each entry of a solver's state, in a step


class _Pool(NamedTuple):
    ids: jax.Array  # the problem in each lane; past the end of the queue if there is none
    carry: Any  # packed
    held: Summary  # of each lane, kept from the step on which it finished
    taken: jax.Array  # problems that have left the queue
    results: Summary


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.at[index].get(mode="clip"), tree)


def _put(tree: Any, index: jax.Array, rows: Any) -> Any:
    return jax.tree.map(lambda leaf, new: leaf.at[index].set(new, mode="drop"), tree, rows)


def _select(chosen: jax.Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jax.vmap(jnp.where)(chosen, a, b), new, old)


def _blanks(count: int, like: Any) -> Any:
    return jax.tree.map(lambda x: jax.lax.full_like(x, 0, shape=(count, *x.shape)), like)


def _each_lane(function: Callable[..., Any], *args: Any) -> Any:
    """``vmap``, except that a single lane keeps its real branches and unbatched kernels."""
    if len(jax.tree.leaves(args)[0]) > 1:
        return jax.vmap(function)(*args)
    return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda x: x[0], args)))


def _step_cost(problem: Problem, carry: loop.Carry) -> float:
    params = jax.eval_shape(lambda carry: loop.summary(problem, carry).params, carry)
    evaluation = jax.make_jaxpr(problem.value_and_grad)(params).jaxpr
    return entries_touched(evaluation) + _STATE_READS * trees.size(carry)


def run(problem_of: Callable[[Row], Problem], queue: Row, lanes: int, progress: bool) -> Solution:
    """Solves ``problem_of(row)`` for each row along the leading axis of ``queue``."""
    count, bar = len(queue[0]), Bar()
    lanes, one_row = min(lanes, count), _take(queue, 0)
    start = jax.jit(lambda row: loop.start(problem_of(row)))  # so that it is traced once
    first = jax.eval_shape(start, one_row)
    pack, unpack = packing(first)
    cheap = lanes * _step_cost(problem_of(one_row), first) < _CHEAP
    stragglers = 0 if cheap else lanes // _STRAGGLERS

    def step(row: Row, packed: Any) -> tuple[Any, Summary]:
        carry = loop.step(problem_of(row), unpack(packed))
        return pack(carry), loop.summary(problem_of(row), carry)

    def busy(pool: _Pool) -> jax.Array:
        return (pool.ids < count) & (pool.held.status == RUNNING)

    def refill(pool: _Pool) -> _Pool:
        vacant = ~busy(pool)
        ids = jnp.where(vacant, pool.taken + jnp.cumsum(vacant, dtype=jnp.int32) - 1, pool.ids)
        fresh = _each_lane(lambda row: pack(start(row)), _take(queue, ids))
        return pool._replace(
            ids=ids,
            carry=_select(vacant, fresh, pool.carry),
            held=pool.held._replace(status=jnp.full_like(pool.held.status, RUNNING)),
            taken=jnp.minimum(pool.taken + vacant.sum(dtype=jnp.int32), count),
        )

    def work(pool: _Pool) -> _Pool:
        pool = refill(pool)
        rows = _take(queue, pool.ids)
        fewest = jnp.where(pool.taken < count, lanes - max(lanes // _REFILL, 1), stragglers)

        # Finished lanes step on too. Nothing reads them, and masking would copy their state.
        def advance(pool: _Pool) -> _Pool:
            carry, now = _each_lane(step, rows, pool.carry)
            return pool._replace(carry=carry, held=_select(busy(pool), now, pool.held))

        pool = jax.lax.while_loop(lambda pool: busy(pool).sum() > fewest, advance, pool)
        report(pool.taken - busy(pool).sum(), _take(pool.held, jnp.argmin(busy(pool))))
        return pool._replace(results=_put(pool.results, pool.ids, pool.held))

    def finish_one(pool: _Pool) -> _Pool:
        lane = jnp.argmax(busy(pool))
        problem = problem_of(_take(queue, pool.ids[lane]))
        carry = loop.iterate(problem, unpack(_take(pool.carry, lane)), lambda _: None)
        result = loop.summary(problem, carry)
        report(count - busy(pool).sum() + 1, result)
        results = _put(pool.results, pool.ids[lane], result)
        return pool._replace(ids=pool.ids.at[lane].set(count), results=results)

    def report(done: jax.Array, latest: Summary) -> None:
        if progress:
            numbers = {"value": latest.last.value, "residual": latest.last.residual}
            bar.report("problem", done, count, done == count, **numbers)

    carry, held = jax.eval_shape(
        lambda row: (pack(start(row)), loop.summary(problem_of(row), start(row))), one_row
    )
    nobody, zero = jnp.full(lanes, count, jnp.int32), jnp.int32(0)
    pool = _Pool(nobody, _blanks(lanes, carry), _blanks(lanes, held), zero, _blanks(count, held))
    pool = jax.lax.while_loop(lambda pool: pool.taken < count, work, pool)
    if stragglers:
        pool = jax.lax.while_loop(lambda pool: busy(pool).any(), finish_one, pool)
    return jax.vmap(Summary.solution)(pool.results)
