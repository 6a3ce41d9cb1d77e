"""What the bounds need of a matrix: three numbers for each row."""

import dataclasses
from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse
from jax.typing import ArrayLike

from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import Stream
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.matrices import Matrix, as_coo, check_square
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._operators.estimators.as_operator import as_operator

_BLOCK_ENTRIES = 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """A summary that stands in for the matrix in every bound. Scalars broadcast.

    Write it down where the sums are known in closed form, or scan a matrix once with `Rows.of`.

    Attributes:
        diagonal: aᵢ = Aᵢᵢ.
        off_norm: √vᵢ = √Σ_{j≠i} Aᵢⱼ².
        off_sum: rᵢ = Σ_{j≠i} |Aᵢⱼ|.

    >>> rows = jd.bounds.Rows(jnp.ones(100_000), off_norm=0.1 * 2**0.5, off_sum=0.2)
    >>> jd.bounds.normwise(rows).num_samples(0.1, 0.01)
    98
    """

    __module__ = "jaxdiag.bounds"

    diagonal: np.ndarray
    off_norm: np.ndarray
    off_sum: np.ndarray

    def __post_init__(self) -> None:
        arrays = np.broadcast_arrays(*(_real(x).ravel() for x in vars(self).values()))
        for name, array in zip(vars(self), arrays, strict=True):
            object.__setattr__(self, name, array)
        if self.diagonal.size == 0:
            raise ValueError("`diagonal` is empty.")
        if np.any(self.off_norm < 0) or np.any(self.off_norm > self.off_sum * (1 + 1e-6)):
            raise ValueError("Each row needs 0 ≤ `off_norm` ≤ `off_sum`. Check their order.")

    @classmethod
    def of(cls, A: Matrix, *, batch_size: int | None = None) -> "Rows":
        """Scans anything that `as_operator` takes, or a pair `(matvec, like)`.

        Sparse matrices stay sparse. An operator costs n products, `batch_size` at a time, and its
        entries are numbered through the leaves of `like` in order.
        """
        if isinstance(A, Rows):
            return A
        if isinstance(A, tuple) and len(A) == 2 and callable(A[0]):
            operator = Operator.of(*A)
            return _scan(operator.space.size, _operator_columns(operator, batch_size))
        if isinstance(A, sparse.BCOO | sparse.BCSR) or scipy.sparse.issparse(A):
            check_square(A.shape)
            return _of_sparse(A)
        if isinstance(A, np.ndarray | jax.Array | list | tuple):
            A = np.asarray(A)
            check_square(A.shape)
            width = max(_BLOCK_ENTRIES // len(A), 1)
            return _scan(len(A), (A.T[j : j + width] for j in range(0, len(A), width)))
        if callable(A) and not hasattr(A, "shape"):
            raise TypeError("`A` is a function. Pass the pair `(matvec, like)`.")
        return cls.of(as_operator(A), batch_size=batch_size)


def _real(entries: ArrayLike) -> np.ndarray:
    """A float64 copy."""
    if np.iscomplexobj(entries):
        raise ValueError(
            "`A` is complex, and the bounds hold for real matrices. The probes are real, so "
            "bound its real and imaginary parts separately."
        )
    array = np.array(entries, np.float64)
    if not np.isfinite(array).all():
        raise ValueError("`A` has entries that are not finite, so no bound holds.")
    return array


def safe_unit(size: float | np.ndarray) -> np.ndarray:
    """What to divide by before squaring, so that squares neither overflow nor underflow."""
    return np.where(size > 0, size, 1.0)


def normwise_unit(rows: Rows) -> float:
    return float(safe_unit(max(np.abs(rows.diagonal).max(), rows.off_sum.max())))


def _scan(n: int, blocks: Iterable[np.ndarray]) -> Rows:
    diagonal, off_norm, off_sum = np.zeros((3, n))
    start = 0
    for block in blocks:
        columns = _real(block)
        own = np.arange(len(columns)), np.arange(start, start + len(columns))
        diagonal[own[1]] = columns[own]
        columns[own] = 0  # Subtracting aᵢ² from the whole row's sum would cancel.
        sums = np.abs(columns).sum(0)
        off_norm = np.hypot(off_norm, sums * np.linalg.norm(columns / safe_unit(sums), axis=0))
        off_sum += sums
        start += len(columns)
    return Rows(diagonal, off_norm, off_sum)


def _operator_columns(operator: Operator, batch_size: int | None) -> Iterator[np.ndarray]:
    space = operator.space

    def column(unit_vector: Vector) -> jax.Array:
        return trees.flatten(operator.apply(unit_vector))

    stream = Stream.of(space.unit_vector, column, space.size, Schedule(batch_size))
    batch = jax.jit(stream.batch, static_argnums=1)
    for start in range(0, space.size, stream.batch_size):
        size = min(stream.batch_size, space.size - start)
        yield np.asarray(batch(jnp.int32(start), size))


def _of_sparse(A: Matrix) -> Rows:
    A = as_coo(A)
    A = scipy.sparse.coo_array((_real(A.data), A.coords), A.shape).tocsr().tocoo()  # Sums repeats.
    n = A.shape[0]
    off = A.row != A.col
    rows = A.row[off]
    sizes = np.abs(A.data[off])
    off_sum = np.bincount(rows, sizes, n)
    squares = np.bincount(rows, (sizes / safe_unit(off_sum)[rows]) ** 2, n)
    return Rows(A.diagonal(), off_sum * np.sqrt(squares), off_sum)
