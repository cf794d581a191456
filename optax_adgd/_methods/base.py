"""What every transformation is built from: argument checks, and a pytree form."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, dataclass_transform

import jax
import numpy as np
import optax
from jax.tree_util import Partial

from optax_adgd._numerics import internals
from optax_adgd._numerics.trees import Tree


def static() -> Any:
    """Marks a field that changes the compiled program, as opposed to a number."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Method:
    """Hyperparameters with ``init`` and ``update``. Subclasses are pytree dataclasses.

    As a pytree a method can be an argument of a jitted solver, so that building it
    again, or with other numbers, does not compile again.
    """

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

    def init(self, params: Tree) -> Any:
        raise NotImplementedError

    def update(self, grads: Tree, state: Any, params: Tree, **extra: Any) -> tuple[Tree, Any]:
        raise NotImplementedError

    def transformation(self) -> optax.GradientTransformationExtraArgs:
        return optax.GradientTransformationExtraArgs(Partial(_init, self), Partial(_update, self))


def _init(method: Method, params: Tree) -> Any:
    return method.init(params)


def _update(
    method: Method, updates: Tree, state: Any, params: Tree = None, **extra_args: Any
) -> tuple[Tree, Any]:
    if params is None and jax.tree.leaves(updates):
        raise ValueError(
            f"{method.name} needs `params` to measure how far they moved. "
            "Call `update(grads, state, params)`."
        )
    return method.update(updates, state, params, **extra_args)


def bare(transformation: Any) -> Any:
    """The method behind one of this package's transformations, if nothing is chained to it."""
    found = jax.tree.leaves(transformation, is_leaf=lambda node: isinstance(node, Method))
    return found[0] if found and all(isinstance(node, Method) for node in found) else None


def check_number(name: str, value: Any, valid: Callable[[float], bool], expected: str) -> None:
    """Rejects a bad hyperparameter. A traced one can be checked for its shape only."""
    is_number = isinstance(value, int | float | np.number | np.ndarray | jax.Array)
    if not is_number or isinstance(value, bool) or np.ndim(value) != 0:
        raise ValueError(f"`{name}` must be a scalar that is {expected}, got {value!r}.")
    if not isinstance(value, internals.Tracer):
        number = float(np.real(value))
        if not (math.isfinite(number) and valid(number)):
            raise ValueError(f"`{name}` must be finite and {expected}, got {number!r}.")


def check_positive(name: str, value: Any) -> None:
    """Like :func:`check_number`, for an argument that may also be ``None``."""
    if value is not None:
        check_number(name, value, lambda number: number > 0, "positive")


def check_count(name: str, value: Any, least: int) -> int:
    """Rejects anything but a concrete whole number of at least ``least``."""
    if isinstance(value, internals.Tracer):
        raise ValueError(
            f"`{name}` sets the size of arrays, so it cannot be traced. Pass a Python int "
            f"(with `optax.inject_hyperparams`, use `static_args={name!r}`)."
        )
    check_number(name, value, lambda n: n >= least and n == int(n), f"a whole number ≥ {least}")
    return int(np.real(value))
