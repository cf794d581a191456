"""A key that is equal for two jaxprs only if they compute the same."""

import functools
import types
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.extend.linear_util import WrappedFun

from optax_adgd._staging.rewriting import Line

_MOST_BYTES = 1 << 16  # of an array that could not become an input; more would count as data
_CLOSURES = types.FunctionType, types.MethodType, functools.partial, WrappedFun


class _OpaqueError(Exception):
    """Something that cannot be compared, or should not be kept."""


def fingerprint(jaxpr: Jaxpr) -> Hashable | None:
    """``None`` if there is no such key."""
    try:
        return _of(jaxpr)
    except _OpaqueError:
        return None


def _of(value: Any) -> Any:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _of_jaxpr(getattr(value, "jaxpr", value)), _of(getattr(value, "consts", ()))
    if isinstance(value, Line):
        return Line, value.number
    if isinstance(value, tuple | list):
        return type(value), *map(_of, value)
    if isinstance(value, Mapping):
        return tuple((key, _of(entry)) for key, entry in value.items())
    if isinstance(value, float | complex | np.generic | jax.Array) or hasattr(value, "__array__"):
        return value if isinstance(value, type) else _of_array(value)
    if isinstance(value, _CLOSURES) and not _is_from_jax(value):
        raise _OpaqueError
    try:
        hash(value)
    except TypeError:
        raise _OpaqueError from None
    return type(value), value


def _is_from_jax(function: Any) -> bool:
    is_global = isinstance(function, types.FunctionType) and function.__closure__ is None
    return is_global and function.__module__.startswith("jax.")


def _of_array(value: Any) -> Hashable:
    """By its bytes, which tell -0.0 from 0.0 and find NaN equal to itself."""
    if isinstance(value, jax.core.Tracer):
        raise _OpaqueError
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _of_array(jax.random.key_data(value))
    if getattr(value, "nbytes", 0) > _MOST_BYTES:
        raise _OpaqueError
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
        return tuple(literal(a) if isinstance(a, Literal) else numbers[a] for a in atoms)

    inputs = define(jaxpr.constvars), define(jaxpr.invars)
    equations = tuple(
        (e.primitive, e.ctx, read(e.invars), _of(e.params), define(e.outvars)) for e in jaxpr.eqns
    )
    return inputs, equations, read(jaxpr.outvars)
