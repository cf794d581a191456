"""``sparse``: a matrix whose products are fast in both directions."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from optax_adgd._numerics.pieces import Pieces, cut
from optax_adgd._numerics.sparse_formats import as_scipy
from optax_adgd._numerics.sparse_product import product


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sparse:
    """What :func:`sparse` returns."""

    by_rows: Pieces
    by_columns: Pieces
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    __array_ufunc__ = None  # so that NumPy leaves ``array @ matrix`` to us
    ndim = 2

    @property
    def dtype(self) -> Any:
        return self.by_rows.values.dtype

    @property
    def T(self) -> "Sparse":
        return Sparse(self.by_columns, self.by_rows, self.shape[::-1])

    def times(self, right: jax.Array) -> jax.Array:
        """The product with the first axis of ``right``, in the dtype of that."""
        if 0 in self.shape:
            return jnp.zeros_like(right, shape=(self.shape[0], *right.shape[1:]))
        wide = right.astype(jnp.promote_types(right.dtype, jnp.float32))
        return product(self.by_rows, self.by_columns, wide, self.shape[0]).astype(right.dtype)

    def _along(self, other: Any, axis: int, what: str) -> jax.Array:
        if not hasattr(other, "__array__"):
            raise TypeError(
                f"A sparse matrix multiplies only dense arrays, got a {type(other).__name__}. "
                "Multiply two sparse matrices in SciPy, or each in turn, as in `a @ (b @ x)`."
            )
        other = jnp.asarray(other)
        axis = max(other.ndim + axis, 0)
        if other.shape[axis : axis + 1] != self.shape[1:]:
            raise ValueError(
                f"Cannot compute {what.format(other.shape)}: the sizes that meet must be equal."
            )
        other = other.astype(jnp.result_type(self.dtype, other))
        return jnp.moveaxis(self.times(jnp.moveaxis(other, axis, 0)), 0, axis)

    def __matmul__(self, right: Any) -> jax.Array:
        return self._along(right, -2, f"sparse {self.shape} @ array {{}}")

    def __rmatmul__(self, left: Any) -> jax.Array:
        return self.T._along(left, -1, f"array {{}} @ sparse {self.shape}")

    def __repr__(self) -> str:
        return f"Sparse(shape={self.shape})"


def sparse(matrix: Any) -> Sparse:
    """A sparse matrix as a pytree, whose products with dense arrays are fast in both directions.

    The result has ``@`` on either side, ``.T``, ``.shape`` and ``.dtype``. Its products work under
    ``jit``, ``vmap`` and derivatives of any order. A SciPy matrix in the ``args`` of
    :func:`minimize` is as fast without this call.

    Args:
        matrix: a SciPy or JAX sparse matrix in any format, or a dense array. Its values must be
            known, so convert it outside ``jit``. Duplicate entries add up, and integers and
            booleans become floats.

    Example:
        >>> import jax, jax.numpy as jnp, scipy.sparse, optax_adgd as oa
        >>> features = oa.sparse(scipy.sparse.csr_array([[1.0, 0.0], [0.0, 2.0], [3.0, 0.0]]))
        >>> loss = lambda w, features: jnp.sum((features @ w) ** 2) / 2
        >>> print(jax.jit(jax.grad(loss))(jnp.ones(2), features))
        [10.  4.]
    """
    if isinstance(matrix, Sparse):
        return matrix
    compressed = as_scipy(matrix)
    by_rows, by_columns = on_device((cut(compressed.tocsr()), cut(compressed.T.tocsr())))
    return Sparse(by_rows, by_columns, (int(matrix.shape[0]), int(matrix.shape[1])))


def on_device(arrays: Any) -> Any:
    """Even under ``jit``. The result may share their memory, so nobody else may hold them."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(arrays)
