"""Recognising, from the optimizer state alone, that training has stopped or been misled."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from optax_adgd._curvature import noise, tally
from optax_adgd._curvature.method_info import MethodInfo, method_infos
from optax_adgd._methods import direction
from optax_adgd._methods.same_batch import WARMUP

_UPHILL_STEPS = 8  # of the first ten; momentum alone carries fewer uphill
_RUNAWAY_STEPS = 200  # in which λ grows at least ten thousandfold

_ADVICE = (
    "The gradient kept changing while the parameters did not, as happens on minibatches, with "
    "dropout or any other noise. Use `optax_adgd.adapt` or `optax_adgd.adsgd` for those."
)
_SKIPPED = (
    "`adapt` has skipped {} of {} batches, because their gradient was NaN or infinite. That can "
    "happen while the loss is finite, as with `jnp.linalg.norm` or `jnp.sqrt` at 0. "
    "`jax.debug_nans()` finds the operation."
)
_AFTER = (
    "Momentum after `adapt`, such as `optax.ema`, delays the steps that it judges: remove that, or "
    "set `max_rate`."
)
_RUNAWAY = (
    "The rate of `adapt` has run away: it has been growing for {} steps or more. The loss may "
    f"have no minimum, or the gradient the wrong sign. {_AFTER}"
)
_EXPLODED = (
    "The rate of `adapt` has run away: the gradient has grown to a hundred times its first size. "
    "For a GAN or any other two players, use less momentum: `adapt(optax.adam(1.0, b1=0.5))`. "
    f"{_AFTER} That cap also helps in any other case."
)
_COLLAPSED = (
    "The rate of `adapt` has collapsed: its steps are lost in the rounding of the parameters. "
    "Look for one enormous gradient, and check `init_stepsize`, `anneal_steps` and `grad_fn`. "
    "A new `init` from these parameters searches for a rate again."
)


def diagnose(state: Any) -> str | None:
    """Returns what has gone wrong in an optimizer state, or ``None`` if nothing has.

    For ``adapt``, it reports skipped batches, a rate that has run away or collapsed, and a base
    that points uphill or lacks momentum. For a full-batch method, it recognises minibatch
    gradients: they keep changing while the parameters stand still, which a fixed loss cannot
    do, not even at its minimum. Call it outside ``jit``, for example once an epoch.

    Args:
        state: the state of any Optax chain that contains one of this package's methods,
            or a pytree that holds it, such as a ``TrainState``.

    Example:
        >>> import jax.numpy as jnp, optax_adgd as oa
        >>> print(oa.diagnose(oa.adgd().init(jnp.zeros(2))))
        None
    """
    found = method_infos(state)
    if not found:
        raise ValueError(
            "`state` holds no state of an optax_adgd method. Pass the optimizer state."
        )
    faults = (fault for info in found for fault in _faults(info))
    return " ".join(dict.fromkeys(faults)) or None


def _read(leaf: Any) -> np.ndarray:
    return np.asarray(leaf[...])  # NNX wraps its leaves


def _faults(info: MethodInfo) -> Iterator[str]:
    if info.tally is not None:
        yield from _faults_of_adapt(info)
        return
    stepsize = _read(info.stepsize)
    known = noise.unpack(0 if info.noisy_steps is None else _read(info.noisy_steps))
    if np.any(known.phase != noise.LISTENING):
        yield f"`adgd` has changed to its fallback for noisy gradients, which is slow. {_ADVICE}"
    elif np.any(known.evidence >= noise.CERTAIN):
        yield f"Training has stopped, because the stepsize has collapsed. {_ADVICE}"
    elif np.any((stepsize > 0) & (stepsize <= np.finfo(stepsize.dtype).tiny)):
        yield (
            "Training has stopped: the stepsize is the smallest number there is, because the "
            "gradient or the loss keeps being NaN or infinite. Check the data and the loss."
        )


def _faults_of_adapt(info: MethodInfo) -> Iterator[str]:
    seen, steps = tally.unpack(_read(info.tally)), _read(info.steps)
    if skipped := int(np.max(seen.skipped)):
        yield _SKIPPED.format(
            "at least " * (skipped == tally.MOST.skipped) + str(skipped), steps.max()
        )
    blind = (seen.informed == 0) & (_read(info.sensitivity) <= 0)
    if np.any(seen.ascents >= _UPHILL_STEPS):
        yield direction.UPHILL
    elif np.any(seen.runaway == tally.MOST.runaway):
        yield _EXPLODED
    elif np.any(seen.runaway >= _RUNAWAY_STEPS):
        yield _RUNAWAY.format(_RUNAWAY_STEPS)
    elif np.any(seen.collapsed):
        yield _COLLAPSED
    elif np.any(blind & (_read(info.stepsize) > 0) & (steps > WARMUP)):
        yield direction.NO_MOMENTUM
