"""One solve as ``start``, ``step`` and ``summary``: one evaluation a step, in one loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import varying_axes
from optax_adgd._numerics.scalars import packing
from optax_adgd._numerics.trees import Tree
from optax_adgd._solving import history, restarts, stationarity, stopping
from optax_adgd._solving.driven import Driven
from optax_adgd._solving.history import History
from optax_adgd._solving.problem import Problem
from optax_adgd._solving.solution import RUNNING, Restart, Solution
from optax_adgd._solving.stepper import Evaluation, Stepper
from optax_adgd._solving.wrapped import Wrapped, stepsize_of
from optax_adgd._staging.progress import Bar


class Reading(NamedTuple):
    """What is reported of the last accepted point."""

    value: jax.Array
    residual: jax.Array
    aux: Any


class Carry(NamedTuple):
    state: Any  # the stepper's
    accepted: Reading
    initial_residual: jax.Array
    history: History | None
    evaluations: jax.Array
    non_finite: jax.Array  # evaluations in a row
    status: jax.Array


def _first_params(problem: Problem) -> Tree:
    params = jax.tree.map(jnp.asarray, problem.start.params)
    return params if problem.prox is None else stationarity.feasible(problem.prox, params)


def _stepper(problem: Problem) -> Stepper:
    options = problem.quasi_newton()
    if options is None:
        return Wrapped(problem)
    return Driven(problem, options, jax.eval_shape(lambda: _first_params(problem)))


def _entry(problem: Problem, carry: Carry, step: jax.Array) -> History:
    stepsize = stepsize_of(_stepper(problem).method_state(carry.state))
    return History(step, carry.accepted.value, carry.accepted.residual, stepsize)


def start(problem: Problem) -> Carry:
    params = _first_params(problem)
    residual, zero = jnp.zeros((), trees.scalar_dtype(params)), jnp.zeros((), jnp.int32)
    blank = lambda like: jax.lax.full_like(like, 0)
    value, aux = jax.tree.map(blank, jax.eval_shape(problem.value_and_grad, params)[:2])
    state, accepted = _stepper(problem).start(params), Reading(value, residual, aux)
    carry = Carry(state, accepted, residual, None, zero, zero, zero + RUNNING)
    if problem.history:
        carry = carry._replace(history=history.init(_entry(problem, carry, zero), problem.history))
    # Where each device of a shard_map has a problem of its own, the carry must say so.
    axes = varying_axes(value)
    return jax.tree.map(lambda leaf: _vary(leaf, axes), carry) if axes else carry


def _vary(leaf: jax.Array, axes: frozenset[Any]) -> jax.Array:
    return jax.lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying")


def step(problem: Problem, carry: Carry) -> Carry:
    """Evaluates the stepper's trial, hands it the result, and decides whether to stop."""
    stepper, count = _stepper(problem), carry.evaluations
    value, aux, grads = problem.value_and_grad(stepper.trial(carry.state))
    seen = Evaluation(count, value, grads)
    state, report = stepper.step(carry.state, seen)

    initial = restarts.initial_residual(problem, value, report.residual)
    initial = jnp.where(count == 0, initial, carry.initial_residual)
    non_finite = jnp.where(report.finite, 0, carry.non_finite + 1)
    status = stopping.status(report, seen, non_finite, initial, problem.limits)
    accepted = jax.tree.map(
        lambda new, old: jnp.where(report.accepted | (count == 0), new, old),
        Reading(value, report.residual, aux),
        carry.accepted,
    )
    new = Carry(state, accepted, initial, carry.history, count + 1, non_finite, status)
    if new.history is None:
        return new
    return new._replace(history=history.record(new.history, _entry(problem, new, count)))


class Summary(NamedTuple):
    """What a solution is made of, less the method's state."""

    params: Tree
    last: History  # the entry of the last step
    aux: Any
    status: jax.Array
    history: History | None

    def solution(self, restart: Restart | None = None) -> Solution:
        last, record = self.last, self.history and history.finish(self.history, self.last)
        fields = last.value, last.residual, last.step, self.status, self.aux, record
        return Solution(self.params, *fields, restart)


def summary(problem: Problem, carry: Carry) -> Summary:
    params = _stepper(problem).answer(carry.state)
    last = _entry(problem, carry, carry.evaluations - 1)
    last = last if problem.history else last._replace(stepsize=None)
    return Summary(params, last, carry.accepted.aux, carry.status, carry.history)


def iterate(problem: Problem, first: Carry, after_step: Callable[[Carry], None]) -> Carry:
    pack, unpack = packing(first)

    def body(packed: Any) -> Any:
        carry = step(problem, unpack(packed))
        after_step(carry)
        return pack(carry)

    running = lambda packed: unpack(packed).status == RUNNING
    return unpack(jax.lax.while_loop(running, body, pack(first)))


def solve(problem: Problem) -> Solution:
    bar, stepper = Bar(), _stepper(problem)

    def report(carry: Carry, done: bool = False) -> None:
        if problem.progress:
            point, limit = carry.accepted, problem.limits.max_steps
            numbers = {"value": point.value, "residual": point.residual}
            bar.report("step", carry.evaluations - 1, limit, done, **numbers)

    final = iterate(problem, start(problem), report)
    report(final, done=True)
    origin = stepper.origin(final.state, restarts.origin(problem, _first_params(problem)))
    restart = Restart(stepper.method_state(final.state), final.initial_residual, None, origin)
    return summary(problem, final).solution(restart)
