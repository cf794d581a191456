"""What is lost when a caller's numbers become JAX's, which by default have 32 bits."""

from typing import Any

import jax
import numpy as np

_WIDEN = 'or call `jax.config.update("jax_enable_x64", True)` first.'
_FEWEST_BITS = 12  # of a spread that must be left: half of those in float32
_JITTER = 2.0**-40  # a smaller relative spread is the rounding of a float64 constant
# Only so long a row or column, this far from 0, is judged by itself. Others may be level by chance.
_SHORTEST, _FAR = 8, 1e3
_SAMPLE = 256  # of the rows or columns, and of the entries in each


def wraps(array: Any) -> bool:
    """Whether it holds integers that JAX's type cannot."""
    if not (isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.size):
        return False
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    return narrow != array.dtype and is_outside(array, narrow)


def is_outside(array: np.ndarray, integer_type: Any) -> bool:
    limits = np.iinfo(integer_type)
    return bool(array.min() < limits.min or array.max() > limits.max)


def loss_in(array: Any, has_differences: bool = True) -> str | None:
    """What its conversion loses and the cure, as the rest of a sentence that begins with a name."""
    if wraps(array):
        return (
            "holds integers beyond 32 bits. They are rounded to floats if the loss can take those, "
            f"and otherwise wrap around. Subtract an offset, pass floats, {_WIDEN}"
        )
    if not isinstance(array, np.ndarray | float | complex | np.inexact):
        return None
    array = np.asarray(array)
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind not in "fc" or narrow == array.dtype or not array.size:
        return None
    peak, limits = _largest(array), np.finfo(narrow)
    if peak > float(limits.max) or 0 < peak < float(limits.tiny):
        return f"reaches {peak:.3g}, outside the range of float32. Use other units, {_WIDEN}"
    return lost_differences(array.real, limits.dtype) if has_differences else None


def lost_differences(array: np.ndarray, dtype: Any) -> str | None:
    """Of the whole array, or of a row or a column that lies far from 0."""
    whole = array.flat[:: -(-array.size // _SAMPLE**2)][None]
    if _is_blurred(whole, dtype, 0) or any(
        _is_blurred(_lines(array, axis), dtype, _FAR)
        for axis, length in enumerate(array.shape)
        if array.ndim > 1 and length >= _SHORTEST
    ):
        return (
            f"has entries so close together, for their size, that {np.dtype(dtype)} loses much of "
            f"their differences. Subtract an offset, such as the first date, {_WIDEN}"
        )
    return None


def _largest(array: np.ndarray) -> float:
    """The largest finite magnitude."""
    numbers = abs(array) if array.dtype.kind == "c" else array
    peak = max(float(numbers.max()), -float(numbers.min()))
    return peak if np.isfinite(peak) else float(abs(array[np.isfinite(array)]).max(initial=0))


def _lines(array: np.ndarray, axis: int) -> np.ndarray:
    """A sample of those along ``axis``, as rows."""
    moved = np.moveaxis(array, axis, -1)[..., :: -(-array.shape[axis] // _SAMPLE)]
    count = moved.size // moved.shape[-1]
    return moved[np.unravel_index(np.arange(0, count, -(-count // _SAMPLE)), moved.shape[:-1])]


def _is_blurred(lines: np.ndarray, dtype: Any, least: float) -> bool:
    lines = np.where(np.isfinite(lines), lines, np.nan)
    low, high = np.fmin.reduce(lines, 1), np.fmax.reduce(lines, 1)
    error, size = np.fmax.reduce(abs(lines.astype(dtype) - lines), 1), np.fmax(high, -low)
    is_real = (high - low > _JITTER * size) & (size > least)
    return bool((is_real & (error * 2**_FEWEST_BITS > high - low)).any())
