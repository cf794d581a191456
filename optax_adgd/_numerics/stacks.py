"""Arrays stacked along a first axis, as the limited-memory model keeps its pairs."""

from functools import reduce

import jax
import jax.numpy as jnp

from optax_adgd._numerics.norms import SHORT, is_small, products

_EXACT = jax.lax.Precision.HIGHEST  # accelerators would otherwise round the operands


def row(stack: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(stack, index, keepdims=False, allow_negative_indices=False)


def write(
    stack: jax.Array, index: jax.Array, new: jax.Array, when: jax.Array, old: jax.Array
) -> jax.Array:
    """The stack with ``new`` at ``index``, ``when`` that holds. Else ``old`` must be that row."""
    if new.size <= 2 * SHORT:  # one pass beats indexing, above all under vmap
        chosen = (jnp.arange(len(stack), dtype=index.dtype) == index) & when
        return jnp.where(chosen.reshape(-1, *[1] * new.ndim), new[None], stack)
    new = jnp.where(when, new, old)
    return jax.lax.dynamic_update_index_in_dim(stack, new, index, 0, allow_negative_indices=False)


def project(stack: jax.Array, vector: jax.Array) -> jax.Array:
    """The real inner product of each row with ``vector``."""
    # A short sum fuses with its neighbours, and explicit sharding refuses the product.
    if vector.size <= SHORT or any(jax.typeof(vector).sharding.spec):
        return products(vector[None], stack).sum(range(1, stack.ndim))
    return jnp.tensordot(stack, jnp.conj(vector), vector.ndim, precision=_EXACT).real


def mix(stack: jax.Array, weights: jax.Array) -> jax.Array:
    """The weighted sum of the rows."""
    weights = weights.astype(stack.dtype)
    if is_small(stack):
        return (weights.reshape(-1, *[1] * (stack.ndim - 1)) * stack).sum(0)
    if stack.ndim == 2 and not is_small(stack[0]):  # a product would be stored first
        return reduce(jnp.add, map(jnp.multiply, weights, stack))
    return jnp.tensordot(weights, stack, 1, precision=_EXACT)
