"""A copy of a jaxpr that holds nothing of its caller's, and so can be kept and used again.

Arrays and most floats become inputs. Host callbacks are called through a list that can be
refilled. Custom derivative rules are dropped, so **if the jaxpr ``has_rules``, the copy must never
be differentiated**.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from optax_adgd._numerics import internals

# Primitives go by their names here. One that JAX renames is copied as it is, like any unknown one.
_WITH_RULES = "custom_jvp_call", "custom_vjp_call"
_WITH_CALLBACKS = "pure_callback", "io_callback", "debug_callback"
# Functions that only differentiation or tracing reads.
_SPENT = ("remat2", "policy"), ("reduce", "computation")


@dataclasses.dataclass(frozen=True)
class Line:
    """Stands in for a host callback."""

    number: int
    callbacks: list[Callable[..., Any]] = dataclasses.field(repr=False)

    def __call__(self, *args: Any) -> Any:
        return self.callbacks[self.number](*args)

    __eq__, __hash__ = object.__eq__, object.__hash__


def is_jaxpr(value: Any) -> bool:
    """With or without its constants. Those are two classes in some versions of JAX."""
    return isinstance(
        getattr(value, "jaxpr", value) if hasattr(value, "consts") else value, internals.Jaxpr
    )


def is_plain_call(equation: Any) -> bool:
    """Whether it calls a jitted function that places nothing, and so may be inlined."""
    if equation.primitive.name != "jit":
        return False
    shardings = *equation.params["in_shardings"], *equation.params["out_shardings"]
    return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


def has_rules(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name.startswith("custom_")
        or any(map(has_rules, internals.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def rewrite(traced: Any) -> tuple[Any, list[Any], list[Callable[..., Any]]]:
    """The copy, the values of the inputs that it has gained in front, and its callbacks."""
    callbacks: list[Callable[..., Any]] = []
    writer = _Writer(callbacks, lifted={})
    inputs = [internals.Var(variable.aval) for variable in traced.jaxpr.invars]
    outputs = writer.inline(traced, inputs)
    copy = traced.jaxpr.replace(
        constvars=[], invars=[*writer.lifted, *inputs], outvars=outputs, eqns=writer.equations
    )
    return copy, list(writer.lifted.values()), callbacks


class _Writer:
    """Writes one jaxpr. ``lifted`` is ``None`` inside a loop or a branch, whose inputs are set."""

    def __init__(self, callbacks: list[Callable[..., Any]], lifted: Any) -> None:
        self.callbacks, self.lifted = callbacks, lifted
        self.equations: list[Any] = []

    def inline(self, closed: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        constants = [
            self._lift(v.aval, c) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)
        ]
        return self._copy(jaxpr, [*constants, *arguments])

    def _copy(self, jaxpr: Any, arguments: Sequence[Any]) -> list[Any]:
        names = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))
        for equation in jaxpr.eqns:
            inputs = [self._read(atom, names) for atom in equation.invars]
            name = equation.primitive.name
            if name == "pow" and isinstance(equation.invars[1], internals.Literal):
                inputs[1] = equation.invars[1]  # the compiler has shortcuts for known exponents
            if body := self._body_to_inline(equation):
                outputs = self.inline(body, inputs)
            else:
                outputs = [internals.Var(variable.aval) for variable in equation.outvars]
                params = {
                    key: self._param(name, key, value) for key, value in equation.params.items()
                }
                self.equations.append(equation.replace(inputs, outputs, params=params))
            names.update(zip(equation.outvars, outputs, strict=True))
        return [self._read(atom, names) for atom in jaxpr.outvars]

    def _read(self, atom: Any, names: dict[Any, Any]) -> Any:
        if not isinstance(atom, internals.Literal):
            return names[atom]
        if self.lifted is not None and _is_data(atom):
            return self._lift(atom.aval, atom.val)
        return internals.Literal(_own(atom.val), atom.aval)

    def _lift(self, aval: Any, value: Any) -> Any:
        variable = internals.Var(aval)
        self.lifted[variable] = value
        return variable

    def _body_to_inline(self, equation: Any) -> Any:
        params = equation.params
        if equation.primitive.name in _WITH_RULES:
            body = params["call_jaxpr"]
            return body if self.lifted is not None or not body.consts else None
        if is_plain_call(equation) and self.lifted is not None:
            return params["jaxpr"] if any(_arrays_in(params["jaxpr"])) else None
        return None

    def _param(self, primitive: str, key: str, value: Any) -> Any:
        if key == "callback" and primitive in _WITH_CALLBACKS:
            self.callbacks.append(value)
            return Line(len(self.callbacks) - 1, self.callbacks)
        if (primitive, key) in _SPENT:
            return None
        if isinstance(value, tuple) and any(internals.jaxprs_in_params({key: value})):
            parts = [self._param(primitive, key, part) for part in value]
            return getattr(value, "_make", tuple)(parts)
        return self._nested(value) if is_jaxpr(value) else value

    def _nested(self, value: Any) -> Any:
        jaxpr, writer = getattr(value, "jaxpr", value), _Writer(self.callbacks, None)
        outputs = writer._copy(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
        copy = jaxpr.replace(outvars=outputs, eqns=writer.equations)
        return (
            internals.ClosedJaxpr(copy, list(map(_own, value.consts)))
            if hasattr(value, "consts")
            else copy
        )


def _own(constant: Any) -> Any:
    """To keep JAX's conversion of a NumPy array would keep JAX from converting it again."""
    return constant.copy() if isinstance(constant, np.ndarray) and constant.ndim else constant


def _is_data(literal: Any) -> bool:
    """Arrays, and floats other than those that let the compiler drop an operation."""
    if np.ndim(literal.val):
        return True
    is_float = np.issubdtype(literal.aval.dtype, np.floating)
    return is_float and abs(float(literal.val)) not in (0, 1) and math.isfinite(literal.val)


def _arrays_in(closed: Any) -> Iterator[bool]:
    yield bool(getattr(closed, "consts", None))
    for equation in getattr(closed, "jaxpr", closed).eqns:
        yield any(
            isinstance(atom, internals.Literal) and np.ndim(atom.val) for atom in equation.invars
        )
        for value in equation.params.values():
            if is_jaxpr(value):
                yield from _arrays_in(value)
