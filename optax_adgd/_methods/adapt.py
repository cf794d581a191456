"""AdGD's stepsize for the direction of any Optax optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adgd._curvature.standing import Standing
from optax_adgd._methods import direction, same_batch
from optax_adgd._methods.base import Method, check_number, check_positive, static
from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import count_entries, norms, size_terms, sums
from optax_adgd._numerics.scalars import cast, representable
from optax_adgd._numerics.trees import AxisName, Tree
from optax_adgd._rules import Scalar, divide

_FIRST_STEP = 1e-3  # of ‖x‖, or of 1 from 0
_GROWTH, _EARLY_GROWTH = 1.05, 2.0  # of λ in a step; early, every step is measured


class AdaptState(NamedTuple):
    """State of ``adapt``. Its layout is a checkpoint format."""

    count: jax.Array  # type: ignore[assignment]  # Optax's name, which hides tuple.count
    base: Any
    stepsize: jax.Array  # λ; 0 until the base has given a direction
    sensitivity: jax.Array  # the mean over log time of ‖Δg‖ / (‖g‖ λ)
    direction_size: jax.Array  # the root mean square of the base's update, when last measured
    measured_at: jax.Array  # the steps made by then
    refresh_due: jax.Array  # whether the next update should call ``grad_fn``

    def adgd_standing(self) -> Standing:
        return Standing(self.stepsize)


class _Probe(NamedTuple):
    measured: jax.Array
    sensitivity: jax.Array
    stepsize: jax.Array  # of the step that was tried
    direction_size: jax.Array


class Adapt(Method):
    name = "adapt"

    base: Any
    init_stepsize: Scalar | None
    alpha: Scalar
    anneal_steps: Scalar | None
    min_distance: Scalar
    refresh_every: Any
    weight_decay: Scalar | None
    multiplier: Any
    axis_name: AxisName = static()

    def init(self, params: Tree) -> AdaptState:
        number = lambda value, dtype=None: trees.replicated(params, value, dtype)
        base = self.base.init(jax.tree.map(trees.widen, params))
        return AdaptState(
            count=number(0, jnp.int32),
            base=jax.tree.map(lambda leaf: trees.beside(params, leaf), base),
            stepsize=number(0),
            sensitivity=number(0),
            direction_size=number(0),
            measured_at=number(0, jnp.int32),
            refresh_due=number(True, jnp.bool_),
        )

    def update(self, grads: Tree, state: Any, params: Tree, **extra: Any) -> tuple[Tree, Any]:
        batch, wide = same_batch.batch_of(self.name, extra), jax.tree.map(trees.widen, params)
        # To the base, a batch that is not finite is one with no gradient.
        finite = jnp.isfinite(sums(size_terms(grads), axis_name=self.axis_name)[0])
        grads = trees.where(finite, grads, trees.zeros(grads, wide=True))
        with jax.numpy_dtype_promotion("standard"):  # Optax's Adam needs it
            update, base = optax.with_extra_args_support(self.base).update(
                grads, state.base, wide, **extra
            )

        zero = jnp.zeros_like(state.stepsize)
        probe = batch.if_refreshing(
            state.refresh_due,
            self.refresh_every,
            lambda: self._probe(batch, params, update, state.stepsize),
            _Probe(jnp.array(False), zero, state.stepsize, state.direction_size),
        )
        state = self._adapt(state._replace(base=base), probe)

        rate = state.stepsize * same_batch.multiplier_at(self.multiplier, state.count, zero)
        terms = [(jnp.where(finite, rate, 0), update)]
        if self.weight_decay is not None:
            # The learning rate at which Adam would take steps of this size.
            like_adam = terms[0][0] * state.direction_size / direction.ADAM_RMS
            terms.append((-like_adam * cast(self.weight_decay, zero), wide))
        count = optax.safe_increment(state.count)
        state = state._replace(
            count=count, refresh_due=same_batch.is_due(count, self.refresh_every)
        )
        return trees.cast_like(trees.combine(*terms), params), state

    def _probe(self, batch: same_batch.Batch, params: Tree, update: Tree, lam: jax.Array) -> _Probe:
        """Compares this batch's gradient here and at least a whole step ahead."""
        length, size = norms(update, params, axis_name=self.axis_name)
        length = jnp.where(jnp.isfinite(length), length, 0)
        lam = jnp.where((lam == 0) & (length > 0), self._first_stepsize(length, size), lam)
        least = cast(self.min_distance, lam) * size / jnp.where(length > 0, length, jnp.inf)
        ahead = trees.combine((1, params), (jnp.maximum(lam, least), update))
        secant = batch.secant(params, trees.cast_like(ahead, params), self.axis_name)

        measured = secant.moved & (secant.grad_norm > 0)
        distance, change, _, grad_norm = (jnp.where(measured, x, 1) for x in secant[1:])
        sensitivity = representable(change / grad_norm * (length / distance))
        entries = jnp.maximum(count_entries(update, self.axis_name), 1)
        return _Probe(measured, sensitivity, lam, length / jnp.sqrt(entries))

    def _first_stepsize(self, length: jax.Array, size: jax.Array) -> jax.Array:
        if self.init_stepsize is not None:
            return representable(cast(self.init_stepsize, size))
        return representable(_FIRST_STEP * jnp.where(size > 0, size, 1) / representable(length))

    def _adapt(self, state: AdaptState, probe: _Probe) -> AdaptState:
        """Applies the rule to the mean sensitivity on every step, measured or not."""
        old = state.sensitivity
        measured_at = jnp.where(probe.measured, state.count + 1, state.measured_at)
        share = _share_of_log_time(cast(measured_at, old), cast(state.measured_at, old))
        share = jnp.where(probe.measured, share, 0)
        mean = (1 - share) * old + share * probe.sensitivity

        alpha = cast(self.alpha, old)
        if self.anneal_steps is not None:
            alpha /= jnp.sqrt(1 + cast(state.count, old) / cast(self.anneal_steps, old))
        growth = jnp.where(state.count < same_batch.WARMUP, _EARLY_GROWTH, _GROWTH)
        grows = (state.stepsize > 0) & (probe.direction_size > 0)
        grown = jnp.where(grows, representable(cast(growth, old) * probe.stepsize), probe.stepsize)
        return state._replace(
            stepsize=jnp.minimum(grown, divide(alpha, mean)),
            sensitivity=mean,
            direction_size=probe.direction_size,
            measured_at=measured_at,
        )


