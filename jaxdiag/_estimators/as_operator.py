"""Matrices of other libraries, as a matvec and its `like`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse

from jaxdiag import _checks as checks
from jaxdiag._vectors.linalg import dot
from jaxdiag._vectors.matrices import Matrix, check_square
from jaxdiag._vectors.operator import Matvec
from jaxdiag._vectors.trees import PyTree


def as_operator(A: Matrix) -> tuple[Matvec, PyTree]:
    """The pair `(matvec, like)` for a square matrix.

    Args:
        A: A dense array, a JAX BCOO or BCSR matrix, a SciPy sparse matrix or `LinearOperator`, or
            a lineax operator. Sparse matrices stay sparse, integers become floats, and dense
            products use the highest precision. A `LinearOperator` runs on the host, and cannot be
            differentiated.

    >>> import scipy.sparse
    >>> A = scipy.sparse.diags_array([1.0, 2.0, 3.0])
    >>> jd.diagonal(*jd.as_operator(A), jax.random.key(0), num_probes=1).value.tolist()
    [1.0, 2.0, 3.0]
    """
    lineax = sys.modules.get("lineax")  # An operator of its type implies that it is imported.
    if lineax is not None and isinstance(A, lineax.AbstractLinearOperator):
        check_square((A.out_size(), A.in_size()))
        return A.mv, A.in_structure()
    if isinstance(A, list | tuple | np.matrix):
        A = np.asarray(A)
    if not (hasattr(A, "shape") and hasattr(A, "dtype")) or A.dtype.kind in "OUS":
        raise TypeError(
            f"`A` must be a dense or sparse matrix, or a SciPy or lineax operator, got "
            f"{checks.describe(A)}. A function needs no conversion: pass it as `matvec`."
        )
    check_square(A.shape)
    inexact = jnp.issubdtype(A.dtype, jnp.inexact)
    dtype = jax.dtypes.canonicalize_dtype(A.dtype if inexact else float)
    like = jax.ShapeDtypeStruct(A.shape[:1], dtype)
    if isinstance(A, scipy.sparse.linalg.LinearOperator):
        return _on_host(A, like), like
    if scipy.sparse.issparse(A):
        A = sparse.BCOO.from_scipy_sparse(scipy.sparse.coo_array(A))
    if isinstance(A, sparse.BCSR):
        A = A.to_bcoo()  # BCSR products cannot be vmapped.
    if isinstance(A, sparse.BCOO):
        matrix = A.astype(like.dtype)
        return lambda v: matrix @ v, like
    dense = jnp.asarray(A, like.dtype)
    return lambda v: dot(dense, v), like


def _on_host(A: scipy.sparse.linalg.LinearOperator, like: jax.ShapeDtypeStruct) -> Matvec:
    def products(vectors: np.ndarray) -> np.ndarray:
        rows = np.array(vectors).reshape(-1, like.size)
        # Not `matmat`: its default passes columns of shape (n, 1), which `d * v` gets wrong.
        images = np.stack([A.matvec(row) for row in rows])
        return images.reshape(vectors.shape).astype(like.dtype)

    return lambda v: jax.pure_callback(products, like, v, vmap_method="expand_dims")
