"""A way to pass extra arguments through Flax linen's ``TrainState``."""

import functools
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import optax

TrainState = TypeVar("TrainState")

_OVERWRITTEN = "_overwrite_with_gradient"  # beside it, the optimizer sees only "params"


def apply_gradients(state: TrainState, *, grads: Any, **extra_args: Any) -> TrainState:
    """``state.apply_gradients(grads=grads)``, with ``extra_args`` sent to the optimizer.

    ``adsgd`` needs ``grad_fn=``, ``adapt`` can use it, and ``adqn`` needs ``value=``. Linen's own
    method would take those for fields of the state. Set real fields, ``batch_stats`` for
    example, with ``.replace`` on the result.
    """
    original: Any = state
    if isinstance(grads, Mapping) and _OVERWRITTEN in grads:
        extra_args = {key: _for_trained(arg, original.params) for key, arg in extra_args.items()}
    update = functools.partial(optax.with_extra_args_support(original.tx).update, **extra_args)
    bound = original.replace(tx=optax.GradientTransformation(original.tx.init, update))
    return bound.apply_gradients(grads=grads).replace(tx=original.tx)


def _for_trained(argument: Any, variables: Mapping[str, Any]) -> Any:
    """An extra argument that was written for all the variables, for the trained ones alone."""
    if not callable(argument):
        is_whole = isinstance(argument, Mapping) and _OVERWRITTEN in argument
        return argument["params"] if is_whole else argument
    try:
        jax.eval_shape(lambda: argument(variables))
    except Exception:  # it was written for the trained ones, or will fail again on them
        return argument
    whole = lambda params: type(variables)({**variables, "params": params})  # type: ignore[call-arg]
    return lambda params: _for_trained(argument(whole(params)), variables)
