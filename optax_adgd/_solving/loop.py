"""One solve as ``start``, ``step`` and ``finish``, for any Optax transformation.

Of a method's state it reads only these fields, where they exist: ``stepsize``;
``rejections``, which is 0 if the method accepted the point it was just given; and, of a
proximal method, ``next_params`` with the penalty's ``subgradient`` there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adgd._methods.base import published
from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import Difference, norms, varying_axes
from optax_adgd._numerics.scalars import packing
from optax_adgd._numerics.trees import Tree
from optax_adgd._solving import history, stationarity, stopping
from optax_adgd._solving.history import History
from optax_adgd._solving.problem import Problem
from optax_adgd._solving.progress import Bar
from optax_adgd._solving.solution import RUNNING, Restart, Solution


class Point(NamedTuple):
    params: Tree
    value: jax.Array
    residual: jax.Array
    aux: Any


class Carry(NamedTuple):
    trial: Tree  # where the next step evaluates
    accepted: Point
    method_state: Any
    monitor: stopping.Monitor
    history: History | None
    evaluations: jax.Array
    status: jax.Array


def _value_and_grad(problem: Problem, params: Tree) -> tuple[jax.Array, Any, Tree]:
    (value, aux), grads = jax.value_and_grad(problem.evaluate, has_aux=True)(params)
    return value, aux, optax.tree.conj(grads)  # for complex parameters, the way uphill


def _as_float(leaf: Any) -> jax.Array:
    dtype = jnp.result_type(leaf)
    return jnp.asarray(leaf, dtype if jnp.issubdtype(dtype, jnp.inexact) else float)


def _stepsize(method_state: Any) -> jax.Array | None:
    return next(iter(published(method_state, "stepsize")), None)


def _entry(point: Point, step: jax.Array, method_state: Any) -> History:
    return History(step, point.value, point.residual, _stepsize(method_state))


def _method_state(problem: Problem, params: Tree) -> Any:
    fresh = problem.transformation().init(params)
    if problem.prox is None and published(fresh, "subgradient"):
        raise ValueError("`minimize` needs `method=adprox(prox)` with nothing chained to it.")
    if problem.start.restart is None:
        return fresh
    saved = problem.start.restart.method_state
    if trees.layout(saved) != trees.layout(fresh):
        raise ValueError(
            "The solution given as `x0` came from another `method`, or from a batch. "
            "Pass the same method, or start afresh from `x0=solution.params`."
        )
    return trees.cast_like(saved, fresh)


def start(problem: Problem) -> Carry:
    params = jax.tree.map(_as_float, problem.start.params)
    dtype = trees.scalar_dtype(params)
    residual = jnp.zeros((), dtype)
    if problem.prox is not None:
        params = stationarity.feasible(problem.prox, params)
        grads = _value_and_grad(problem, params)[2]
        residual = stationarity.initial_residual(problem.prox, params, grads)
    value, aux = jax.tree.map(_blank, jax.eval_shape(problem.evaluate, params))
    point = Point(params, value, residual, aux)
    method_state, zero = _method_state(problem, params), jnp.zeros((), jnp.int32)
    monitor = stopping.init(dtype)
    if problem.start.restart is not None:
        monitor = _resume(monitor, problem, problem.evaluate(params)[0])
    record = None
    if problem.history:
        record = history.init(_entry(point, zero, method_state), problem.history)
    carry = Carry(params, point, method_state, monitor, record, zero, zero + RUNNING)
    # Where each device of a shard_map has a problem of its own, the carry must say so.
    axes = varying_axes(value)
    return jax.tree.map(lambda leaf: _vary(leaf, axes), carry) if axes else carry


def _blank(like: jax.ShapeDtypeStruct) -> jax.Array:
    return jax.lax.full_like(like, 0)


def _vary(leaf: jax.Array, axes: frozenset[Any]) -> jax.Array:
    return jax.lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying")


def _resume(monitor: stopping.Monitor, problem: Problem, value: jax.Array) -> stopping.Monitor:
    """Keeps the first solve's tolerance, unless the value shows that the problem changed."""
    restart, before = problem.start.restart, problem.start.prev_value
    assert restart is not None and before is not None
    same = jnp.isclose(value, before.astype(value.dtype), 100 * trees.epsilon(value), 0)
    return monitor._replace(
        initial_residual=jnp.where(same, restart.initial_residual, 0), curvature=restart.curvature
    )


