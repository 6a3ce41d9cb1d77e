import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxdiag as jd
from examples.paper import matrix as paper_matrix
from tests.helpers import KEY, Counted, M, assert_close, keys, matvec_of, slow, sweep

PROVEN = [jd.Rademacher(), jd.NormalizedGaussian()]


def adaptive(A, key=KEY, **options):
    like = jnp.zeros(len(A), jnp.asarray(A).dtype)
    return jd.adaptive_diagonal(
        matvec_of(A), like, key, **{"rtol": 0.1, "max_probes": 10**5} | options
    )


@sweep("method, norm", list(itertools.product(PROVEN, ["max", "entrywise"])))
def test_the_tolerance_is_met_with_the_stated_probability_and_little_to_spare(method, norm):
    A = paper_matrix(3, 0.5, 5) + np.diag([0, 1, 0, 3, 0])
    options = {"rtol": 0.1, "delta": 0.05, "norm": norm, "method": method}
    runs = jax.jit(lambda k: jax.lax.map(lambda key: adaptive(A, key, **options), k))(keys(400))
    allowed = 0.1 * (np.diag(A) if norm == "entrywise" else 4)
    used = (np.abs(np.asarray(runs.value) - np.diag(A)) / allowed).max(1)
    assert np.all(runs.converged)
    assert np.mean(used > 1) <= 0.05
    # The rule waits for 3.5 to 6 standard errors to fit, and 95% of errors are within 2 to 2.5.
    assert 0.3 < np.quantile(used, 0.95) < 0.8


def test_it_stops_at_the_first_checkpoint_where_every_entry_is_within_the_tolerance():
    """δ is shared among 4 checkpoints and 40 entries. Leaving either out stops too soon."""
    A, method, checkpoints = paper_matrix(3, 0.5, 40), jd.NormalizedGaussian(), [8, 16, 24, 32]

    def widths(count):
        errors = jd.diagonal(matvec_of(A), 40, KEY, num_probes=count, method=method).stderr
        return scipy.stats.t.isf(0.05 / 4 / 40 / 2, count - 1) * np.asarray(errors)

    run = jax.jit(lambda atol: adaptive(A, rtol=0, atol=atol, max_probes=32, method=method))
    for count, following in zip(checkpoints, [*checkpoints[1:], None], strict=True):
        expected = widths(count)
        found, stricter = run(1.01 * expected.max()), run(0.99 * expected.max())
        assert (found.converged, found.num_probes) == (True, count)
        assert (stricter.converged, stricter.num_probes) == (bool(following), following or 32)
        low, high = found.interval(0.05, simultaneous=True)
        assert_close((high - low) / 2, expected, 1e-3)


@slow
def test_cost_is_within_2_5_times_the_papers_count():
    run = jax.jit(lambda A: jax.lax.map(lambda key: adaptive(A, key).num_probes, keys(7)))
    for number, theta in [(1, 0.01), (1, 0.1), (2, 0.1), (2, 0.5), (3, 0.1), (3, 1.0)]:
        A = paper_matrix(number, theta)
        assert np.median(run(A)) <= 2.5 * jd.bounds.normwise(A).num_samples(0.1, 0.05)


@slow
def test_stopping_ignores_sign_scale_and_batch_size():
    expected = adaptive(M)
    for found in (adaptive(-M), adaptive(M * 1e-12), adaptive(M * 1e12), adaptive(M, batch_size=3)):
        assert found.num_probes == expected.num_probes
    fixed = jd.diagonal(matvec_of(M), 3, KEY, num_probes=int(expected.num_probes))
    assert_close(expected.value, fixed.value)


@slow
def test_a_zero_diagonal_needs_an_absolute_tolerance():
    hollow, counted = M - np.diag(np.diag(M)), Counted()
    found = jd.adaptive_diagonal(lambda v: hollow @ counted(v), 3, KEY, rtol=0.1, max_probes=301)
    assert (found.converged, found.num_probes, counted.vectors) == (False, 301, 305)
    assert adaptive(hollow, atol=0.1).converged


def test_nan_stops_at_once():
    found = adaptive(M * np.nan)
    assert (found.converged, found.num_probes) == (False, 8)
    assert np.isnan(found.value).all()


@slow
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
