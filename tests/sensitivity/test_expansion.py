"""The polynomials, against quadrature."""

import numpy as np
import pytest
from scipy import stats

from jaxdiag._sensitivity.expansion import basis
from jaxdiag._sensitivity.expansion.basis import Basis


@pytest.mark.parametrize("is_unbounded", [False, True])
def test_values_are_orthonormal_and_slopes_orthogonal(is_unbounded):
    rule = np.polynomial.hermite_e.hermegauss if is_unbounded else np.polynomial.legendre.leggauss
    t, weights = rule(20)
    own = Basis.continuous(np.array([is_unbounded]), 8, float)
    values = own.values(t[:, None])
    squares = np.ones(9), np.append(0, own.own_eigenvalues)
    for table, exact in zip((values, own.slopes(t[:, None], values)), squares, strict=True):
        gram = table[:, 0].T * weights @ table[:, 0] / weights.sum()
        np.testing.assert_allclose(gram, np.diag(exact), atol=1e-10)


def test_a_slope_in_the_normal_score_becomes_one_in_the_level():
    z, normal = np.linspace(-3, 3, 7)[:, None], Basis.continuous(np.array([True]), 4, float)
    first = 3**0.5 * (2 * stats.norm.cdf(z) - 1), 2 * 3**0.5 * stats.norm.pdf(z)[..., None]
    own, t, slopes = normal.in_levels(np.array([True]), z, first[1])
    np.testing.assert_allclose(own.values(t)[..., 1], first[0], atol=1e-12)
    np.testing.assert_allclose(own.slopes(t, own.values(t))[..., 1], slopes[..., 0])


@pytest.mark.parametrize("seed", range(6))
def test_polynomials_of_random_atoms_are_orthonormal_in_float32(seed):
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet(np.full(rng.choice([2, 7, 40, 500]), rng.choice([0.3, 30])))
    centres, norms = (x[None].astype("f4") for x in basis.recurrence_of_atoms(chances, 32))
    t = basis.atom_coordinates(chances).astype("f4")[:, None]
    values = Basis(centres, norms, np.array([False])).values(t)[:, 0]
    assert np.count_nonzero(norms) >= min(len(chances) - 1, 3)
    exact = np.diag(np.append(1, norms > 0))
    np.testing.assert_allclose(values.T * chances @ values, exact, atol=1e-3)
