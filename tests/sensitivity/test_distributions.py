import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from scipy import stats

import jaxdiag as jd
from jaxdiag._sensitivity import sampling
from tests.helpers import KEY

PAIRS = [
    (jd.Uniform(-1, 3), stats.uniform(-1, 4)),
    (jd.Normal(10, 2), stats.norm(10, 2)),
    (jd.LogNormal(0.5, 0.8), stats.lognorm(0.8, scale=np.exp(0.5))),
    (jd.LogNormal(0, 1e-3), stats.lognorm(1e-3)),
    (jd.TruncatedNormal(1, 2, 0, 6), stats.truncnorm(-0.5, 2.5, 1, 2)),
    (jd.TruncatedNormal(0, 1, 0, np.inf), stats.halfnorm()),
    (jd.TruncatedNormal(0, 1, 20, 25), stats.truncnorm(20, 25)),
    (jd.TruncatedNormal(0, 1, -5.02, -5), stats.truncnorm(-5.02, -5)),
    (jd.Triangular(1, 2, 5), stats.triang(0.25, 1, 4)),
    (jd.Triangular(0, 0, 1), stats.triang(0)),
]


@pytest.mark.parametrize(("ours", "peer"), PAIRS)
def test_quantiles_kernels_and_deviations_match_scipy(ours, peer, strict):
    u, law = np.float32([0.01, 0.2, 0.5, 0.9]), ours._as_arrays()
    x, kernels = jax.jit(jax.vmap(law._draw))(u)
    mean, end = peer.mean(), peer.isf(1e-14)
    expected = [
        scipy.integrate.quad(lambda s: (s - mean) * peer.pdf(s), point, end)[0] / peer.pdf(point)
        for point in peer.ppf(u)
    ]
    np.testing.assert_allclose(x, peer.ppf(u), atol=1e-3 * peer.std())
    np.testing.assert_allclose(kernels, expected, rtol=1e-2)
    np.testing.assert_allclose(jax.jit(law._deviation)(), peer.std(), rtol=1e-3)


def test_sobol_points_are_scipys_net_scrambled():
    words = sampling.sobol_words(KEY, [(5,)], 256, 2)
    points = np.asarray(jax.vmap(words)(jnp.arange(512))[0]) / 2**32
    plain = stats.qmc.Sobol(5, scramble=False).random(256)

    def occupancy(x, i, j, bits):
        cells = np.floor(x[:, i] * 2**bits) * 256 + np.floor(x[:, j] * 2 ** (8 - bits))
        return sorted(np.unique(cells, return_counts=True)[1])

    for i, j, bits in np.ndindex(5, 5, 9):
        assert occupancy(points[256:], i, j, bits) == occupancy(plain, i, j, bits)
    assert not np.isin(points[:256], points[256:]).any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jd.Uniform(2, 1), "`high` of Uniform must be above `low`"),
        (lambda: jd.Uniform([0, 3], 2), "high = 2, low = 3"),
        (lambda: jd.Uniform(0, np.inf), "`high` of Uniform must be finite"),
        (lambda: jd.Uniform(np.zeros(2), np.ones(3)), "broadcast"),
        (lambda: jd.Uniform("a", 1), "`low` of Uniform must be real"),
        (lambda: jd.Normal(0, -1), "`std`"),
        (lambda: jd.Normal(np.nan, 1), "`mean`"),
        (lambda: jd.LogNormal(0, 0), "`sigma`"),
        (lambda: jd.TruncatedNormal(0, 1, 2, 2), "`high`"),
        (lambda: jd.Triangular(0, 2, 1), "`mode`"),
        (lambda: jd.FromQuantile(jnp.tan, poincare=-1), "`poincare`"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
