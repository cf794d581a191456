"""The quasi-Newton driver, for either model, with or without bounds.

A step takes the value and gradient at a trial point. It calls ``measure`` to compare the trial with
the last accepted point, ``judge`` to accept or reject it, ``update_model``, and ``propose`` for the
next trial. Lengths are in the norm of ``size_terms``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd import _rules
from optax_adgd._curvature import damping, decrease, safeguards, stepsize
from optax_adgd._curvature.memory import Memory
from optax_adgd._curvature.method_info import MethodInfo
from optax_adgd._curvature.model import Pair, UpdatePlan
from optax_adgd._curvature.secant import Point, Secant
from optax_adgd._curvature.stepsize import AdGDState
from optax_adgd._methods.bounds import Bounds
from optax_adgd._numerics import trees
from optax_adgd._numerics.reductions import products, size_terms, sums
from optax_adgd._numerics.scalars import cast, representable
from optax_adgd._numerics.trees import AxisName, Tree
from optax_adgd._rules import Scalar, divide

_MAX_GROWTH = 10.0  # of a step's length over the last one's, which one retreat can take back
_FIRST_STEP = 0.25  # of the parameters' size; a longer one can jump a pole or onto a plateau
_CAUTIOUS_STEP = 0.5  # of that size, after a step that was not quadratic; it keeps their signs
_EXTRAPOLATION = 4.0  # of a step with no positive curvature, as in Moré and Thuente's search
_STEADY = 16.0  # a slope this many times its last change is not noise
_CUT_SHORT = 0.25  # of its length; a step that a chain has cut to less was not the model's
_PAST_BOUND = 1.0001  # of the way to a bound, so that rounding does not stop short of it
_SHORT_STEP = 0.25  # the power of ε of a relative step whose quartic term is under rounding
_MAX_REJECTIONS = 6  # in a row, after which the model has failed; with three, 1% of solves fail


class AdQNState(NamedTuple):
    """State of ``adqn``. Its layout is a checkpoint format."""

    inner: AdGDState  # its ``prev_params`` is the last accepted point
    memory: Any  # a ``Model``
    prev_value: jax.Array
    length: jax.Array  # of the step last proposed
    rejections: jax.Array  # trials rejected in a row; 0 if the last one was accepted
    disputes: jax.Array  # see ``decrease.judge``

    def adgd_standing(self) -> MethodInfo:
        return self.inner.adgd_standing()._replace(rejections=self.rejections)


class Setting(NamedTuple):
    """What stays the same from step to step."""

    eps: float
    bounds: Bounds = Bounds()
    init_stepsize: Scalar | None = None
    axis_name: AxisName = None
    chained: bool = False  # whether something else may alter the steps
    scaled: bool = False  # whether 1 is a typical size for every parameter
    random_norm: jax.Array | None = None  # see ``damping``
    typical: Tree = None  # each parameter's typical size more exactly, from 1 to 2

    def metric(self, step: Tree, params: Tree) -> Tree:
        """``step`` such that its norm is its length: if possible, relative to each parameter."""
        if not self.scaled:
            return step
        sizes = trees.sizes(params)
        if self.typical is not None:
            sizes = jax.tree.map(jnp.maximum, sizes, self.typical)
        return trees.divide_each(step, sizes)


class Trial(NamedTuple):
    """A point, measured against the last accepted one."""

    point: Point
    secant: Secant
    tried: jax.Array  # whether it is finite and the end of a step
    pair: Pair
    line: decrease.Line
    convex: jax.Array
    length: jax.Array  # of the step, and
    extent: jax.Array  # of the parameters, in the setting's metric
    escaped: jax.Array  # whether the parameters have left the finite numbers


class Limits(NamedTuple):
    """On the next step's length."""

    shortest: Any
    longest: Any
    refused: Any  # whether a finite trial in a box was rejected

    @staticmethod
    def wide(state: AdQNState) -> "Limits":
        """For a model that has just been measured: up to the size of the parameters."""
        return Limits(0, trees.size(state.inner.prev_params) ** 0.5, False)


