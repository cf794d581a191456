"""Running a queue of solves through a fixed number of vectorised lanes.

The lanes step together until enough of them are waiting. Those whose round is over then have it
reviewed, and those that have finished hand in their results and take the next problems. When the
queue is empty, the last few go on one at a time, so that a slow problem does not keep all the
lanes busy. That compiles the solve again, so cheap ones skip it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._careful import loop, rounds
from optax_adgd._careful.plan import plan_of
from optax_adgd._careful.review import review
from optax_adgd._careful.rounds import Summary
from optax_adgd._numerics import trees
from optax_adgd._numerics.scalars import packing
from optax_adgd._problem import rows
from optax_adgd._problem.problem import Problem
from optax_adgd._problem.status import RUNNING, Status
from optax_adgd._solving.solution import Solution
from optax_adgd._staging.devices import spread
from optax_adgd._staging.progress import Bar

Row = list[jax.Array]  # one problem's share of the batched inputs

_LANES, _SHARED_LANES = 32, 64  # on a CPU, more are no faster
_MUCH_SHARED = 100  # entries of shared data for each parameter, which then outweigh the state
_FEWEST_LANES = 4  # fewer do not fill a vector register
_MOST_PARAMETERS = 1 << 21  # over all lanes; a quasi-Newton state is 35 times that
_ACCELERATOR_LANES = 1024  # a guess: only CPUs were measured
_REFILL, _REVIEW = 1, 4  # about their costs, in steps of all lanes
_TURN = 200  # steps, after which Ctrl-C can end a batch even if no lane waits
_STRAGGLERS = 8  # once only one lane in so many is busy, vectorising gains less than it wastes
# Array entries, which take about 0.3 ms. If a step of all lanes reads fewer, even a straggler
# of 10,000 steps wastes less than the seconds that it takes to compile a solve for it alone.
_CHEAP = 1_500_000
_STATE_READS = 20  # of each entry of a solver's state in a step, by a rough count


class _Pool(NamedTuple):
    ids: jax.Array  # the problem in each lane; past the end of the queue if there is none
    solves: Any  # each a packed ``Solve``, or every stage would have a kernel for each scalar
    waited: jax.Array  # steps that lanes have spent waiting for the next review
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


def default_lanes(problem: Problem, devices: tuple[Any, ...]) -> int:
    size = trees.size(rows.example(problem.start.params))
    fit_in_memory = max(_MOST_PARAMETERS // max(size, 1), 1)
    if devices[0].platform != "cpu":
        return min(_ACCELERATOR_LANES, fit_in_memory)
    # On a CPU, more lanes pay only by turning products with shared data into matrix products.
    shared = trees.size(problem.arrays) - trees.size(rows.queue(problem.arrays))
    # Refilling needs a queue, so the lanes are a fraction of the batch.
    share = max(rows.count(problem) // len(devices) // 2, _FEWEST_LANES)
    return min(_SHARED_LANES if shared > _MUCH_SHARED * size else _LANES, share, fit_in_memory)


def solve(problem: Problem, lanes: int, devices: tuple[Any, ...]) -> Solution:
    def solve_share(share: Row) -> Summary:
        first, take_turns = _schedule(problem, share, lanes)
        return take_turns(first, None)[0].results

    return jax.vmap(Summary.solution)(spread(solve_share, rows.queue(problem), devices))


def first_state(problem: Problem, lanes: int) -> _Pool:
    """This and ``advance`` solve the batch on one device, in ``slices``."""
    return _schedule(problem, rows.queue(problem), lanes)[0]


def advance(problem: Problem, lanes: int, pool: _Pool, turns: jax.Array) -> tuple[Any, ...]:
    pool, is_over = _schedule(problem, rows.queue(problem), lanes)[1](pool, turns)
    return pool, is_over, jax.vmap(Summary.solution)(pool.results)


def _schedule(problem: Problem, queue: Row, lanes: int) -> tuple[_Pool, Callable[..., Any]]:
    """An empty pool, and the work on ``queue``: all of it, or at most a number of turns."""
    if lanes > 1:  # which already turn products with shared data into matrix products
        problem = problem._replace(cost=problem.cost.with_at_most(1))
    problem_of = lambda row: rows.with_row(problem, row)
    count, bar = len(queue[0]), Bar()
    lanes, one_row = min(lanes, count), _take(queue, 0)
    start = jax.jit(lambda row: rounds.start(problem_of(row)))  # so that it is traced once
    summary = jax.jit(lambda row, solve: rounds.summary(problem_of(row), solve))
    first = jax.eval_shape(start, one_row)
    pack, unpack = packing(first.carry)
    pack_solve, unpack_solve = packing(first)
    packed, unpacked = jax.vmap(pack_solve), jax.vmap(unpack_solve)
    step_cost = problem_of(one_row).cost.entries + _STATE_READS * trees.size(first.carry)
    stragglers = 0 if lanes * step_cost < _CHEAP else lanes // _STRAGGLERS

    def busy(pool: _Pool) -> jax.Array:
        return unpacked(pool.solves).carry.status <= RUNNING

    def refill(pool: _Pool) -> _Pool:
        vacant = ~busy(pool)
        places = pool.taken + jnp.cumsum(vacant, dtype=jnp.int32) - 1
        ids = jnp.where(vacant, places, pool.ids)
        fresh = _each_lane(start, _take(queue, ids))
        status = jnp.where(ids < count, fresh.carry.status, Status.CONVERGED.value)
        solves = _select(vacant, packed(fresh.with_carry(status=status)), pool.solves)
        taken = jnp.minimum(pool.taken + vacant.sum(dtype=jnp.int32), count)
        return pool._replace(ids=ids, solves=solves, taken=taken)

    def step(row: Row, solve: Any, carry: Any) -> Any:
        old = unpack(carry)
        new = pack(loop.step(problem_of(row), unpack_solve(solve).round, old))
        return jax.tree.map(lambda a, b: jnp.where(old.status == RUNNING, a, b), new, carry)

    def step_together(own: Row, pool: _Pool) -> _Pool:
        """Until lanes have waited for so many steps that a refill or a review is worth its cost."""
        status = jax.vmap(lambda carry: unpack(carry).status)
        tally = lambda chosen: jnp.sum(chosen, dtype=jnp.int32)
        has_queue = pool.taken < count
        fewest = jnp.where(has_queue, 0, stragglers)

        def step_all(state: tuple[Any, ...]) -> tuple[Any, ...]:
            carries = _each_lane(step, own, pool.solves, state[0])
            finished = tally(has_queue & (status(carries) > RUNNING))
            waited = state[2] + tally(status(carries) < RUNNING)
            return carries, state[1] + finished, waited, state[3] + 1

        def goes_on(state: tuple[Any, ...]) -> jax.Array:
            waits = (state[1] < _REFILL * lanes) & (state[2] < _REVIEW * lanes) & (state[3] < _TURN)
            return waits & (tally(status(state[0]) == RUNNING) > fewest)

        solves = unpacked(pool.solves)
        first = jax.vmap(pack)(solves.carry), jnp.int32(0), pool.waited, 0
        carries, _, waited, _ = jax.lax.while_loop(goes_on, step_all, first)
        solves = packed(solves._replace(carry=jax.vmap(unpack)(carries)))
        return pool._replace(solves=solves, waited=waited)

    def review_if_due(own: Row, pool: _Pool) -> _Pool:
        each = lambda row, solve: pack_solve(review(problem_of(row), unpack_solve(solve)))
        is_worthwhile = (pool.waited >= _REVIEW * lanes) | (pool.taken == count)
        is_worthwhile |= 2 * unpacked(pool.solves).is_due.sum() > lanes
        solves = jax.lax.cond(
            is_worthwhile, lambda old: _each_lane(each, own, old), lambda old: old, pool.solves
        )
        return pool._replace(solves=solves, waited=jnp.where(is_worthwhile, 0, pool.waited))

    def work(pool: _Pool) -> _Pool:
        pool = refill(pool)
        own = _take(queue, pool.ids)
        pool = step_together(own, pool)
        if plan_of(problem_of(one_row)).has_rounds:
            pool = review_if_due(own, pool)
        results = _each_lane(summary, own, unpacked(pool.solves))
        report(pool.taken - busy(pool).sum(), _take(results, jnp.argmin(busy(pool))))
        return pool._replace(results=_put(pool.results, pool.ids, results))

    def finish_one(pool: _Pool) -> _Pool:
        lane = jnp.argmax(busy(pool))
        row = _take(queue, pool.ids[lane])
        solve = unpack_solve(_take(pool.solves, lane))
        result = summary(row, rounds.finish(problem_of(row), solve, lambda _: None))
        report(count - busy(pool).sum() + 1, result)
        solves = _put(pool.solves, lane, pack_solve(solve.with_carry(status=result.status)))
        return pool._replace(solves=solves, results=_put(pool.results, pool.ids[lane], result))

    def report(done: jax.Array, latest: Summary) -> None:
        if problem_of(one_row).progress:
            numbers = {"value": latest.last.value, "residual": latest.last.residual}
            bar.report("problem", done, count, done == count, **numbers)

    def take_turns(pool: _Pool, turns: Any) -> tuple[_Pool, jax.Array]:
        has_work = lambda pool: (pool.taken < count) | (busy(pool).sum() > stragglers)
        pool = _repeated(has_work, work, pool, turns)
        if stragglers:
            has_stragglers = lambda pool: busy(pool).any() & ~has_work(pool)
            pool = _repeated(has_stragglers, finish_one, pool, None if turns is None else 1)
        return pool, (pool.taken == count) & ~busy(pool).any()

    solves = _blanks(lanes, jax.eval_shape(pack_solve, first))
    results, none = _blanks(count, jax.eval_shape(summary, one_row, first)), jnp.int32(0)
    return _Pool(jnp.full(lanes, count, jnp.int32), solves, none, none, results), take_turns


def _repeated(goes_on: Callable[..., Any], turn: Callable[..., Any], pool: _Pool, most: Any) -> Any:
    if most is None:
        return jax.lax.while_loop(goes_on, turn, pool)
    return jax.lax.while_loop(
        lambda state: goes_on(state[0]) & (state[1] < most),
        lambda state: (turn(state[0]), state[1] + 1),
        (pool, 0),
    )[0]
