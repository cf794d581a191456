"""Recognising, from the optimizer state alone, that training has silently stopped."""

from typing import Any

import numpy as np

from optax_adgd._methods.base import published

_NOISY_STEPS = 20


def diagnose(state: Any) -> str | None:
    """Returns what has gone wrong in an optimizer state, or ``None`` if nothing has.

    It recognises a full-batch method that is being fed minibatch gradients: the gradient
    keeps changing while the parameters stand still, which a fixed loss cannot do, not even
    at its minimum. Call it outside ``jit``, for example once an epoch.

    Args:
        state: the state of any Optax chain that contains one of this package's methods,
            or a pytree that holds it, such as a ``TrainState``.

    Example:
        >>> import jax.numpy as jnp, optax_adgd as oa
        >>> print(oa.diagnose(oa.adgd().init(jnp.zeros(2))))
        None
    """
    stepsizes = [np.asarray(leaf[...]) for leaf in published(state, "stepsize")]
    if not stepsizes:
        raise ValueError(
            "`state` holds no state of an optax_adgd method. Pass the optimizer state."
        )
    if any(np.any(count[...] >= _NOISY_STEPS) for count in published(state, "noisy_steps")):
        return (
            "Training has stopped: the gradient keeps changing while the parameters do not, so "
            "the stepsize has collapsed. This happens on minibatch gradients, dropout or any "
            "other noise. Use `optax_adgd.adsgd` for those."
        )
    if any(np.any((s > 0) & (s <= np.finfo(s.dtype).tiny)) for s in stepsizes):
        return (
            "Training has stopped: the stepsize is the smallest number there is, because the "
            "gradient or the loss keeps being NaN or infinite. Check the data and the loss."
        )
    return None
