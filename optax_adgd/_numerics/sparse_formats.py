"""Any matrix that a caller may have, as a SciPy matrix of floats in CSR or CSC format."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adgd._numerics import internals

_LONGEST_SIDE = 2**31 - 1  # JAX indexes with 32 bits
_WHOLE_IN_FLOAT32 = 2**24


def is_scipy(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.sparse") and hasattr(value, "tocoo")


def as_scipy(matrix: Any) -> Any:
    """It may share memory with ``matrix``, which is never changed."""
    import scipy.sparse  # slow to import, and rarely needed

    if any(isinstance(leaf, internals.Tracer) for leaf in jax.tree.leaves(matrix)):
        raise TypeError(
            "`sparse` needs the matrix's entries, which a traced one does not have. Call it "
            "outside `jit`, `grad` and `vmap`, and pass its result in."
        )
    is_dense, is_from_jax = isinstance(matrix, np.ndarray | jax.Array), hasattr(matrix, "nse")
    if not (is_dense or is_from_jax or is_scipy(matrix)) or isinstance(matrix, np.ma.MaskedArray):
        raise TypeError(
            f"`sparse` takes a SciPy or JAX sparse matrix, or a dense array, got a "
            f"{type(matrix).__name__}. Convert it first, as with `scipy.sparse.csr_array`."
        )
    _check(matrix.shape, matrix.dtype)
    if is_dense:
        matrix = scipy.sparse.csr_array(_for_scipy(matrix))
    elif is_from_jax:
        matrix = scipy.sparse.coo_array(_entries(matrix), matrix.shape)
    if matrix.format not in ("csr", "csc"):
        # Before converting adds up duplicates, which a narrow type might not hold.
        matrix = _with_floats(matrix.tocoo()).tocsr()
    indices, limit = matrix.indices[: matrix.nnz], matrix.shape[matrix.format == "csr"]
    if len(indices) and not 0 <= indices.min() <= indices.max() < limit:
        raise ValueError(
            f"The sparse matrix has an index outside its shape {matrix.shape}. Give it a larger "
            "`shape`, or count its indices from 0."
        )
    return _with_floats(matrix)


def _check(shape: tuple[int, ...], dtype: Any) -> None:
    if len(shape) != 2:
        raise ValueError(f"A sparse matrix needs two axes, got shape {shape}. Reshape it first.")
    if max(shape) > _LONGEST_SIDE:
        raise ValueError(
            f"A sparse matrix of shape {shape} is too large for JAX's 32-bit indices. Drop its "
            "empty rows and columns, or split it."
        )
    if not (jnp.issubdtype(dtype, jnp.number) or dtype.kind == "b") or dtype.char in "gGm":
        raise TypeError(
            f"JAX cannot hold a matrix of dtype {dtype}. Convert it with `matrix.astype(float)`."
        )


def _for_scipy(array: Any) -> np.ndarray:
    """SciPy has no half precision."""
    is_narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4
    return np.asarray(array, np.float32 if is_narrow else None)


def _entries(matrix: Any) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """The values, rows and columns of a JAX sparse matrix, without its padding."""
    from jax.experimental import sparse

    with jax.ensure_compile_time_eval():
        if isinstance(matrix, sparse.CSC):
            values, (columns, rows) = _entries(matrix.T)
            return values, (rows, columns)
        if isinstance(matrix, sparse.BCOO):
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
            rows, columns = np.asarray(matrix.indices).T
        elif isinstance(matrix, sparse.COO):
            rows, columns = np.asarray(matrix.row), np.asarray(matrix.col)
        elif getattr(matrix, "n_batch", 0) or getattr(matrix, "n_dense", 0):
            return _entries(matrix.to_bcoo())
        else:
            columns = np.asarray(matrix.indices)
            rows = np.searchsorted(np.asarray(matrix.indptr), np.arange(len(columns)), "right") - 1
    kept = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
    return _for_scipy(matrix.data)[kept], (rows[kept], columns[kept])


def _with_floats(matrix: Any) -> Any:
    """Of a dtype that JAX has as it is now set. Small whole numbers take float32."""
    dtype, values = matrix.dtype, matrix.data
    if dtype.kind not in "fc":
        largest = max(int(values.max(initial=0)), -int(values.min(initial=0)))
        dtype = np.float32 if largest <= _WHOLE_IN_FLOAT32 else np.float64
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if dtype == matrix.dtype:
        return matrix
    places = [matrix.coords] if matrix.format == "coo" else [matrix.indices, matrix.indptr]
    return type(matrix)((values.astype(dtype), *places), matrix.shape)