class Verdict(NamedTuple):
    accepted: jax.Array
    store: jax.Array  # whether the model is to learn from the step
    curvature_factor: jax.Array  # see ``UpdatePlan``
    failed: jax.Array  # whether the model's steps no longer make progress
    disputes: jax.Array
    limits: Limits
    stepsize: jax.Array  # Algorithm 1's, which an empty model takes


def init(params: Tree, model: Any) -> AdQNState:
    return AdQNState(
        inner=stepsize.init(params),
        memory=model,
        prev_value=trees.replicated(params, 0),
        length=trees.replicated(params, 0),
        rejections=trees.replicated(params, 0, jnp.int32),
        disputes=trees.replicated(params, 0, jnp.int32),
    )


def last_accepted(state: AdQNState) -> Point:
    """The last accepted point."""
    return Point(state.inner.prev_params, state.prev_value, state.inner.prev_grads)


def measure(old: Point, new: Point, started: jax.Array, setting: Setting) -> Trial:
    free = setting.bounds.free_at(old.params, old.grads)
    step = trees.subtract(new.params, old.params)
    change, grads = free(trees.subtract(new.grads, old.grads)), free(new.grads)
    vectors = step, change, new.params, grads, setting.metric(step, old.params)
    summed = sums(
        *map(size_terms, vectors),
        products(step, old.grads),
        products(step, change),
        trees.absolute(products(step, grads)),
        *([] if setting.random_norm is None else damping.terms(step, new.params)),
        axis_name=setting.axis_name,
    )
    distance, change_norm, params_norm, grad_norm, length, *inner_products = summed
    slope, curvature, slope_scale, *drift = inner_products
    finite = jnp.isfinite(distance + change_norm) & jnp.isfinite(new.value)
    finite &= jnp.isfinite(curvature) | ~started
    sizes = distance, change_norm, params_norm, grad_norm
    secant = Secant(finite, *(jnp.where(finite, size, 0) for size in sizes))
    tried = secant.moved & started
    distance, change_norm, slope, curvature, length = (
        jnp.where(tried, number, 0) for number in (distance, change_norm, slope, curvature, length)
    )
    pair = Pair(step, change, distance, change_norm, curvature)
    if setting.random_norm is not None:
        pair = damping.damped(pair, secant, setting.random_norm, drift)
    most = trees.size(new.params) ** 0.5 if setting.scaled else jnp.inf
    return Trial(
        point=new,
        secant=secant,
        tried=tried,
        pair=pair,
        line=decrease.line(old.value, new.value, slope, curvature, tried),
        convex=tried & (curvature > setting.eps * slope_scale),  # less is the gradient's rounding
        length=length,
        extent=jnp.minimum(secant.params_norm, most),
        escaped=~jnp.isfinite(params_norm),
    )


def judge(state: AdQNState, trial: Trial, setting: Setting) -> Verdict:
    """Accepts a trial by sufficient decrease, and sizes the next."""
    line, has_model = trial.line, state.memory.pairs > 0
    # Over a long step of our own, a rise of the value is no noise.
    disputable = setting.chained | (trial.length < setting.eps**_SHORT_STEP)
    passed, disputes = decrease.judge(line, state.disputes, disputable)
    # No gradient step of ours points uphill: something else in a chain moved the parameters.
    uphill = trial.tried & (line.slope >= 0) & setting.chained
    accepted = trial.secant.finite & (~trial.tried | passed | (uphill & ~has_model))
    gives_up = ~accepted & (uphill | (state.rejections + 1 >= _MAX_REJECTIONS))
    failed = has_model & (gives_up | _was_ineffective(state, trial, setting))
    store = accepted & trial.convex

    shortest, longest = _length_limits(state, trial, setting)
    # Whatever a chain makes of AdGD's step, that is taken in full.
    longest = jnp.where(setting.chained & (failed | ~(has_model | store)), jnp.inf, longest)
    retreat = decrease.shrink(line) * trial.length
    retreat = jnp.where(trial.tried, retreat, safeguards.RETREAT * state.length)
    # Over the short first step, the values add nothing to the curvature but their noise.
    correction = decrease.end_curvature(line, disputes) - line.curvature
    correction = jnp.where(trial.convex & (state.inner.points > 1), correction, 0)
    return Verdict(
        accepted=accepted,
        store=store,
        curvature_factor=1 + correction / jnp.where(trial.convex, trial.pair.curvature, 1),
        failed=failed,
        disputes=disputes,
        limits=Limits(
            shortest=jnp.where(accepted, shortest, 0),
            longest=jnp.where(accepted, longest, retreat),
            refused=trial.tried & ~accepted & (not setting.bounds.absent),
        ),
        stepsize=_fallback_stepsize(state.inner, trial, accepted, setting),
    )


