import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxdiag as jd
from examples.paper import matrix as paper_matrix
from jaxdiag._core.statistics.quantiles import student_quantile
from tests.helpers import (
    KEY,
    M,
    assert_close,
    assert_rate_at_most,
    keys,
    matvec_of,
    slow,
    thinned,
)

PROVEN = [jd.Rademacher(), jd.NormalizedGaussian()]
TRIDIAGONAL = paper_matrix(3, 0.5, 5)


def missed(estimates, truth, delta, **options):
    low, high = estimates.interval(delta, **options)
    return np.asarray((low > truth) | (high < truth))


@thinned
@pytest.mark.parametrize("method", PROVEN)
@slow
def test_coverage_from_2_to_15_merged_probes(method):
    run = jax.jit(
        jax.vmap(
            lambda key: jd.diagonal(matvec_of(TRIDIAGONAL), 5, key, num_probes=1, method=method)
        )
    )
    pooled = run(keys(6000, 1))
    for N in range(2, 16):
        pooled = jd.merge(pooled, run(keys(6000, N)))
        for delta in (0.05, 0.3):
            each = missed(pooled, 1, delta)
            assert_rate_at_most(each[:, 0], delta)
            assert_rate_at_most(each[:, 2], delta)
            assert_rate_at_most(missed(pooled, 1, delta, simultaneous=True).any(1), delta)
            if method == jd.NormalizedGaussian():  # Exact, so it is not too wide either.
                assert_rate_at_most(~each[:, 2], 1 - delta)


@pytest.mark.filterwarnings("ignore:This interval is approximate")
def test_widths_follow_their_formulas_under_jit():
    N, q = 50, scipy.stats.norm.isf(0.001 / 3 / (2 * 3.178656))
    for method, proven, factor in [
        (jd.Rademacher(), True, q * np.sqrt((N - 1) / (N - q * q))),
        (jd.NormalizedGaussian(), True, scipy.stats.t.isf(0.001 / 6, N - 1)),
        (jd.Gaussian(), False, scipy.stats.t.isf(0.001 / 6, N - 1)),
    ]:
        found = jd.diagonal(matvec_of(M), 3, KEY, num_probes=N, method=method)
        low, high = jax.jit(lambda e, d: e.interval(d, simultaneous=True))(found, 0.001)
        assert_close((high - low) / 2, factor * found.stderr, 1e-4)
        assert found.proven == proven
    assert not jd.trace(matvec_of(M), 3, KEY, num_probes=N).proven


def test_student_quantiles_match_scipy():
    for delta in (0.9, 0.05, 1e-16):
        freedom = np.array([1, 2, 7, 100, 10**7])
        found = jax.vmap(student_quantile, (None, 0))(jnp.log(delta), freedom)
        np.testing.assert_allclose(found, scipy.stats.t.isf(delta / 2, freedom), 2e-4)


def test_too_few_probes_give_infinite_intervals_and_exact_ones_allow_for_rounding():
    low, high = jd.diagonal(lambda v: v, 2, KEY, num_probes=5).interval(0.05)
    assert np.isneginf(low).all()
    assert np.isposinf(high).all()
    low, high = jd.diagonal(lambda v: v / 3, 2, KEY, method=jd.Exact()).interval(0.05)
    assert 1 / 3 - 1e-6 < float(low[0]) < 1 / 3 < float(high[0]) < 1 / 3 + 1e-6
