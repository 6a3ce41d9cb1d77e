"""Most kinds are a dense matrix, so that all those of one size and type share their programs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial

import jaxdiag as jd

SIZE = 1440  # Too many for unit vectors.
GRIDS = [(1440,), (36, 40), (24, 60), (10, 12, 12), (8, 90, 2)]


def _with_diagonal(A, rng):
    return A + np.diag(rng.lognormal(0, rng.choice([0.1, 1]), SIZE) * rng.choice([0, 1, 1, 10]))


def _pattern(rng, per_row):
    mask = (
        scipy.sparse.random_array((SIZE, SIZE), density=per_row / SIZE / 2, rng=rng).toarray() > 0
    )
    return mask | mask.T


def sparse(rng):
    return _with_diagonal(
        _pattern(rng, rng.choice([2, 6, 15, 40])) * rng.normal(size=(SIZE, SIZE)), rng
    )


def banded(rng):
    offsets = rng.choice(np.arange(-60, 61), rng.integers(2, 25), replace=False)
    return _with_diagonal(sum(np.diag(rng.normal(size=SIZE - abs(k)), k) for k in offsets), rng)


def _gaps(rng, periodic):
    shape = GRIDS[rng.integers(len(GRIDS))]
    places = np.indices(shape, np.float32).reshape(len(shape), -1)
    gaps = [np.abs(x[:, None] - x) for x in places]
    gaps = [np.minimum(x, n - x) if periodic else x for x, n in zip(gaps, shape, strict=True)]
    return np.sqrt(sum(x**2 for x in gaps))


def periodic(rng):
    near = _gaps(rng, True) < rng.choice([1.1, 1.5, 2.1])
    return _with_diagonal(near * rng.lognormal(0, 1, (SIZE, SIZE)), rng)


def hubs(rng):
    A = _pattern(rng, 4) * 1.0
    for hub in rng.choice(SIZE, rng.integers(1, 30)):
        A[hub] = A[:, hub] = rng.random(SIZE) < rng.random()
    return np.diag(A.sum(1)) - A


def equal_couplings(rng):
    return 2 * np.eye(SIZE) - _pattern(rng, rng.choice([2, 4, 12]))


def cancellations(rng):
    """Rows that sum to 0 in pairs of opposite couplings, around a diagonal that is far smaller."""
    half = _pattern(rng, 3) * rng.lognormal(0, 1, (SIZE, SIZE))
    A = half - np.roll(half, 1, 1)
    np.fill_diagonal(A, 1e-3 * rng.normal(size=SIZE))
    return A


def badly_scaled(rng):
    scales = 10 ** rng.uniform(-2, 2, SIZE)
    return scales[:, None] * sparse(rng) * scales


def decaying(rng):
    gaps = _gaps(rng, rng.random() < 0.5) / rng.choice([0.5, 1, 2, 4])
    scales = rng.lognormal(0, 0.3, SIZE)
    return (
        scales[:, None]
        * [np.exp(-gaps), np.exp(-(gaps**2)), (1 + gaps) ** -3][rng.integers(3)]
        * scales
    )


def low_rank(rng):
    if rng.random() < 0.5:
        points = rng.random((SIZE, rng.integers(1, 5))) / rng.choice([0.1, 0.3, 1])
        return np.exp(-scipy.spatial.distance.cdist(points, points)) + 0.1 * np.eye(SIZE)
    factor = rng.normal(size=(SIZE, rng.choice([1, 10, 40, 120])))
    signs = np.where(rng.random(factor.shape[1]) < rng.choice([0, 0.5]), -1, 1)
    return _with_diagonal(factor * signs @ factor.T, rng)


def dense(rng):
    A = rng.normal(size=(SIZE, SIZE))
    return _with_diagonal((A + A.T * rng.integers(2)) / SIZE**0.5, rng)


def dense_block(rng):
    """A pilot may see only the sparse part."""
    A, inside = sparse(rng), rng.random(SIZE) < rng.choice([0.1, 0.4, 0.8])
    return A + np.outer(inside, inside) * rng.normal(size=(SIZE, SIZE))


def _definite(rng):
    A = _pattern(rng, rng.choice([2, 6, 15])) * rng.lognormal(0, 0.5, (SIZE, SIZE))
    return np.diag((A + A.T).sum(1) + 10 ** rng.uniform(-2, 1)) - A - A.T


def graded(rng):
    """Its unknowns' units span eight decades."""
    scales = 10 ** rng.uniform(-4, 4, SIZE)
    return scales[:, None] * [_definite, periodic, banded][rng.integers(3)](rng) * scales


def unsymmetric_low_rank(rng):
    U, V = rng.normal(size=(2, SIZE, rng.choice([1, 10, 30, 80])))
    return _with_diagonal(U * rng.choice([0.8, 1]) ** np.arange(U.shape[1]) @ V.T, rng)


class Operator(NamedTuple):
    """`A` is its matrix in float64, and `roundoff` the unit to which its products round inside."""

    A: np.ndarray
    matvec: Callable
    roundoff: float = 0.0


def _scaled(A, rng, dtype):
    return (A * 10.0 ** rng.choice([-12, 0, 0, 12])).astype(dtype)


def _by_matrix(make):
    def operator(rng, dtype):
        A = _scaled(make(rng), rng, dtype)
        return Operator(A.astype(float), jnp.asarray(A).__matmul__)

    return operator


def lower_precision(rng, dtype):
    """Some of its rows, or all, are computed with the digits of bfloat16, TF32 or float32."""
    make = [sparse, banded, decaying, low_rank, dense, badly_scaled][rng.integers(6)]
    A, bits = _scaled(make(rng), rng, dtype), int(rng.choice([7, 10, 23]))
    is_narrow, matrix = rng.random(SIZE) < rng.choice([0.1, 1]), jnp.asarray(A)

    def rounded(x):
        return jax.lax.reduce_precision(x, 8, bits)

    narrow = rounded(matrix)
    return Operator(
        A.astype(float),
        lambda v: jnp.where(is_narrow, rounded(narrow @ rounded(v)), matrix @ v),
        2.0**-bits,
    )


def host_solver(rng, dtype):
    """SciPy's factor of a graph's matrix, or of a field's."""
    if rng.random() < 0.5:
        Q = _definite(rng)
    else:
        near = _gaps(rng, False) == 1
        Q = np.diag(near.sum(1) + 10 ** rng.uniform(-2, 0)) - near
        Q = Q @ Q if rng.random() < 0.5 else Q
    factor = scipy.sparse.linalg.splu(scipy.sparse.csc_array(Q))
    inverse = scipy.sparse.linalg.LinearOperator(Q.shape, factor.solve, dtype=dtype)
    return Operator(np.linalg.inv(Q), jd.as_operator(inverse)[0])


MATRICES = [
    sparse, banded, periodic, hubs, equal_couplings, cancellations, badly_scaled, decaying,
    low_rank, dense, dense_block, graded, unsymmetric_low_rank,
]  # fmt: skip
KINDS = {make.__name__: _by_matrix(make) for make in MATRICES} | {
    "lower_precision": lower_precision,
    "host_solver": host_solver,
}
