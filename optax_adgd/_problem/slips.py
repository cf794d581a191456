"""Warnings of likely slips that a loss's trace shows, and that would give a wrong answer."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from optax_adgd._numerics import internals
from optax_adgd._problem import conversions, squares
from optax_adgd._staging import traces

# By the names of JAX's primitives. If one is renamed, only a warning is lost.
_EXACTLY: dict[str, Callable[..., Any]] = {
    "neg": np.negative,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "square": np.square,
    "integer_pow": lambda x, y: x**y,
    "convert_element_type": lambda x: x,
}
_ENTRYWISE = "add", "sub", "div", "mul", "neg", "select_n"
_BROADCAST = (
    "The residuals have the shape {0} x {0}, because a row of {0} met a column of {0}. If each "
    "point should have one residual, flatten the column with `.ravel()`."
)


def in_integers(jaxpr: Any, known: dict[Any, tuple[str, np.ndarray]]) -> Iterator[tuple[str, str]]:
    """The names of the ``known`` inputs whose arithmetic wraps or rounds, and what happens."""
    for equation in jaxpr.eqns if known else ():
        inputs = [
            None if isinstance(x, internals.Literal) else known.get(x) for x in equation.invars
        ]
        if equation.outvars and (call := traces.called(equation, equation.outvars[0])):
            pairs = zip(call[0].invars, inputs, strict=True)
            yield from in_integers(
                call[0], known | {inner: found for inner, found in pairs if found}
            )
        if not (any(inputs) and equation.outvars):
            continue
        pairs = zip(equation.invars, inputs, strict=True)
        operands: list[Any] = [found[1] if found else getattr(x, "val", None) for x, found in pairs]
        operation, result = _EXACTLY.get(equation.primitive.name), equation.outvars[0]
        shapes = {np.shape(x) for x in operands} - {()}
        if operation is None or any(x is None for x in operands) or len(shapes) > 1:
            continue
        exponent = [equation.params["y"]] if "y" in equation.params else []
        exact = operation(*(np.asarray(x, float) for x in operands), *exponent)
        name, dtype = next(filter(None, inputs))[0], result.aval.dtype
        if dtype.kind == "f" and (lost := conversions.lost_differences(exact, dtype)):
            yield name, lost
        elif dtype.kind in "iu" and conversions.is_outside(exact, dtype):
            yield name, f"wraps around in the loss's {dtype} arithmetic. Pass it as floats."
        elif dtype.kind in "iu":
            known = known | {result: (name, exact)}


def closed_over(fun: Any, constants: list[Any]) -> Iterator[tuple[str, np.ndarray]]:
    """The NumPy arrays that ``fun`` reads by name, and that became ``constants`` as they are."""
    if not (constants := [c for c in constants if np.ndim(c) and not isinstance(c, jax.Array)]):
        return
    while isinstance(fun, functools.partial):
        fun = squares.residuals_in(fun) or fun.func
    if not inspect.isfunction(fun := inspect.unwrap(fun)):
        return
    cells = zip(fun.__code__.co_freevars, fun.__closure__ or (), strict=True)
    named = {name: fun.__globals__.get(name) for name in fun.__code__.co_names}
    for name, cell in cells:
        try:
            named[name] = cell.cell_contents
        except ValueError:  # it has not been assigned yet
            continue
    for name, array in named.items():
        if type(array) is np.ndarray and any(became(array, c) for c in constants):
            yield name, array


def became(array: np.ndarray, constant: Any) -> bool:
    if array.shape != constant.shape or array.dtype.kind not in "iufc":
        return False
    with np.errstate(all="ignore"):
        return np.array_equal(array.astype(constant.dtype), constant, equal_nan=True)


def in_shapes(jaxpr: Any) -> Iterator[str]:
    """Residuals that are square only because a row met a column. A grid has data of that shape."""
    for equation in filter(squares.names_residuals, jaxpr.eqns):
        shape = equation.invars[0].aval.shape
        is_square = len(shape) == 2 and shape[0] == shape[1] > 1
        if is_square and _is_outer(jaxpr, equation.invars[0]):
            yield _BROADCAST.format(shape[0])


def _is_outer(jaxpr: Any, square: Any) -> bool:
    jaxpr, equation = traces.origin(jaxpr, square)
    if equation is None or equation.primitive.name not in _ENTRYWISE:
        return False
    whole = [x for x in equation.invars if x.aval.shape == square.aval.shape]
    if whole:
        return len(whole) == 1 and _is_outer(jaxpr, whole[0])
    column = next((x for x in equation.invars if x.aval.shape[1:] == (1,)), None)
    made = traces.maker(jaxpr, column)
    is_deliberate = made is not None and made.primitive.name in ("broadcast_in_dim", "reshape")
    return column is not None and equation.primitive.name != "mul" and not is_deliberate


def is_summed_by_hand(jaxpr: Any, value: Any, factor: float = 1.0) -> bool:
    """Whether the ``value`` is a sum or a mean of squares. Half their sum is a likelihood."""
    jaxpr, equation = traces.origin(jaxpr, value)
    if equation is None:
        return False
    name, operands = equation.primitive.name, equation.invars
    numbers = [
        float(x.val) for x in operands if isinstance(x, internals.Literal) and not np.ndim(x.val)
    ]
    if name in ("mul", "div") and len(numbers) == 1 and numbers[0]:
        (other,) = (x for x in operands if not isinstance(x, internals.Literal))
        return is_summed_by_hand(jaxpr, other, factor * numbers[0] ** (1 if name == "mul" else -1))
    term = traces.origin(jaxpr, operands[0])[1] if name == "reduce_sum" else equation
    if name not in ("reduce_sum", "dot_general") or term is None:
        return False
    is_product = term.primitive.name in ("mul", "dot_general") and term.invars[0] is term.invars[1]
    is_square = is_product or term.primitive.name == "square" or term.params.get("y") == 2
    count = max(operands[0].aval.size, 1)
    is_half = np.isclose(factor, 0.5)
    return bool(is_square and not is_half and np.isclose(factor, [1, 1 / count, 0.5 / count]).any())
