"""A SciPy matrix in ``args``: a ``BCOO`` to the caller's function, with our products in its trace.

The function sees a real ``BCOO``, so all that it may do with one works. Once it has been traced,
each product with that very matrix is replaced. Products inside a loop or a branch are left.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._numerics import internals
from optax_adgd._numerics.sparse import Sparse, sparse
from optax_adgd._staging import closures, data
from optax_adgd._staging.rewriting import is_plain_call


class Converted(NamedTuple):
    bcoo: Any
    fast: Sparse


def converted(matrix: Any) -> Converted:
    fast = sparse(matrix)  # first, for its errors
    return Converted(data.as_bcoo(matrix), fast)


def _is_converted(node: Any) -> bool:
    return isinstance(node, Converted)


def among(tree: Any) -> list[Converted]:
    return list(filter(_is_converted, jax.tree.leaves(tree, is_leaf=_is_converted)))


def unconverted(tree: Any) -> Any:
    return jax.tree.map(lambda n: n.bcoo if _is_converted(n) else n, tree, is_leaf=_is_converted)


class _Known(NamedTuple):
    """The values and indices that stand for ``sign * fast``."""

    values: Any
    indices: Any
    fast: Sparse
    sign: int = 1


def with_fast_products(function: Callable[[], Any], matrices: Sequence[Converted]) -> Any:
    """``function()``, which closes over the ``matrices``."""
    if not matrices:
        return function()
    pure, captured = closures.hoist(function)
    known = [_Known(matrix.bcoo.data, matrix.bcoo.indices, matrix.fast) for matrix in matrices]
    return pure.results.unflatten(_evaluate(pure.jaxpr, captured, known))


def _evaluate(jaxpr: Any, inputs: Sequence[Any], known: list[_Known]) -> list[Any]:
    """Adds to ``known`` the matrices that it derives."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    read = lambda atom: atom.val if isinstance(atom, internals.Literal) else values[atom]
    for equation in jaxpr.eqns:
        operands, name = list(map(read, equation.invars)), equation.primitive.name
        having = [k for k in known if any(k.values is operand for operand in operands)]
        whole = [k for k in having if list(map(id, operands[:2])) == [id(k.values), id(k.indices)]]
        if name == "bcoo_dot_general" and whole and _is_plain_product(equation):
            results = [_product(whole[0], operands[2], equation)]
        elif having and is_plain_call(equation):
            body = equation.params["jaxpr"]
            consts = body.consts if len(body.jaxpr.constvars) else []
            results = _evaluate(body.jaxpr, [*consts, *operands], known)
        else:
            variables = [
                atom for atom in equation.invars if not isinstance(atom, internals.Literal)
            ]
            alone = jaxpr.replace(
                constvars=[], invars=variables, outvars=equation.outvars, eqns=[equation]
            )
            results = internals.eval_jaxpr(alone, [], *map(read, variables))
            if name == "bcoo_transpose" and tuple(equation.params["permutation"]) == (1, 0):
                known += [_Known(results[0], results[1], k.fast.T, k.sign) for k in whole]
            elif name == "neg" and jnp.issubdtype(results[0].dtype, jnp.inexact):
                known += [k._replace(values=results[0], sign=-k.sign) for k in having]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_plain_product(equation: Any) -> bool:
    """Whether it is in floats, and contracts one axis, with no batch and no explicit sharding."""
    (contracted, _), (batch, _) = equation.params["dimension_numbers"]
    right, result = equation.invars[2].aval, equation.outvars[0].aval
    is_inexact = jnp.issubdtype(result.dtype, jnp.inexact)
    return is_inexact and len(contracted) == 1 and not (batch or right.sharding.mesh.explicit_axes)


def _product(matrix: _Known, right: jax.Array, equation: Any) -> jax.Array:
    (left_axis,), (right_axis,) = equation.params["dimension_numbers"][0]
    right = jnp.moveaxis(right, right_axis, 0).astype(equation.outvars[0].aval.dtype)
    result = (matrix.fast if left_axis == 1 else matrix.fast.T).times(right)
    return result if matrix.sign > 0 else -result
