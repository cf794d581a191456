"""Reading a trace backwards, from a result to what it was made of."""

from collections.abc import Callable, Iterator
from typing import Any

import jax

from optax_adgd._numerics import internals

_CALLS = "jit_p", "remat_p", "closed_call_p"
_COPIES = "convert_element_type_p", "copy_p", "reduce_sum_p", "squeeze_p", "reshape_p"


def _is_one_of(equation: Any, names: tuple[str, ...]) -> bool:
    return any(equation.primitive is getattr(internals.primitives, name, None) for name in names)


def equations(jaxpr: Any) -> Iterator[Any]:
    """All of them, those of inner functions too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in internals.jaxprs_in_params(equation.params):
            yield from equations(inner)


def inner_constants(jaxpr: Any) -> dict[Any, Any]:
    """The arrays that the functions which it calls close over, by their variables."""
    calls = (called(e, e.outvars[0]) for e in equations(jaxpr) if e.outvars)
    return {v: c for call in calls if call for v, c in zip(call[0].constvars, call[1], strict=True)}


def makes_keys(jaxpr: Any) -> bool:
    dtypes = (getattr(out.aval, "dtype", bool) for e in equations(jaxpr) for out in e.outvars)
    return any(jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) for dtype in dtypes)


def maker(jaxpr: Any, atom: Any) -> Any:
    """The equation that computes ``atom``, or ``None`` for an input or a constant."""
    makes = lambda equation: any(out is atom for out in equation.outvars)
    return (
        next(filter(makes, reversed(jaxpr.eqns)), None) if isinstance(atom, internals.Var) else None
    )


def ancestry(
    jaxpr: Any, atom: Any, is_origin: Callable[[Any], bool] = lambda _: False
) -> list[Any]:
    """The equations from which ``atom`` is computed, in order, back to any that ``is_origin``."""
    wanted, found = {id(atom)}, []
    for equation in reversed(jaxpr.eqns):
        if any(id(out) in wanted for out in equation.outvars):
            found.append(equation)
            wanted.update(() if is_origin(equation) else map(id, equation.invars))
    return found[::-1]


def source(jaxpr: Any, atom: Any) -> Any:
    """What ``atom`` is a copy of, perhaps in another dtype."""
    equation = maker(jaxpr, atom)
    if equation and _is_one_of(equation, _COPIES):
        operand = equation.invars[0]
        return source(jaxpr, operand) if operand.aval.shape == atom.aval.shape else atom
    return atom


def called(equation: Any, result: Any) -> tuple[Any, Any, Any] | None:
    """If it only calls a function: that one's jaxpr, its constants, and ``result`` in there."""
    if equation is None or not _is_one_of(equation, _CALLS):
        return None
    closed = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    body = getattr(closed, "jaxpr", closed)
    position = [out is result for out in equation.outvars].index(True)
    return body, getattr(closed, "consts", []), body.outvars[position]


def origin(jaxpr: Any, atom: Any) -> tuple[Any, Any]:
    """The jaxpr and the equation that compute ``atom``, looking through copies and into calls."""
    atom = source(jaxpr, atom)
    equation = maker(jaxpr, atom)
    inner = called(equation, atom)
    return origin(inner[0], inner[2]) if inner else (jaxpr, equation)
