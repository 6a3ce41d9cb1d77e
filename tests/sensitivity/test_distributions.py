import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
from scipy import stats

import jaxdiag as jd
from jaxdiag._sensitivity.distributions.tabulated import from_scipy
from jaxdiag._sensitivity.points import sampling
from tests.helpers import KEY, assert_close, flat, slow, sweep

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
PAIRS += [
    (from_scipy(peer, ""), peer)
    for peer in [
        stats.gumbel_r(1013, 558), stats.beta(0.7, 3), stats.loguniform(1e-4, 1), stats.t(5),
        stats.truncnorm(-1, b=2, scale=3), stats.lognorm(0.5, scale=2), stats.triang(0.2, 1, 3),
    ]
]  # fmt: skip


@sweep("ours, peer", PAIRS, quick=PAIRS[::4])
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


def constant_of(law):
    return jax.jit(
        lambda: (
            (law if hasattr(law, "_as_arrays") else from_scipy(law, ""))._as_arrays()._poincare()
        )
    )()


BESSEL_ZERO = scipy.special.jn_zeros(0, 1)[0]
GUMBEL = stats.make_distribution(stats.gumbel_r)() * 558 + 1013


@sweep(
    "law, expected",
    [
        (jd.Triangular(-1, 0, 1), BESSEL_ZERO**-2),
        (jd.Triangular(2, 2, 5), 9 / scipy.special.jn_zeros(1, 1)[0] ** 2),
        (jd.TruncatedNormal(0, 1, -1, 1), 1 / 3),
        (jd.TruncatedNormal(5, 2, -np.inf, 5), 2),
        (jd.TruncatedNormal(0, 3, -np.inf, np.inf), 9),
        (jd.TruncatedNormal(0, 1, 7, 7.001), 1e-6 / np.pi**2),
        (stats.truncate(GUMBEL, 500, 3000), 391_600),
        (stats.Normal(mu=1, sigma=2), 4),
        (stats.expon(scale=3), 36),
        (stats.logistic(), 4),
        (stats.gamma(3), 16 / 3),
        (stats.truncexpon(2), 1 / (0.25 + np.pi**2 / 4)),
        (stats.t(3), np.nan),
        (stats.weibull_min(0.7), np.nan),
        (stats.lognorm(0.3, loc=1), np.nan),
    ],
)
def test_the_best_poincare_constants_match_their_closed_forms(law, expected):
    np.testing.assert_allclose(constant_of(law), expected, rtol=2e-3)


@pytest.mark.parametrize("seed", range(4))
@slow
def test_our_constants_match_those_of_scipys_laws(seed):
    rng = np.random.default_rng(seed)
    low, peak = rng.uniform(-4, 4, 3), rng.uniform(size=3)
    high = low + rng.exponential(2, 3)
    ours = [jd.TruncatedNormal(0, 1, low, high), jd.Triangular(0, peak, 1)]
    peers = [stats.truncate(stats.Normal(), low, high), stats.trapezoid(peak, peak)]
    for law, peer in zip(ours, peers, strict=True):
        np.testing.assert_allclose(constant_of(law), constant_of(peer), rtol=2e-3)


@slow
def test_scipy_inputs_of_any_kind_give_a_linear_model_its_indices():
    histogram = stats.rv_histogram(([1, 3, 2], [0, 1, 2, 3]), density=True)
    inputs = [
        stats.gamma([2, 2, 5], scale=[0.5, 1, 0.2]),
        histogram,
        stats.truncate(stats.Normal(), 0, 2),
    ]
    variances = np.r_[inputs[0].var(), histogram.var(), inputs[2].variance()]
    found = jd.dgsm(
        lambda x: x[0].sum() + x[1] + x[2], inputs, KEY, num_samples=2**15, sampling="sobol"
    )
    assert_close(found.variance, variances.sum(), 5e-3)
    for bound in (found.sobol_lower, found.sobol_upper):
        np.testing.assert_allclose(flat(bound), variances / variances.sum(), rtol=1e-2)


@slow
def test_a_tail_too_heavy_for_any_bound_still_has_its_measure():
    found = jd.dgsm(jnp.arctan, stats.cauchy(), KEY, num_samples=2**14, sampling="sobol")
    assert_close(found.value, 3 / 8, 1e-3)
    assert found.sobol_interval() == (0, 1)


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