def step(problem: Problem, carry: Carry) -> Carry:
    """Evaluates the trial point, judges it, and has the method propose the next."""
    trial, last, count = carry.trial, carry.accepted, carry.evaluations
    eps = trees.epsilon(trial)
    value, aux, grads = _value_and_grad(problem, trial)
    updates, state = problem.transformation().update(
        grads,
        carry.method_state,
        trial,
        value=value,
        grad=grads,
        # Optax's line searches reject any extra argument that `value_fn` does not name.
        value_fn=lambda params, grad_fn=None: problem.evaluate(params)[0],
        grad_fn=lambda params: _value_and_grad(problem, params)[2],
    )
    state = trees.cast_like(state, carry.method_state)
    stepsize, prev_stepsize = _stepsize(state), _stepsize(carry.method_state)

    if problem.prox is None:
        following = optax.apply_updates(trial, updates)
        estimate, distance, params_norm = norms(grads, Difference(trial, last.params), trial)
        residual = grad_norm = estimate
    else:
        assert prev_stepsize is not None
        (following,) = published(state, "next_params")
        (subgradient,) = published(carry.method_state, "subgradient")
        full = trees.combine((1, grads), (1, subgradient))
        moved = Difference(trial, last.params)
        estimate, distance, params_norm, grad_norm = norms(full, moved, trial, grads)
        floor = stationarity.rounding_floor(params_norm, prev_stepsize, eps)
        estimate = jnp.where(count == 0, last.residual, estimate)
        residual = jnp.maximum(estimate, jnp.where(count == 0, 0, floor))

    finite = jnp.isfinite(value) & jnp.isfinite(residual) & jnp.isfinite(params_norm)
    accepted = finite
    for rejections in published(state, "rejections"):
        accepted &= (rejections == 0) | (count == 0)
    grew = jnp.array(False)
    if stepsize is not None and prev_stepsize is not None:
        grew = stepsize > prev_stepsize
    seen = stopping.Observation(
        step=count,
        value=value,
        residual=residual,
        estimate=estimate,
        grad_norm=grad_norm,
        prev_residual=last.residual,
        distance=distance,
        params_norm=params_norm,
        stepsize_grew=grew,
        finite=finite,
        accepted=accepted,
    )
    monitor, status = stopping.check(carry.monitor, seen, problem.limits, eps)
    point = jax.tree.map(
        lambda new, old: jnp.where(accepted | (count == 0), new, old),
        Point(trial, value, residual, aux),
        last,
    )
    record = carry.history
    if record is not None:
        record = history.record(record, _entry(point, count, state))
    return Carry(following, point, state, monitor, record, count + 1, status)


def finish(carry: Carry) -> Solution:
    point, steps, record = carry.accepted, carry.evaluations - 1, carry.history
    if record is not None:
        record = history.finish(record, _entry(point, steps, carry.method_state))
    restart = Restart(carry.method_state, carry.monitor.initial_residual, carry.monitor.curvature)
    return Solution(
        point.params, point.value, point.residual, steps, carry.status, point.aux, record, restart
    )


def solve(problem: Problem) -> Solution:
    bar = Bar()

    def report(carry: Carry, done: bool) -> Carry:
        if problem.progress:
            point, limit = carry.accepted, problem.limits.max_steps
            bar.report("step", carry.evaluations - 1, limit, point.value, point.residual, done)
        return carry

    first = start(problem)
    pack, unpack = packing(first)
    final = jax.lax.while_loop(
        lambda packed: unpack(packed).status == RUNNING,
        lambda packed: pack(report(step(problem, unpack(packed)), done=False)),
        pack(first),
    )
    return finish(report(unpack(final), done=True))