def _stood_still(state: AdQNState, trial: Trial, eps: float) -> tuple[jax.Array, jax.Array]:
    """Whether the trial is the last point again, and whether rounding lost the step to it."""
    secant = trial.secant
    same = secant.finite & ~trial.tried & (secant.grad_change == 0) & (state.inner.points > 0)
    return same, same & (state.length <= eps * trial.extent)


def _was_ineffective(state: AdQNState, trial: Trial, setting: Setting) -> jax.Array:
    # Behind a projection the model's steps can be cut short, away from any minimum.
    kept = trial.length + setting.eps * trial.extent
    cut_short = trial.tried & (kept < _CUT_SHORT * state.length) & setting.chained
    return cut_short | _stood_still(state, trial, setting.eps)[1] | (state.inner.points == 0)


def _length_limits(state: AdQNState, trial: Trial, setting: Setting) -> tuple[jax.Array, jax.Array]:
    """The least and the greatest length of the step after an accepted one."""
    line, eps, (same_point, lost) = trial.line, setting.eps, _stood_still(state, trial, setting.eps)
    # The probe step says nothing about how long a step is safe.
    first = _FIRST_STEP * jnp.where(trial.extent > 2 * trial.length, trial.extent, 1)
    first = first if setting.scaled else _MAX_GROWTH / eps**0.5 * trial.length
    grown = jnp.maximum(_MAX_GROWTH * trial.length, jnp.where(state.inner.points > 1, 0, first))
    size = jnp.maximum(trial.extent, 1) if setting.scaled else jnp.inf
    longest = jnp.where(lost, size, jnp.where(same_point, state.length, jnp.inf))
    longest = jnp.where(trial.tried, grown, longest)
    if setting.scaled:
        # A step that is long for the parameters needs a loss that has been quadratic so far.
        error = jnp.abs(line.mean_slope - line.trapezoid)
        is_curved = trial.tried & ~(error <= decrease.QUADRATIC * -line.trapezoid)
        longest = jnp.where(is_curved, jnp.minimum(longest, _CAUTIOUS_STEP * size), longest)
    extended = jnp.where(trial.convex, 0, _EXTRAPOLATION * trial.length)
    unstuck = _MAX_GROWTH * (eps * trial.extent)
    return jnp.where(lost & (state.memory.pairs == 0), unstuck, extended), longest


def update_model(state: AdQNState, trial: Trial, verdict: Verdict, setting: Setting) -> AdQNState:
    """Moves to an accepted trial, and updates the model and the stepsize behind it."""
    old, point, lam = state.inner, trial.point, verdict.stepsize
    ratio = representable(lam / representable(old.stepsize))
    theta = jnp.where(verdict.accepted & trial.tried, ratio, old.theta)
    # On noise it stands still only now and then, so only a fixed loss at rest outweighs that.
    fades = ~trial.secant.moved
    inner = stepsize.record(old, point, trial.secant, verdict.accepted, fades)
    # Behind a chain, a step need not be along the model's direction, nor a gradient the loss's.
    what = verdict.store, verdict.curvature_factor, verdict.failed
    plan = UpdatePlan(*what, lam, conjugate=not setting.chained, typical=setting.typical)
    model = state.memory.add_pair(trial.pair, plan, setting.axis_name)
    value = decrease.as_value(trial.point.value, state.prev_value)
    return AdQNState(
        inner=inner._replace(stepsize=lam, theta=theta),
        memory=model,
        prev_value=jnp.where(verdict.accepted, value, state.prev_value),
        length=state.length,
        rejections=jnp.where(verdict.accepted, 0, state.rejections + 1),
        disputes=verdict.disputes,
    )


