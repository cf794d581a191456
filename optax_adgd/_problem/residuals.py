"""The residuals of a loss from ``squares``, found again in its trace, and their Jacobian.

Reading the trace lets the loss stay a plain function, which callers may wrap as they like.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, jaxprs_in_params

from optax_adgd._numerics import flat
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem.squares import is_the_sum
from optax_adgd._staging import chunks
from optax_adgd._staging.closures import Pure, hoist, is_reverse_only

_ROWS_AT_ONCE = 16  # of a Jacobian in reverse mode

# Of a jaxpr's constants and inputs: the residuals as one real vector, and the jaxpr's results.
_Reader = Callable[..., tuple[jax.Array, list[Any]]]


class Linearized(NamedTuple):
    residuals: jax.Array
    columns: jax.Array  # Jᵀ, with each row times its parameter's unit
    aux: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    pure: Pure
    captured: list[Any]

    def __call__(self, params: Tree, arrays: list[Any], units: jax.Array) -> Linearized:
        return self.pure(self.captured, params, arrays, units)


class Residuals:
    """Its methods take the parameters and the arrays, as an ``Objective``'s do."""

    def __init__(self, loss: Pure, captured: list[Any], read: _Reader) -> None:
        self._loss, self._captured, self._read = loss, captured, read

    def _with_aux(self, params: Tree, arrays: list[Any]) -> tuple[jax.Array, Any]:
        vector, results = self._read([], *self._captured, *jax.tree.leaves((params, arrays)))
        return vector, self._loss.results.unflatten(results)[1]

    def _by_columns(self, params: Tree, arrays: list[Any], units: jax.Array) -> Linearized:
        """In forward mode, by one derivative for each parameter."""

        def along(direction: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
            tangent = flat.unravel(direction, params)
            return jax.jvp(lambda x: self._with_aux(x, arrays), (params,), (tangent,), has_aux=True)

        return Linearized(*jax.vmap(along, out_axes=(None, 0, None))(jnp.diag(units)))

    def by_rows(self, params: Tree, arrays: list[Any], units: jax.Array) -> Linearized:
        """In reverse mode, by one gradient for each residual. The parameters must be real."""
        vector, backward, aux = jax.vjp(lambda x: self._with_aux(x, arrays), params, has_aux=True)
        indices = jnp.arange(len(vector))
        row = lambda index: flat.ravel(backward((indices == index).astype(vector.dtype))) * units
        return Linearized(vector, chunks.map_rows(row, indices, _ROWS_AT_ONCE).T, aux)

    def traced_by_columns(self, params: Tree, arrays: list[Any]) -> Traced | None:
        """A function like ``by_rows`` in forward mode, or ``None`` if the residuals lack that."""
        if is_reverse_only(self._loss.jaxpr):
            return None
        try:
            return Traced(
                *hoist(self._by_columns, params, arrays, jax.eval_shape(flat.ravel, params))
            )
        except Exception:  # a derivative can be refused in many ways
            return None


def mentions_squares(jaxpr: Jaxpr) -> bool:
    return any(
        is_the_sum(equation) or any(map(mentions_squares, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def residuals_of(loss: Pure, captured: list[Any]) -> Residuals | None:
    """``None`` unless the first result of ``loss`` is that of ``squares``, unchanged."""
    read = _reader(loss.jaxpr, 0)
    return read and Residuals(loss, captured, read)


def _reader(jaxpr: Any, position: int) -> _Reader | None:
    """Follows the result at ``position`` back through jitted calls, to the sum."""
    result = jaxpr.outvars[position]
    call = next((eq for eq in jaxpr.eqns if any(out is result for out in eq.outvars)), None)
    if call is None or call.primitive.name != "jit":
        return None
    body, inner = call.params["jaxpr"], None
    if not is_the_sum(call):
        inner = _reader(body.jaxpr, [out is result for out in call.outvars].index(True))
        if inner is None:
            return None
    count, widened = len(jaxpr.outvars), jaxpr.replace(outvars=[*jaxpr.outvars, *call.invars])

    def read(constants: Any, *inputs: Any) -> tuple[jax.Array, list[Any]]:
        found = jax.core.eval_jaxpr(widened, constants, *inputs)
        results, operands = found[:count], found[count:]
        vector = inner(body.consts, *operands)[0] if inner else flat.ravel(flat.gathered(operands))
        return vector, results

    return read
