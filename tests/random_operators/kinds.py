"""Each kind is a dense matrix, so that all those of one size and type share their programs."""

import numpy as np
import scipy.sparse
import scipy.spatial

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


KINDS = [
    sparse, banded, periodic, hubs, equal_couplings, cancellations, badly_scaled, decaying,
    low_rank, dense, dense_block,
]  # fmt: skip
