"""Matrices of other libraries, as a matvec and its `like`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.callbacks import call_host
from jaxdiag._core.vectors.linalg import dot
from jaxdiag._core.vectors.matrices import Matrix, check_square
from jaxdiag._core.vectors.operator import Matvec
from jaxdiag._core.vectors.trees import PyTree


def as_operator(A: Matrix) -> tuple[Matvec, PyTree]:
    """The pair `(matvec, like)` for a square matrix.

    Args:
        A: A dense array, a JAX BCOO or BCSR matrix, a SciPy sparse matrix, a lineax operator, or
            any object with `shape`, `dtype` and `matvec`, as in SciPy and PyLops. Sparse matrices
            stay sparse, integers become floats, and products use the highest precision. An object's
            `matvec` runs on the host, and cannot be differentiated.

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
    described = hasattr(A, "shape") and hasattr(A, "dtype")
    has_products = hasattr(A, "matvec") and not hasattr(A, "__array__")
    if not described or not (has_products or getattr(A.dtype, "kind", "O") not in "OUS"):
        raise TypeError(
            "`A` must be a dense or sparse matrix, a lineax operator, or an object with `shape`, "
            f"`dtype` and `matvec`, got {checks.describe(A)}. A function needs no conversion: pass "
            "it as `matvec`."
        )
    check_square(A.shape)
    inexact = jnp.issubdtype(np.dtype(A.dtype), jnp.inexact)
    dtype = jax.dtypes.canonicalize_dtype(np.dtype(A.dtype) if inexact else float)
    like = jax.ShapeDtypeStruct((int(A.shape[0]),), dtype)
    if has_products:
        return on_host(A.matvec, like), like
    if scipy.sparse.issparse(A):
        A = sparse.BCOO.from_scipy_sparse(scipy.sparse.coo_array(A))
    if isinstance(A, sparse.BCSR):
        A = A.to_bcoo()  # BCSR products cannot be vmapped.
    if isinstance(A, sparse.BCOO):
        return _sparse(A.astype(like.dtype)), like
    dense = jnp.asarray(A, like.dtype)
    return lambda v: dot(dense, v), like


def _sparse(A: sparse.BCOO) -> Matvec:
    """BCOO's own product cannot be given a precision. This one has no matrix product to round."""
    A = A.update_layout(n_batch=0, n_dense=0)
    rows, columns = A.indices.T

    def matvec(v: jax.Array) -> jax.Array:
        # Padding has indices that are out of range.
        picked = jnp.asarray(v).at[columns].get(mode="fill", fill_value=0)
        terms = jnp.expand_dims(A.data, range(1, picked.ndim)) * picked
        return jax.ops.segment_sum(terms, rows, A.shape[0])

    return matvec


def on_host(matvec: Matvec, like: PyTree) -> Matvec:
    """A linear map on NumPy arrays of the types `like`, as one that JAX can trace and batch."""
    specs, structure = jax.tree.flatten(like)

    def products(*vectors: np.ndarray) -> list[np.ndarray]:
        # One by one: SciPy's default `matmat` passes columns, which `d * v` gets wrong.
        rows = [x.reshape(-1, *spec.shape) for x, spec in zip(vectors, specs, strict=True)]
        given = [jax.tree.unflatten(structure, row) for row in zip(*rows, strict=True)]
        images = [jax.tree.leaves(matvec(vector)) for vector in given]
        by_leaf = zip(zip(*images, strict=True), vectors, strict=True)
        return [np.stack(each).reshape(x.shape) for each, x in by_leaf]

    return lambda v: call_host(products, like, *jax.tree.leaves(v), vmap_method="broadcast_all")
