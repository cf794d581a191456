"""A pytree as one real vector.

``jax.flatten_util.ravel_pytree`` would make every entry complex for one complex leaf, and
keep half precision.
"""

import jax
import jax.numpy as jnp
import numpy as np

from optax_adgd._numerics import trees
from optax_adgd._numerics.trees import Tree


def _reals(leaf: jax.Array) -> int:
    return np.size(leaf) * (2 if jnp.iscomplexobj(leaf) else 1)


def size(tree: Tree) -> int:
    return sum(map(_reals, jax.tree.leaves(tree)))


def ravel(tree: Tree) -> jax.Array:
    """The entries in the dtype of the tree's norms, a complex one as two."""
    dtype = trees.scalar_dtype(tree)
    parts = [
        jnp.ravel(part).astype(dtype)
        for leaf in jax.tree.leaves(tree)
        for part in ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,))
    ]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)


def unravel(vector: jax.Array, like: Tree) -> Tree:
    """The inverse of ``ravel``, in the shapes and dtypes of ``like``."""
    leaves, treedef = jax.tree.flatten(like)

    def leaf(part: jax.Array, model: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(model):
            part = jax.lax.complex(*jnp.split(part, 2))
        return part.reshape(np.shape(model)).astype(jnp.result_type(model))

    parts = jax.lax.split(vector, list(map(_reals, leaves))) if len(leaves) > 1 else [vector]
    return jax.tree.unflatten(treedef, map(leaf, parts, leaves))


def gathered(tree: Tree) -> Tree:
    """With a whole copy on each device of any leaf that an explicit mesh splits."""

    def leaf(array: jax.Array) -> jax.Array:
        sharding = jax.typeof(array).sharding
        whole = jax.NamedSharding(sharding.mesh, jax.P())
        return jax.sharding.reshard(array, whole) if any(sharding.spec) else array

    return jax.tree.map(leaf, tree)


def is_spread(tree: Tree) -> bool:
    """Whether it is sharded, or the call is inside a mesh."""
    return is_sharded(tree) or not jax.sharding.get_abstract_mesh().empty


def is_sharded(tree: Tree) -> bool:
    """Whether ravelling might gather leaves that are split over devices."""

    def may_be_split(leaf: jax.Array) -> bool:
        sharding = jax.typeof(leaf).sharding
        # Along an automatic axis, a traced array does not say where it is.
        return any(sharding.spec) or bool(sharding.mesh.auto_axes)

    return any(map(may_be_split, jax.tree.leaves(tree)))
