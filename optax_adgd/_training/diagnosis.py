"""Recognising, from the optimizer state alone, that training has stopped or been misled."""

from typing import Any

import numpy as np

from optax_adgd._curvature import noise
from optax_adgd._curvature.standing import standings

_ADVICE = (
    "The gradient kept changing while the parameters did not, as happens on minibatches, with "
    "dropout or any other noise. Use `optax_adgd.adapt` or `optax_adgd.adsgd` for those."
)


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
    found, read = standings(state), lambda leaf: np.asarray(leaf[...])  # NNX wraps its leaves
    stepsizes = [read(standing.stepsize) for standing in found]
    if not stepsizes:
        raise ValueError(
            "`state` holds no state of an optax_adgd method. Pass the optimizer state."
        )
    heard = [noise.unpack(read(s.noisy_steps)) for s in found if s.noisy_steps is not None]
    if any(np.any(known.phase != noise.LISTENING) for known in heard):
        return f"`adgd` has changed to its fallback for noisy gradients, which is slow. {_ADVICE}"
    if any(np.any(known.evidence >= noise.CERTAIN) for known in heard):
        return f"Training has stopped, because the stepsize has collapsed. {_ADVICE}"
    if any(np.any((s > 0) & (s <= np.finfo(s.dtype).tiny)) for s in stepsizes):
        return (
            "Training has stopped: the stepsize is the smallest number there is, because the "
            "gradient or the loss keeps being NaN or infinite. Check the data and the loss."
        )
    return None
