"""The product with a sparse matrix, whose transpose is the product with a stored transpose.

JAX would transpose gathers into slow scatters. A ``custom_vjp`` could prevent that, but has no
forward mode, so this is a primitive.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from optax_adgd._numerics import internals
from optax_adgd._numerics.pieces import Pieces, multiply
from optax_adgd._numerics.reductions import varying_axes


def product(matrix: Pieces, transpose: Pieces, right: jax.Array, height: int) -> jax.Array:
    """As ``pieces.multiply``."""
    if axes := varying_axes(matrix.values) - varying_axes(right):
        right = jax.lax.pcast(right, tuple(axes), to="varying")
    return _primitive().bind(right, *matrix, *transpose, height=height)


def _compute(right: jax.Array, *arrays: jax.Array, height: int) -> jax.Array:
    compute = lambda right, matrix: multiply(matrix, right, height)
    placement = _replicated(*map(jax.typeof, (right, *arrays)))
    if placement.mesh.explicit_axes:
        compute = jax.sharding.auto_axes(compute, out_sharding=placement)
    return compute(right, Pieces(*arrays[:3]))


def _compiled(right: jax.Array, *arrays: jax.Array, height: int) -> jax.Array:
    """Tied to ``right``, the pieces are no constants, which XLA would slice up before a loop."""
    return _compute(*jax.lax.optimization_barrier((right, *arrays[:3])), height=height)


def _replicated(*types: Any) -> Any:
    meshes = [each.sharding.mesh for each in types]
    return jax.NamedSharding(next((mesh for mesh in meshes if not mesh.empty), meshes[0]), jax.P())


def _type(right: Any, *arrays: Any, height: int) -> Any:
    shape = height, *right.shape[1:]
    return right.update(shape=shape, weak_type=False, sharding=_replicated(right, *arrays))


def _along_right(change: jax.Array, right: jax.Array, *arrays: Any, height: int) -> jax.Array:
    return _primitive().bind(change, *arrays, height=height)


def _along_values(change: jax.Array, right: jax.Array, *arrays: Any, height: int) -> jax.Array:
    return _compute(right, change, *arrays[1:], height=height)


def _transposed(cotangent: Any, right: Any, *arrays: jax.Array, height: int) -> list[Any]:
    swapped = *arrays[3:], *arrays[:3]
    result = _primitive().bind(
        internals.instantiate_zeros(cotangent), *swapped, height=right.aval.shape[0]
    )
    if right.aval.sharding.mesh.explicit_axes:
        result = jax.sharding.reshard(result, right.aval.sharding)
    return [result, *(None for _ in arrays)]


def _batched(inputs: Any, axes: Any, height: int) -> tuple[jax.Array, int]:
    """A batch that shares the matrix becomes more columns of the right side."""
    if any(axis is not None for axis in axes[1:]):
        return jax.vmap(lambda *row: _compute(*row, height=height), tuple(axes))(*inputs), 0
    right = jnp.moveaxis(inputs[0], axes[0], -1)
    return _primitive().bind(right, *inputs[1:], height=height), right.ndim - 1


@functools.cache
def _primitive() -> Any:
    primitive = internals.Primitive("sparse_product")
    primitive.def_impl(_compute)
    primitive.def_abstract_eval(_type)
    internals.register_lowering(primitive, internals.lower_fun(_compiled, multiple_results=False))
    internals.defjvp(primitive, _along_right, _along_values, None, None, None, None, None)
    internals.primitive_transposes[primitive] = _transposed
    internals.primitive_batchers[primitive] = _batched
    return primitive
