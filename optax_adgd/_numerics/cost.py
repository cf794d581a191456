"""A rough price for a traced computation, known before it is compiled."""

import math
from collections.abc import Sequence
from typing import Any

from optax_adgd._numerics import internals


def entries_touched(jaxpr: Any) -> float:
    """The array entries that its operations read; infinite with a loop or a side effect."""
    total = math.inf if jaxpr.effects else 0.0
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("while", "scan"):
            return math.inf
        if "callback" in equation.params:
            return math.inf
        inner = list(internals.jaxprs_in_params(equation.params))
        read = (math.prod(getattr(atom.aval, "shape", ())) for atom in equation.invars)
        total += sum(map(entries_touched, inner)) if inner else sum(read)
    return total


def bytes_read(jaxpr: Any) -> int:
    """Of its inputs and constants."""
    return _bytes([*jaxpr.constvars, *jaxpr.invars])


def bytes_written(jaxpr: Any) -> int:
    """Of all the arrays that it makes, with a loop's body counted once."""
    return sum(
        _bytes(equation.outvars)
        + sum(map(bytes_written, internals.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _bytes(variables: Sequence[Any]) -> int:
    types = [variable.aval for variable in variables if hasattr(variable.aval, "dtype")]
    return sum(math.prod(each.shape) * each.dtype.itemsize for each in types)
