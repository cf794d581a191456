"""Warnings, and notes on an error in a caller's function that our way of calling may explain."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

_LIBRARIES = "optax_adgd", "jax", "optax", "flax", "contextlib"
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_UNTRACEABLE = (
    "optax_adgd compiles this function, so it sees no values of its parameters, nor of the arrays "
    "and floats in `args`. Use `jax.numpy` for NumPy and `math`, and `jnp.where` or `jax.lax.cond` "
    "for `if` and for a boolean index. Pass pandas and SciPy data in `args`. Call code that must "
    "stay as it is through `jax.pure_callback`, with its gradient in a `jax.custom_vjp`: see "
    '"A loss outside JAX" in docs/inputs.md.'
)
_LIST = (
    "`{}` holds a list or tuple of numbers. That is a pytree, so it arrives as a list or tuple of "
    "scalars. To get an array, pass `jnp.array(...)`."
)
_PANDAS = (
    "A pandas {} in `{}` became a plain array, with no labels. Pass the columns that you need, as "
    'in `{{"x": frame["x"], "y": frame["y"]}}`, or all of them as `dict(frame)`.'
)
_SPARSE = (
    "A SciPy sparse matrix in `{}` became a `jax.experimental.sparse.BCOO`. Multiply with `@`, or "
    "pass `matrix.toarray()`."
)


class AdGDWarning(UserWarning):
    """The call goes on, but its result or its cost may not be what the caller expects."""


def warn(message: str) -> None:
    """At the caller's own line, so that Python shows it once for that line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AdGDWarning, stacklevel=level)


def notes_on(**arguments: Any) -> list[str]:
    """What a caller may not expect of these arguments."""
    notes = []
    for name, tree in arguments.items():
        for node in jax.tree.leaves(tree, is_leaf=_is_row_of_numbers):
            library = type(node).__module__
            if _is_row_of_numbers(node):
                notes.append(_LIST.format(name))
            elif library.startswith("pandas"):
                notes.append(_PANDAS.format(type(node).__name__, name))
            elif library.startswith("scipy.sparse"):
                notes.append(_SPARSE.format(name))
    return list(dict.fromkeys(notes))


def _is_row_of_numbers(node: Any) -> bool:
    is_number = lambda entry: isinstance(entry, int | float | complex | np.number)
    return type(node) in (list, tuple) and len(node) > 0 and all(map(is_number, node))


@contextlib.contextmanager
def on_error(notes: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # NumPy and pandas turn some of JAX's errors into their own.
        untraceable = any(isinstance(e, _NEEDS_VALUES) for e in (error, error.__cause__))
        for note in [_UNTRACEABLE] if untraceable else notes:
            if note not in getattr(error, "__notes__", ()):
                error.add_note(note)
        raise