def enlarge_diagonal(
    state: AdQNState, trial: Trial, when: jax.Array, setting: Setting
) -> AdQNState:
    """Lengthens the steps of entries that have a steady slope but did not move.

    Rounding swallowed their share of the step, so no pair could ever reveal their scale. A
    dense model is left alone: scaling one of its rows would spoil its other directions.
    """
    if not isinstance(state.memory, Memory):
        return state
    grads = setting.bounds.inside(trial.point.grads, trial.point.params)
    lost = lambda s, y, g: (
        trial.tried & when & (s == 0) & (jnp.abs(trees.widen(g)) > _STEADY * jnp.abs(y))
    )
    entries = jax.tree.map(lost, trial.pair.step, trial.pair.change, grads)
    return state._replace(memory=state.memory.enlarge_diagonal(entries))


def _fallback_stepsize(
    old: AdGDState, trial: Trial, accepted: jax.Array, setting: Setting
) -> jax.Array:
    """Rejected trials do not count: the curvature of a far-off cliff says nothing about here."""
    secant = trial.secant
    first = safeguards.probe_stepsize(secant, setting.eps)
    if setting.init_stepsize is not None:
        first = cast(setting.init_stepsize, first)
    bound = divide(secant.distance, secant.grad_change) / 2
    # The paper's θ₀ = ∞ lets the first measurement set λ freely.
    unbounded = (old.points == 1) & secant.curved
    grown = jnp.where(unbounded, jnp.inf, _rules.standard().growth(old.theta) * old.stepsize)
    lam = jnp.where(accepted & trial.tried, jnp.minimum(grown, bound), old.stepsize)
    return representable(jnp.where(old.points == 0, first, lam))


def search_direction(state: AdQNState, setting: Setting) -> tuple[AdQNState, Tree]:
    """The model's step from the last accepted point, in the coordinates that are free."""
    here = last_accepted(state)
    free = setting.bounds.free_at(here.params, here.grads)
    model, direction = state.memory.search_direction(free(here.grads), setting.axis_name)
    return state._replace(memory=model), free(direction)


def length_of(step: Tree, state: AdQNState, setting: Setting) -> jax.Array:
    params = state.inner.prev_params
    measured = setting.metric(setting.bounds.open(params, step), params)
    return sums(size_terms(measured), axis_name=setting.axis_name)[0]


def propose(
    state: AdQNState, direction: Tree, limits: Limits, setting: Setting
) -> tuple[AdQNState, Tree]:
    """The step along ``direction``, at a length within the limits."""
    size = length_of(direction, state, setting)
    usable = jnp.isfinite(size) & (size > 0)
    length = jnp.where(usable, jnp.clip(size, limits.shortest, limits.longest), 0)
    size = jnp.where(usable, size, 1)
    if not setting.bounds.absent:
        # A clipped step may have failed for that alone. If the retreat stopped short of the
        # bound, the next step would be clipped too, and the solve would only creep up to it.
        overshoot = setting.bounds.overshoot(state.inner.prev_params, direction)
        to_bound = _PAST_BOUND * divide(size, overshoot)
        was_clipped = usable & limits.refused & (_PAST_BOUND * to_bound < state.length)
        length = jnp.where(was_clipped, jnp.maximum(length, to_bound), length)
    step = trees.combine((length, jax.tree.map(lambda d: d / size.astype(d.dtype), direction)))
    return state._replace(length=length), trees.where(usable, step, trees.zeros(step))
