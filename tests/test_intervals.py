import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxdiag as jd
from examples.paper import matrix as paper_matrix
from jaxdiag._core.quantiles import student_quantile
from tests.helpers import (
    KEY,
    Counted,
    M,
    assert_close,
    assert_rate_at_most,
    keys,
    matvec_of,
)

PROVEN = [jd.Rademacher(), jd.NormalizedGaussian()]
TRIDIAGONAL = paper_matrix(3, 0.5, 5)


def missed(estimates, truth, delta, **options):
    low, high = estimates.interval(delta, **options)
    return np.asarray((low > truth) | (high < truth))


@pytest.mark.parametrize("method", PROVEN)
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
        found = jax.vmap(student_quantile, (None, 0))(jnp.float32(delta), freedom)
        np.testing.assert_allclose(found, scipy.stats.t.isf(delta / 2, freedom), 2e-4)


def test_too_few_probes_give_infinite_intervals_and_exact_ones_allow_for_rounding():
    low, high = jd.diagonal(lambda v: v, 2, KEY, num_probes=5).interval(0.05)
    assert np.isneginf(low).all()
    assert np.isposinf(high).all()
    low, high = jd.diagonal(lambda v: v / 3, 2, KEY, method=jd.Exact()).interval(0.05)
    assert 1 / 3 - 1e-6 < float(low[0]) < 1 / 3 < float(high[0]) < 1 / 3 + 1e-6


def adaptive(A, key=KEY, **options):
    like = jnp.zeros(len(A), jnp.asarray(A).dtype)
    return jd.adaptive_diagonal(
        matvec_of(A), like, key, **{"rtol": 0.1, "max_probes": 10**5} | options
    )


@pytest.mark.parametrize("method", PROVEN)
@pytest.mark.parametrize("norm", ["max", "entrywise"])
def test_the_tolerance_is_met_with_the_stated_probability(method, norm):
    A = TRIDIAGONAL + np.diag([0, 1, 0, 3, 0])
    options = {"rtol": 0.2, "delta": 0.3, "norm": norm, "method": method}
    runs = jax.vmap(lambda key: adaptive(A, key, **options))(keys(500))
    allowed = 0.2 * (np.diag(A) if norm == "entrywise" else 4)
    assert runs.converged.all()
    assert_rate_at_most((np.abs(runs.value - np.diag(A)) > allowed).any(1), 0.3)
    assert_rate_at_most(missed(runs, np.diag(A), 0.3, simultaneous=True).any(1), 0.3)
    low, high = runs.interval(0.3, simultaneous=True)
    assert np.mean(((high - low) / 2 <= allowed).all(1)) >= 0.7


def test_cost_is_within_2_5_times_the_papers_count():
    run = jax.jit(lambda A: jax.lax.map(lambda key: adaptive(A, key).num_probes, keys(7)))
    for number, theta in [(1, 0.01), (1, 0.1), (2, 0.1), (2, 0.5), (3, 0.1), (3, 1.0)]:
        A = paper_matrix(number, theta)
        assert np.median(run(A)) <= 2.5 * jd.bounds.normwise(A).num_samples(0.1, 0.05)


def test_stopping_ignores_sign_scale_and_batch_size():
    expected = adaptive(M)
    for found in (adaptive(-M), adaptive(M * 1e-12), adaptive(M * 1e12), adaptive(M, batch_size=3)):
        assert found.num_probes == expected.num_probes
    fixed = jd.diagonal(matvec_of(M), 3, KEY, num_probes=int(expected.num_probes))
    assert_close(expected.value, fixed.value)


def test_a_zero_diagonal_needs_an_absolute_tolerance():
    hollow, counted = M - np.diag(np.diag(M)), Counted()
    found = jd.adaptive_diagonal(lambda v: hollow @ counted(v), 3, KEY, rtol=0.1, max_probes=301)
    assert (found.converged, found.num_probes, counted.vectors) == (False, 301, 301)
    assert adaptive(hollow, atol=0.1).converged


def test_nan_stops_at_once():
    found = adaptive(M * np.nan)
    assert (found.converged, found.num_probes) == (False, 8)
    assert np.isnan(found.value).all()


def test_complex_mixed_trees_and_traced_tolerances(strict, x64):
    A = (M + 1j * M[::-1]).astype(np.complex64)
    like = [jnp.zeros(3, jnp.complex64), 0.0]

    @jax.jit
    def run(rtol):
        return jd.adaptive_diagonal(
            lambda v: [A @ v[0], v[1]], like, KEY, rtol=rtol, max_probes=10**5
        )

    assert run(0.1).converged
    assert np.abs(run(0.1).value[0] - np.diag(A)).max() < 0.1 * np.abs(np.diag(A)).max()
    assert run(0.1).num_probes > 4 * run(0.3).num_probes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": -1}, "`rtol`"), ({"rtol": 0}, "both 0"), ({"delta": 0}, "`delta`"),
        ({"norm": "l2"}, "`norm`"), ({"max_probes": 0}, "`max_probes`"),
        ({"method": jd.Gaussian()}, "no proven interval"),
    ],
)  # fmt: skip
def test_mistakes_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        adaptive(M, **options)
