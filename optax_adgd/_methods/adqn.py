"""A quasi-Newton method with no line search, and AdGD's step as its fallback."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adgd import _rules
from optax_adgd._curvature import decrease, memory, stepsize
from optax_adgd._curvature.memory import Memory
from optax_adgd._curvature.stepsize import AdGDState
from optax_adgd._methods.base import Method, check_count, check_positive, static
from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import norms, unit
from optax_adgd._numerics.scalars import representable, together
from optax_adgd._numerics.trees import AxisName, Tree
from optax_adgd._rules import Scalar, divide

_SLOTS = 16
_MAX_GROWTH = 10.0  # of a model step's length over the last accepted step's
_EXTRAPOLATION = 4.0  # lengthens a step along which the curvature was not positive
_CUT_SHORT = 0.25
_MAX_REJECTIONS = 6  # in a row, after which the model is dropped


class AdQNState(NamedTuple):
    """State of ``adqn``. Its layout is a checkpoint format."""

    inner: AdGDState  # its ``prev_params`` is the last accepted point
    memory: Memory
    prev_value: jax.Array
    length: jax.Array  # of the step last proposed, or 0 if that was AdGD's
    rejections: jax.Array  # trials rejected in a row; 0 if the last one was accepted
    disputes: jax.Array  # see ``decrease.judge``


class AdQN(Method):
    name = "adqn"

    init_stepsize: Scalar | None
    slots: int = static()
    axis_name: AxisName = static()

    def init(self, params: Tree) -> AdQNState:
        return AdQNState(
            inner=stepsize.init(params),
            memory=memory.init(params, self.slots, self.axis_name),
            prev_value=trees.replicated(params, 0),
            length=trees.replicated(params, 0),
            rejections=trees.replicated(params, 0, jnp.int32),
            disputes=trees.replicated(params, 0, jnp.int32),
        )

    def update(self, grads: Tree, state: Any, params: Tree, **extra: Any) -> tuple[Tree, Any]:
        if extra.get("value") is None:
            raise ValueError(
                "adqn needs the loss to accept or reject a step. "
                "Call `update(grads, state, params, value=loss)`."
            )
        old, axis_name, eps = state.inner, self.axis_name, trees.epsilon(params)
        value = decrease.as_value(extra["value"], state.prev_value)
        secant = stepsize.measure(
            params, old.prev_params, grads, old.prev_grads,
            sizes_needed=True, value=value, axis_name=axis_name,
        )  # fmt: skip

        # Judge the trial that the last update proposed.
        tried = secant.moved & (old.points > 0)
        distance = jnp.where(tried, secant.distance, 0)
        change = jnp.where(tried, secant.grad_change, 0)
        step = trees.subtract(params, old.prev_params)
        pair = memory.make_pair(
            state.memory,
            unit(step, distance),
            unit(trees.subtract(grads, old.prev_grads), change),
            old.prev_grads,
            axis_name,
        )
        line = decrease.line(
            state.prev_value, extra["value"], pair.slope, pair.cosine * change, distance, tried
        )
        passed, disputes = decrease.judge(line, state.disputes)
        has_model = state.memory.pairs > 0
        # No gradient step of ours points uphill: something else moved the parameters.
        uphill = tried & (line.slope >= 0)
        accepted = secant.finite & (~tried | passed | (uphill & ~has_model))
        rejections = jnp.where(accepted, 0, state.rejections + 1)

        # Learn from it. A change of gradient below the gradient's rounding is noise.
        convex = (line.bend > eps * secant.grad_norm) & (pair.cosine > eps)
        store = tried & accepted & convex
        same_point = secant.finite & ~tried & (secant.grad_change == 0)
        lost = same_point & (state.length <= eps * secant.params_norm)
        # Behind a projection the model's steps can come to nothing, away from any minimum.
        cut_short = tried & (distance + eps * secant.params_norm < _CUT_SHORT * state.length)
        failed = has_model & (
            (uphill & ~accepted) | lost | cut_short | (rejections >= _MAX_REJECTIONS)
        )
        scale = representable(divide(distance, change * decrease.end_curvature(line, disputes)))
        lam, theta = stepsize.next_stepsize(
            _rules.standard(), secant, old.stepsize, old.theta, old.points,
            init_stepsize=self.init_stepsize, eps=eps,
        )  # fmt: skip

        # The next trial lies on the same line, or follows the model, or is AdGD's step.
        retreats = ~accepted & ~failed & (old.points > 0)
        extends = accepted & tried & has_model & ~convex
        along = jnp.where(secant.finite, decrease.shrink(line), stepsize.RETREAT)
        along = jnp.where(retreats, along, jnp.where(extends, _EXTRAPOLATION, 0))
        # The probe step says nothing about how long a step is safe.
        growth = jnp.where(old.points > 1, _MAX_GROWTH, _MAX_GROWTH / eps**0.5).astype(lam.dtype)
        radius = jnp.where(tried, growth * distance, jnp.where(same_point, state.length, jnp.inf))
        accepted, store, failed, disputes, scale, along, radius = together(
            (accepted, store, failed, disputes, scale, along, radius), lam.dtype
        )

        new = stepsize.record(old, secant, params, grads, lam, theta, accepted)
        model = memory.update(
            state.memory, pair, scale, store=store, clear=failed, axis_name=axis_name
        )
        model = memory.loosen(model, step, grads, tried)
        direction = memory.apply(model, unit(grads, secant.grad_norm), axis_name)
        size = norms(direction, axis_name=axis_name)[0]
        models = accepted & (along == 0) & (model.pairs > 0) & jnp.isfinite(size)
        size = jnp.where(models, size, 0)
        length = jnp.minimum(model.scale * size * secant.grad_norm, radius)
        size, length, descent = together(
            (size, length, jnp.where(models | (along > 0), 0, lam)), lam.dtype
        )
        update = trees.combine(
            (1, trees.subtract(new.prev_params, params)),
            (along, step),
            (-length, unit(direction, size)),
            (-descent, memory.scaled(model, new.prev_grads)),
        )
        return trees.cast_like(update, params), AdQNState(
            inner=new,
            memory=model,
            prev_value=jnp.where(accepted, value, state.prev_value),
            length=length + along * distance,
            rejections=jnp.where(accepted, 0, state.rejections + 1),
            disputes=disputes,
        )


def adqn(
    init_stepsize: Scalar | None = None, *, memory: int | None = None, axis_name: AxisName = None
) -> optax.GradientTransformationExtraArgs:
    """Limited-memory quasi-Newton with one evaluation a step, for full-batch losses.

    This project's extension of AdGD, and a heuristic: it has no convergence proof.
    Each update proposes a trial point. The next one, given ``value=loss`` there,
    accepts it by sufficient decrease or retreats towards the last accepted point.
    Whenever the L-BFGS model is empty or has failed, the step is AdGD's.

    The parameters in a training loop can therefore be a trial that is about to be
    rejected. ``optax.tree.get(state, "prev_params")`` is the last accepted point, and
    ``minimize`` returns only such points.

    Args:
        init_stepsize: λ₀ of the first step. By default a short probe.
        memory: curvature pairs kept, 16 by default. Each is two parameter-sized trees.
        axis_name: the ``shard_map`` or ``pmap`` axes over which parameters are split.

    Example:
        >>> import jax, jax.numpy as jnp, optax, optax_adgd as oa
        >>> loss = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> optimizer, x = oa.adqn(), jnp.array([-1.2, 1.0])
        >>> @jax.jit
        ... def step(x, state):
        ...     value, grads = jax.value_and_grad(loss)(x)
        ...     updates, state = optimizer.update(grads, state, x, value=value)
        ...     return optax.apply_updates(x, updates), state
        >>> state = optimizer.init(x)
        >>> for _ in range(80):
        ...     x, state = step(x, state)
        >>> print(x.round(3))
        [1. 1.]
    """
    check_positive("init_stepsize", init_stepsize)
    # The default is not a number, since `inject_hyperparams` would trace it.
    slots = _SLOTS if memory is None else check_count("memory", memory, 1)
    return AdQN(init_stepsize, slots, axis_name).transformation()
