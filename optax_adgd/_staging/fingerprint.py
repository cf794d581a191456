"""A key that is equal for two jaxprs only if they compute the same."""

import enum
import functools
import types
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np

from optax_adgd._numerics import internals
from optax_adgd._staging.rewriting import Line, is_jaxpr

_MOST_BYTES = 1 << 16  # of an array that could not become an input; more would count as data


class _OpaqueError(Exception):
    """Something that cannot be compared, or should not be kept."""


def fingerprint(value: Any) -> Any:
    """Of a jaxpr, or of anything in one. Raises an error if there is no such key."""
    if is_jaxpr(value):
        return _of_jaxpr(getattr(value, "jaxpr", value)), fingerprint(getattr(value, "consts", ()))
    if isinstance(value, Line):
        return Line, value.number
    if isinstance(value, tuple | list):
        return type(value), *map(fingerprint, value)
    if isinstance(value, Mapping):
        return tuple((key, fingerprint(entry)) for key, entry in value.items())
    if isinstance(value, float | complex | np.generic | jax.Array) or hasattr(value, "__array__"):
        return value if isinstance(value, type) else _of_array(value)
    if not _is_constant(value):
        raise _OpaqueError(f"they hold a {type(value).__name__}.")
    hash(value)
    return type(value), value


def _is_constant(value: Any) -> bool:
    """Whether it will mean the same whenever it compares equal."""
    if isinstance(value, types.FunctionType):
        return value.__closure__ is None and _is_from_jax(value)
    if isinstance(value, types.MethodType | functools.partial) or hasattr(value, "call_wrapped"):
        return False
    if value is None or type(value) is object or isinstance(value, enum.Enum | type):
        return True
    # Anything else that is compared by identity may have changed since.
    return type(value).__eq__ is not object.__eq__ or _is_from_jax(type(value))


def _is_from_jax(definition: Any) -> bool:
    return definition.__module__.partition(".")[0] in ("jax", "jaxlib")


def _of_array(value: Any) -> Hashable:
    """By its bytes, which tell -0.0 from 0.0 and find NaN equal to itself."""
    if isinstance(value, internals.Tracer):
        raise _OpaqueError("an inner function closes over a tracer.")
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _of_array(jax.random.key_data(value))
    if getattr(value, "nbytes", 0) > _MOST_BYTES:
        raise _OpaqueError("a jitted function inside a loop closes over a large array.")
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _of_jaxpr(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def read(atoms: Any) -> Hashable:
        literal = lambda atom: (atom.aval, _of_array(atom.val))
        return tuple(literal(a) if isinstance(a, internals.Literal) else numbers[a] for a in atoms)

    inputs = define(jaxpr.constvars), define(jaxpr.invars)
    equations = tuple(
        (e.primitive, e.ctx, read(e.invars), fingerprint(e.params), define(e.outvars))
        for e in jaxpr.eqns
    )
    return inputs, equations, read(jaxpr.outvars)
