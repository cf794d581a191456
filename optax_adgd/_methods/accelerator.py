"""Quasi-Newton steps for ``adprox``, with any proximal operator. A heuristic.

The model is of the gradient mapping ``G = (x - prox(x - λ g)) / λ``, which on a fixed set of
active constraints is the gradient in the free directions. Replacing ``λ G`` by ``H G`` *before*
the prox keeps every iterate exactly feasible.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature import decrease, memory
from optax_adgd._curvature.memory import Memory
from optax_adgd._curvature.secant import Point, Secant
from optax_adgd._curvature.stepsize import AdGDState
from optax_adgd._methods.operators import Prox, apply_prox
from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import Difference, norms, unit
from optax_adgd._numerics.reductions import inner
from optax_adgd._numerics.scalars import representable
from optax_adgd._numerics.trees import AxisName, Tree
from optax_adgd._rules import divide

_SLOTS = 10  # pairs; part of the checkpoint format
_MAX_REJECTIONS = 4  # in a row; by then the step is an eightieth, and a plain one does as well
_MAX_GROWTH = 10.0  # of a model step's length over the last one's, as in ``quasi_newton``
_SHORTENING = 3.0  # of a rejected step; the penalty's kinks rule out interpolation
_SLACK_KEPT = 0.5  # the share of past decrease that a later step may give back; the rest is sure


class Acceleration(NamedTuple):
    """What the accelerated method adds. Its layout is a checkpoint format."""

    memory: Memory
    prev_mapping: Tree  # the gradient mapping at the last accepted point
    prev_subgradient: Tree
    prev_value: jax.Array
    slack: jax.Array
    length: jax.Array  # of the model's part of the last step; 0 for a plain step
    rejections: jax.Array


def start(params: Tree, axis_name: AxisName) -> Acceleration:
    return Acceleration(
        memory=memory.init(params, _SLOTS, axis_name),
        prev_mapping=trees.zeros(params, wide=True),
        prev_subgradient=trees.zeros(params, wide=True),
        prev_value=trees.replicated(params, 0),
        slack=trees.replicated(params, 0),
        length=trees.replicated(params, 0),
        rejections=trees.replicated(params, 0, jnp.int32),
    )


class Accelerator(NamedTuple):
    """One step: ``judge`` the trial, and then ask for the ``shifted`` point."""

    prox: Prox
    past: Acceleration
    old: AdGDState
    subgradient: Tree  # of the penalty at the trial
    axis_name: AxisName

    def judge(self, trial: Point, secant: Secant) -> tuple[jax.Array, "Accelerator"]:
        """Accepts a model step if loss plus penalty rose by no more than the slack."""
        past, tried = self.past, secant.moved & (self.old.points > 0)
        rise = self._rise(trial, tried, jnp.where(tried, secant.distance, 0))
        accepted = secant.finite & ((past.length == 0) | (rise <= past.slack))
        slack = jnp.where(tried, _SLACK_KEPT * (past.slack - rise), 0)
        value = past.prev_value if trial.value is None else decrease.as_value(trial.value, slack)
        past = past._replace(
            prev_subgradient=trees.where(accepted, self.subgradient, past.prev_subgradient),
            prev_value=jnp.where(accepted, value, past.prev_value),
            slack=jnp.where(accepted, jnp.where(slack > 0, slack, 0), past.slack),
            rejections=jnp.where(accepted, 0, past.rejections + 1),
        )
        return accepted, self._replace(past=past)

    def _rise(self, trial: Point, tried: jax.Array, distance: jax.Array) -> jax.Array:
        """A prox does not reveal its penalty's value, so that part is by the trapezoid rule."""
        old, past = self.old, self.past
        along = unit(trees.subtract(trial.params, old.prev_params), distance)
        trapezoid = lambda a, b: inner(along, trees.combine((0.5, a), (0.5, b)), self.axis_name)
        loss = trapezoid(trees.where(tried, trial.grads, old.prev_grads), old.prev_grads) * distance
        if trial.value is not None:
            loss = decrease.line(past.prev_value, trial.value, loss, 0 * distance, tried).mean_slope
        return loss + trapezoid(self.subgradient, past.prev_subgradient) * distance

    def shifted(
        self, point: Tree, new: AdGDState, secant: Secant, accepted: jax.Array
    ) -> tuple[Tree, Acceleration]:
        """The plain step's ``point``, moved so that the prox makes a quasi-Newton step of it."""
        past, lam, eps = self.past, new.stepsize, trees.epsilon(new.prev_params)
        plain, _ = apply_prox(self.prox, point, lam, point)
        mapping = trees.combine((1 / lam, trees.subtract(new.prev_params, plain)))
        stepped = accepted & secant.moved & (self.old.points > 0)
        model, size = self._learn(new, mapping, secant, stepped)

        direction = memory.apply(model, unit(mapping, size), self.axis_name)
        reach = norms(direction, axis_name=self.axis_name)[0]
        reach = jnp.where((model.pairs > 0) & jnp.isfinite(reach), reach, 0)
        growth = jnp.where(self.old.points > 1, _MAX_GROWTH, _MAX_GROWTH / eps**0.5)
        radius = jnp.where(stepped, growth * jnp.maximum(secant.distance, lam * size), jnp.inf)
        radius = jnp.where(accepted, radius, past.length / _SHORTENING)
        length = jnp.minimum(model.scale * size * reach, radius)
        shift = trees.combine(
            (jnp.where(length > 0, lam, 0), mapping), (-length, unit(direction, reach))
        )
        past = past._replace(memory=model, prev_mapping=mapping, length=length)
        return trees.combine((1, point), (1, shift)), past

    def _learn(
        self, new: AdGDState, mapping: Tree, secant: Secant, stepped: jax.Array
    ) -> tuple[Memory, jax.Array]:
        """The model after this step, and the norm of ``mapping``."""
        past, axis_name, eps = self.past, self.axis_name, trees.epsilon(new.prev_params)
        size, change = norms(mapping, Difference(mapping, past.prev_mapping), axis_name=axis_name)
        distance = jnp.where(stepped, secant.distance, 0)
        pair = memory.make_pair(
            past.memory,
            unit(trees.subtract(new.prev_params, self.old.prev_params), distance),
            unit(trees.subtract(mapping, past.prev_mapping), change),
            axis_name,
        )
        convex = (pair.cosine * change > eps * size) & (pair.cosine > eps)
        stuck = secant.finite & ~secant.moved & (secant.grad_change == 0)
        action = memory.Action(
            store=stepped & convex,
            clear=(past.rejections >= _MAX_REJECTIONS) | stuck | (stepped & ~convex),
            scale=representable(divide(distance, change)),
        )
        return memory.update(past.memory, pair, action, axis_name), size