def _share_of_log_time(now: jax.Array, before: jax.Array) -> jax.Array:
    """The weight of the steps since ``before``, if each tenfold stretch of the run counts alike.

    Long steps flatten the loss. In a plain mean over time they would so lengthen themselves.
    """
    elapsed = jnp.log1p((now - before) / (before + same_batch.WARMUP))
    return elapsed / jnp.log1p(jnp.maximum(now, 1) / same_batch.WARMUP)


def adapt(
    base: optax.GradientTransformation | None = None,
    *,
    multiplier: Scalar | Callable[[Any], Any] = 1.0,
    weight_decay: Scalar | None = None,
    alpha: Scalar = 0.6,
    anneal_steps: Scalar | None = 500,
    min_distance: Scalar = 0.02,
    refresh_every: int | jax.Array = 20,
    init_stepsize: Scalar | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Any Optax optimizer with no learning rate, for minibatches. A heuristic: no proof.

    For a gradient step, AdGD's ``λ = α / L`` says that a step changes the gradient by α of its
    norm. That form suits any direction ``u``:

    .. math::
        S_k &= \frac{\|\nabla f_\xi(x_k + \lambda u_k) - \nabla f_\xi(x_k)\|}
            {\lambda \|\nabla f_\xi(x_k)\|} \\
        \lambda_k &= \min\Big\{1.05\, \lambda_{k-1}, \frac{\alpha}{\bar S_k \sqrt{1 + k/K}}\Big\} \\
        x_{k+1} &= x_k + \text{multiplier} \cdot \lambda_k u_k

    Both gradients are of one batch ξ. :math:`\bar S_k` is the mean of S so far, in which
    step j has a weight of about 1 / (j + 10).

    ``update`` takes the extra arguments of :func:`adsgd`, and hands them all on to ``base``. A
    batch whose gradient is not finite is skipped.

    Args:
        base: gives ``u``, at any constant learning rate, as ``optax.adam(1.0)`` does. By
            default, Muon on hidden matrices and Adam on embeddings, biases and narrow layers.
        multiplier: a number or an Optax schedule that scales the step, but not λ. A schedule
            belongs here: in ``base``, the rule would undo it.
        weight_decay: decoupled, and in AdamW's units: each step shrinks all parameters by
            ``weight_decay`` times the rate at which Adam would take steps of that size.
        alpha: α.
        anneal_steps: K. From about this step on, λ falls as 1 / √k, to average out the
            noise. ``None`` turns that off.
        min_distance: a step shorter than ``min_distance * ‖x‖`` is extended to that length to
            measure S. Over a shorter one, ReLU's kinks pass for curvature.
        refresh_every: steps between calls of ``grad_fn``, after the first ten.
        init_stepsize: λ₀. By default the first step is a thousandth of ``‖x‖``.
        axis_name: the ``shard_map`` or ``pmap`` axes over which parameters are split.

    Example:
        >>> import jax, jax.numpy as jnp, optax, optax_adgd as oa
        >>> loss = lambda w, x: jnp.mean((x @ w - x.sum(1)) ** 2)
        >>> optimizer, w = oa.adapt(optax.adam(1.0)), jnp.zeros(2)
        >>> @jax.jit
        ... def step(w, state, batch):
        ...     grad_fn = lambda p: jax.grad(loss)(p, batch)
        ...     updates, state = optimizer.update(grad_fn(w), state, w, grad_fn=grad_fn)
        ...     return optax.apply_updates(w, updates), state
        >>> state = optimizer.init(w)
        >>> for batch in jax.random.normal(jax.random.key(0), (300, 16, 2)):
        ...     w, state = step(w, state, batch)
        >>> print(w.round(2))
        [1. 1.]
    """
    base = direction.muon() if base is None else base
    if not (hasattr(base, "init") and hasattr(base, "update")):
        raise TypeError(
            f"`base` must be an Optax optimizer, such as `optax.adam(1.0)`, got {base!r}."
        )
    check_positive("alpha", alpha)
    check_positive("anneal_steps", anneal_steps)
    check_number("min_distance", min_distance, lambda d: d >= 0, "not negative")
    check_positive("init_stepsize", init_stepsize)
    same_batch.check_settings(refresh_every, weight_decay, multiplier)
    return Adapt(
        base=base,
        init_stepsize=init_stepsize,
        alpha=alpha,
        anneal_steps=anneal_steps,
        min_distance=min_distance,
        refresh_every=refresh_every,
        weight_decay=weight_decay,
        multiplier=multiplier,
        axis_name=axis_name,
    ).transformation()
