"""A way to pass extra arguments through Flax linen's ``TrainState``."""

import functools
from typing import Any, TypeVar

import optax

TrainState = TypeVar("TrainState")


def apply_gradients(state: TrainState, *, grads: Any, **extra_args: Any) -> TrainState:
    """``state.apply_gradients(grads=grads)``, with ``extra_args`` sent to the optimizer.

    ``adsgd`` needs ``grad_fn=`` and ``adqn`` needs ``value=``, which the method itself
    would take for fields of the state. Set such fields, ``batch_stats`` for example, with
    ``.replace`` on the result.
    """
    original: Any = state
    update = functools.partial(optax.with_extra_args_support(original.tx).update, **extra_args)
    bound = original.replace(tx=optax.GradientTransformation(original.tx.init, update))
    return bound.apply_gradients(grads=grads).replace(tx=original.tx)
