"""Multiplying by a large matrix's transpose without forming it.

For ``X.T @ v`` or ``v @ X.T``, XLA copies the whole matrix in every trip of a loop, which takes
several times as long as the product.
"""

from typing import Any

_LARGE = 4096  # entries; a smaller copy costs no more than a kernel's launch


def folded(jaxpr: Any) -> Any:
    """The same computation, in which a product reads the other axis of the matrix itself."""
    originals: dict[int, Any] = {}
    equations = []
    for equation in jaxpr.eqns:
        if equation.primitive.name == "transpose":
            result = equation.outvars[0]
            if tuple(equation.params["permutation"]) == (1, 0) and result.aval.size > _LARGE:
                originals[id(result)] = equation.invars[0]
        elif equation.primitive.name == "dot_general" and originals:
            equation = _of_originals(equation, originals)
        equations.append(equation)
    return jaxpr.replace(eqns=equations) if originals else jaxpr


def _of_originals(product: Any, originals: dict[int, Any]) -> Any:
    contracted, batch = product.params["dimension_numbers"]
    operands, contracted = list(product.invars), list(contracted)
    for side, operand in enumerate(product.invars):
        if id(operand) in originals and len(contracted[side]) == 1 and not batch[side]:
            operands[side], contracted[side] = originals[id(operand)], (1 - contracted[side][0],)
    params = product.params | {"dimension_numbers": (tuple(contracted), batch)}
    return product.replace(invars=operands, params=params)
