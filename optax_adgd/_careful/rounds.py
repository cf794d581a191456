"""One solve: rounds of steps, each followed by a review, and the solution that they end in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._careful import loop
from optax_adgd._careful.plan import plan_of
from optax_adgd._careful.review import review
from optax_adgd._careful.solve_state import Solve
from optax_adgd._careful.stepper import Carry
from optax_adgd._methods import box
from optax_adgd._numerics import trees
from optax_adgd._numerics.branches import while_loop
from optax_adgd._numerics.reductions import varying_axes
from optax_adgd._numerics.scalars import packing
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import restarts
from optax_adgd._problem.problem import Problem
from optax_adgd._problem.status import RUNNING, Cause, Status
from optax_adgd._second_order.check import as_blame, no_record
from optax_adgd._solving import history
from optax_adgd._solving.culprits import Culprits, culprits_in
from optax_adgd._solving.history import History
from optax_adgd._solving.solution import Constraints, Restart, Solution
from optax_adgd._staging.progress import Bar


def start(problem: Problem) -> Solve:
    round, carry = loop.start(problem)
    products = jnp.int32(0) if problem.spent is None else problem.spent.products
    cause = jnp.int32(Cause.NONE.value)
    first = Solve(round, carry, carry.accepted.value + jnp.inf, None, None, cause, products)
    if problem.limits.checked:
        origin = round.initial_scaling.origin
        first = first._replace(record=no_record(origin), blame=as_blame(trees.absolute(origin)))
    # Where each device of a shard_map has a problem of its own, the carry must say so.
    axes = varying_axes(first.carry.accepted.value)
    vary = lambda leaf: jax.lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying")
    return jax.tree.map(vary, first) if axes else first


def finish(
    problem: Problem, first: Solve, after_step: Callable[[Carry], None], until: Any = None
) -> Solve:
    """To the solve's end, or ``until`` it has made so many evaluations."""

    def goes_on(carry: Carry) -> jax.Array:
        is_running = carry.status == RUNNING
        return is_running if until is None else is_running & (carry.evaluations < until)

    steps = lambda solve: solve._replace(
        carry=loop.run(problem, solve.round, solve.carry, goes_on, after_step)
    )
    if not plan_of(problem).has_rounds:
        return steps(first)
    one_round = lambda solve: review(problem, steps(solve))
    return while_loop(lambda solve: goes_on(solve.carry), one_round, first)


class Summary(NamedTuple):
    """What a solution is made of, less the method's state."""

    params: Tree
    last: History  # the entry of the last step
    aux: Any
    status: jax.Array
    history: History | None
    products: jax.Array
    culprits: Culprits
    constraints: Constraints

    def solution(self, restart: Restart | None = None) -> Solution:
        last, record = self.last, self.history and history.finish(self.history, self.last)
        fields = last.value, last.residual, last.step, self.status, self.aux, record
        return Solution(
            self.params, *fields, restart, self.products, self.culprits, self.constraints
        )


def summary(problem: Problem, solve: Solve) -> Summary:
    carry, stepper = solve.carry, loop.stepper_of(problem)
    params, last = stepper.answer(solve.round, carry.state), loop.entry(problem, carry)
    last = last if problem.history else last._replace(stepsize=None)
    # A stall among trials that are not finite is no matter of precision.
    is_blocked = carry.blocked & (carry.status == Status.PRECISION_LIMIT.value)
    is_blocked &= solve.cause == Cause.NONE.value
    status = jnp.where(is_blocked, Status.DIVERGED.value, carry.status)
    cause = jnp.where(is_blocked, Cause.NOT_FINITE.value, solve.cause)
    culprits = culprits_in(params, _blame(problem, solve, params), cause)
    constraints = _constraints(problem.prox, params)
    outcome = carry.accepted.aux, status, carry.history, solve.products
    return Summary(params, last, *outcome, culprits, constraints)


def _constraints(prox: Any, params: Tree) -> Constraints:
    if box.is_box(prox):
        contacts = jax.tree.map(box.contacts, params, *box.sides(prox, params))
        return Constraints(jax.tree.leaves(contacts), jnp.array(False))
    nowhere = [jnp.zeros_like(leaf, jnp.int8) for leaf in jax.tree.leaves(params)]
    return Constraints(nowhere, jnp.array(prox is not None))


def _blame(problem: Problem, solve: Solve, params: Tree) -> Tree:
    """For each entry, by the last check; or 1 if it is at fault in a divergence."""
    carry, eps = solve.carry, trees.epsilon(params)

    def leaf(x: jax.Array, non_finite: jax.Array, by_check: Any = 0) -> jax.Array:
        ran_off = ~(jnp.abs(x) < 1 / eps)
        diverged = jnp.where(carry.evaluations == 1, non_finite | ~jnp.isfinite(x), ran_off)
        return as_blame(jnp.where(carry.status == Status.DIVERGED.value, diverged, by_check))

    parts = [solve.round.scaling.position(params), loop.stepper_of(problem).non_finite(carry.state)]
    return jax.tree.map(leaf, *parts, *([] if solve.record is None else [solve.blame]))


def solve(problem: Problem) -> Solution:
    return _solved(problem, start(problem), None)[1]


def first_state(problem: Problem) -> Any:
    """This and ``advance`` make the same solve in ``slices``."""
    first = start(problem)
    return packing(first)[0](first)


def advance(problem: Problem, state: Any, steps: jax.Array) -> tuple[Any, jax.Array, Solution]:
    pack, unpack = packing(jax.eval_shape(lambda: start(problem)))
    solve = unpack(state)
    solve, solution = _solved(problem, solve, solve.carry.evaluations + steps)
    return pack(solve), solve.carry.status != RUNNING, solution


def _solved(problem: Problem, first: Solve, until: Any) -> tuple[Solve, Solution]:
    bar, spent = Bar(), 0 if problem.spent is None else problem.spent.steps

    def report(carry: Carry, done: Any = False) -> None:
        if problem.progress:
            step, value, residual, _ = loop.entry(problem, carry)
            limit = problem.limits.max_steps + spent
            bar.report("step", step, limit, done, value=value, residual=residual)

    final = finish(problem, first, report, until)
    report(final.carry, done=problem.spent is None and final.carry.status != RUNNING)
    origin = restarts.origin(problem, loop.first_params(problem))
    origin = trees.where(final.round.unscaled, trees.zeros(origin), origin)
    state = loop.stepper_of(problem).method_state(final.carry.state)
    restart = Restart(state, final.carry.initial_residual, None, origin)
    return final, summary(problem, final).solution(restart)
