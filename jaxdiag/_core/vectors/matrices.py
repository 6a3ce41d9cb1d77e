"""Explicit matrices, for work on the host."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from jax.experimental import sparse
from jax.typing import ArrayLike

Matrix: TypeAlias = Any
"""An array, a nested list, or a sparse matrix or operator of SciPy, JAX or lineax."""


def check_square(shape: tuple[int, ...], name: str = "A") -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"`{name}` must be a non-empty square matrix, got shape {tuple(shape)}.")


def as_coo(A: Matrix) -> scipy.sparse.coo_array:
    """A dense, SciPy sparse, BCOO or BCSR matrix in SciPy's coordinate format."""
    if isinstance(A, sparse.BCSR):
        A = A.to_bcoo()
    if isinstance(A, sparse.BCOO):
        A = A.update_layout(n_batch=0, n_dense=0)
        indices = np.asarray(A.indices)
        real = (indices < A.shape[0]).all(1)  # The rest is padding.
        return scipy.sparse.coo_array((_wide(A.data)[real], tuple(indices[real].T)), A.shape)
    return scipy.sparse.coo_array(A if scipy.sparse.issparse(A) else _wide(A))


def _wide(entries: ArrayLike) -> np.ndarray:
    """SciPy's sparse matrices have no half precision."""
    array = np.asarray(entries)
    return array.astype(np.float32) if array.dtype.itemsize == 2 else array
