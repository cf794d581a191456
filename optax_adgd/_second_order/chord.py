"""The chord method on the face of a prox: Newton's steps, all with one measured Hessian.

A step replaces ``t G`` by ``Z Zᵀ G`` in the input of the prox, where ``G`` is the gradient mapping
and ``Z Zᵀ`` the inverse Hessian. So every point is feasible, and a zero may yet leave the face.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature.method_info import ProximalStep
from optax_adgd._curvature.secant import Point
from optax_adgd._methods.operators import apply_prox
from optax_adgd._numerics import trees
from optax_adgd._numerics.arrays import matmul
from optax_adgd._numerics.branches import while_loop
from optax_adgd._numerics.reductions import inner, largest
from optax_adgd._problem import stationarity
from optax_adgd._problem.problem import Problem
from optax_adgd._second_order import face
from optax_adgd._second_order.accuracy import Newton
from optax_adgd._second_order.curvature import Curvature
from optax_adgd._second_order.local import Local

_CONTRACTION = 0.25  # of the promised gain in a step; with less, the Hessian no longer holds


class Chord(NamedTuple):
    end: ProximalStep
    moved: jax.Array  # whether that is lower than the start
    arrived: jax.Array  # whether the last step was small
    evaluations: jax.Array


class _Iterate(NamedTuple):
    best: ProximalStep
    value: jax.Array  # of the loss there
    moved: jax.Array
    trial: ProximalStep
    newton: Newton  # the size of the step to that
    evaluations: jax.Array
    goes_on: jax.Array


def solve(problem: Problem, local: Local, found: Curvature, allowed: jax.Array) -> Chord:
    """In the caller's units, with at most ``allowed`` evaluations."""
    prox, factor, target = problem.prox, found.factor, found.rounding.first_order_target
    assert prox is not None and factor is not None and local.proximal is not None
    start, stepsize = local.proximal

    def newtons(at: Point) -> tuple[ProximalStep, Newton]:
        (params, _, grads), t = at, face.stepsize(at, stepsize)
        wide = jax.tree.map(trees.widen, params)
        mapping = stationarity.gradient_mapping(prox, params, grads, t)
        heading = matmul(-local.scaling.gradient(mapping), factor)
        step = matmul(factor, heading)
        subgradient = trees.subtract(mapping, grads)
        point = trees.combine((1, wide), (t, subgradient), (1, local.scaling.params(step, wide)))
        size = Newton(largest(local.relative(step)), inner(heading, heading) / 2)
        return ProximalStep(*apply_prox(prox, point, t, params)), size

    def iterate(old: _Iterate) -> _Iterate:
        value, _, grads = problem.value_and_grad(old.trial.params)
        value = value.astype(old.value.dtype)
        trial, newton = newtons(Point(old.trial.params, value, grads))
        # A convex penalty rises by no more than its subgradient at the end says.
        step, noise = trees.subtract(old.trial.params, old.best.params), found.rounding.noise
        rise = value - old.value + inner(old.trial.subgradient, step)
        contracts = newton.gain <= _CONTRACTION * old.newton.gain
        better = jnp.isfinite(rise + newton.gain) & (rise <= jnp.where(contracts, noise, -noise))
        count = old.evaluations + 1
        goes_on = better & contracts & ~newton.within(target) & (count < allowed)
        new = _Iterate(old.trial, value, better, trial, newton, count, goes_on)
        return trees.where(better, new, old)._replace(evaluations=count, goes_on=goes_on)

    trial, newton = newtons(start)
    best, value = trial._replace(params=start.params), local.here.value
    usable = (allowed > 0) & found.definite & found.bounds_gain
    goes_on = usable & ~newton.within(target)
    first = _Iterate(best, value, allowed < allowed, trial, newton, 0 * allowed, goes_on)
    last = while_loop(lambda state: state.goes_on, iterate, first)
    arrived = usable & last.newton.within(target)
    # One more step is free, and brings the subgradient up to date.
    end = trees.where(arrived, last.trial, last.best)
    return Chord(end, last.moved | arrived, arrived, last.evaluations)
