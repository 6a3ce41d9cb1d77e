import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats
from jax.experimental import sparse

import jaxdiag as jd
from examples.paper import matrix as paper_matrix
from jaxdiag import bounds
from tests.helpers import M, assert_rate_at_most, keys, matvec_of, off_diagonal_squares, slow, sweep

METHODS = [
    jd.Rademacher(), jd.SparseRademacher(1.5), jd.SparseRademacher(3), jd.Gaussian(),
    jd.NormalizedGaussian(),
]  # fmt: skip
KINDS = list(itertools.product([bounds.normwise, bounds.componentwise], [False, True]))
B = np.random.default_rng(0).normal(size=(7, 7)) + 3 * np.eye(7)


def test_closed_form_constants():
    n, theta = 100, 0.3
    x = np.exp(-np.arange(1, n + 1) * (1 - theta))
    p = x**2 / (x @ x)
    expected = {
        1: ((n - 1) * theta**2, (n - 1) * theta, n, 1 + theta),
        2: (p[0] * (1 - p[0]), x[0] * x[1:].sum() / (x @ x), p @ (1 - p) / p[0] / (1 - p[0]), p[0]),
        3: (2 * theta**2, 2 * theta, n - 1, 1),
    }
    for number, (K1, K2, d, D) in expected.items():
        bound = bounds.normwise(paper_matrix(number, theta))
        deltas = {"Delta1": K1 / D**2, "Delta2": K2 / D, "Delta3": K1 / (K2 * D)}
        assert bound.constants == pytest.approx({"K1": K1, "K2": K2, "d": d, "D": D} | deltas)
        planned = bounds.from_constants(K1=K1, K2=K2, d=d, D=D)
        assert planned.num_samples(0.1, 1e-16) == bound.num_samples(0.1, 1e-16)


@pytest.mark.parametrize(
    ("number", "theta", "expected"),
    [(1, 0.01, [96, 17, 22]), (1, 0.1, [2525, 1418, 1247]), (2, 0.5, [953, 530, 419]),
     (3, 0.1, [61, 35, 38])],
)  # fmt: skip
def test_sample_counts_on_the_test_matrices(number, theta, expected):
    A = paper_matrix(number, theta)
    found = [bounds.normwise(A), bounds.normwise(A, sharp=True), bounds.normwise(A, METHODS[-1])]
    assert [bound.num_samples(0.1, 0.01) for bound in found] == expected


def test_inputs_on_which_the_printed_formulas_fail():
    assert bounds.normwise([[10, 5], [5, 10]], jd.SparseRademacher(1)).constants["d"] == 2
    assert (
        bounds.normwise(np.full((2, 2), 1e-3), jd.SparseRademacher(1)).num_samples(0.1, 0.01)
        == 1525
    )
    for k in (0.01, 1, 100):  # f = kx²/2 on [−1, 1]
        bound = bounds.dgsm([k**2 / 3], k)
        assert bound.num_samples(0.1, 0.01) == 2853
        assert bound.failure_probability(0.1, 2853) == pytest.approx(0.01, rel=0.01)


def test_componentwise_formulas():
    a, v, t, N = 3.0, 2.0, 0.6, 100  # Row 1 of M at ε = 0.2.
    u, L1, L2 = t / v**0.5, a + (a * a + v) ** 0.5, 2 * a * a + v
    expected = {
        (jd.Rademacher(), False): 2 * math.exp(-N * t * t / (2 * v)),
        (jd.Rademacher(), True): 2 * 3.178656 * scipy.stats.norm.sf(u * N**0.5),
        (jd.Gaussian(), False): 2 * math.exp(-N * t * t / (2 * (L2 + L1 * t))),
        (jd.NormalizedGaussian(), False): (2 / math.pi / N) ** 0.5 / u * (1 + u * u) ** -49.5,
        (jd.NormalizedGaussian(), True): 2 * scipy.stats.t.sf(u * N**0.5, N),
        (jd.SparseRademacher(1.1), False): 2 * math.exp(-N * t * t / (2 * (v + 0.9 + a * t / 3))),
    }
    for (method, sharp), tail in expected.items():
        found = bounds.componentwise(M, method, sharp=sharp).failure_probability(0.2, N)
        assert found[1] == pytest.approx(tail, rel=1e-5)
    corollary = 1 + 2 * math.log((2 / math.pi) ** 0.5 / (0.01 * u)) / math.log(1 + u * u)
    assert bounds.componentwise(M, METHODS[-1]).num_samples(0.2, 0.01)[1] == math.ceil(corollary)


def test_fourth_moment_formulas():
    x = 8 * math.e * math.log(3) / 1e6
    for probes, moment in [
        (jd.Rademacher(), 1), (jd.SparseRademacher(3), 3), (jd.Gaussian(), math.e * math.log(3e6)),
        (2.5, 2.5), (lambda N: 1 + math.log(N), 1 + math.log(1e6)),
    ]:  # fmt: skip
        bound, R = bounds.fourth_moment(M, probes), 5 * (x**0.5 + x) * moment
        assert bound.constants["R"](10**6) == pytest.approx(R)
        assert bound.failure_probability(2.0, 10**6, absolute=True) == pytest.approx(R * R / 4)


def test_the_windowed_gaussian_bound_is_offered_only_in_its_window():
    n = 4_000_000
    bound = bounds.fourth_moment(bounds.Rows(np.ones(n), 0, 0), windowed=True)
    N = bound.num_samples(3.0, 0.5)
    assert math.ceil(128 * (math.e * math.log(n)) ** 3 / 4.5) == N
    assert bound.error(N, 0.5) == pytest.approx(3.0)
    for outside in (lambda: bound.num_samples(0.1, 0.5), lambda: bound.failure_probability(1, 10)):
        with pytest.raises(ValueError, match="windowed=False"):
            outside()


def every_bound(scale=1.0):
    for method, (kind, sharp) in itertools.product(METHODS, KINDS):
        yield kind(scale * B, method, sharp=sharp)
    for sharp in (False, True):
        yield bounds.dgsm(scale * np.array([0.5, 0.1, 0, 2]), 1.5 * scale**0.5, sharp=sharp)


@pytest.mark.parametrize(("eps", "delta"), [(0.1, 0.05), (1e-3, 1e-16), (0.5, 0.5)])
def test_the_three_directions_invert_each_other(eps, delta):
    for bound in every_bound():
        i = (0,) * np.ndim(bound.error(1, delta))

        def at(answer, i=i):
            return np.asarray(answer, float)[i]

        N = int(at(bound.num_samples(eps, delta)))
        assert at(bound.failure_probability(eps, N)) <= delta * (1 + 1e-9)
        error = at(bound.error(N, delta))
        assert error <= eps * (1 + 1e-9)
        assert at(bound.failure_probability(error, N)) == pytest.approx(delta, rel=1e-6, abs=0)
        if "Psi" not in bound.constants:  # That corollary is looser than its theorem.
            assert at(bound.num_samples(error, delta)) == pytest.approx(N, rel=1e-11)


@pytest.mark.parametrize("scale", [1e-200, 1e-12, 1e12, 1e200])
def test_scaling_changes_only_absolute_errors(scale):
    for plain, scaled in zip(every_bound(), every_bound(scale), strict=True):
        np.testing.assert_allclose(scaled.num_samples(0.1, 0.01), plain.num_samples(0.1, 0.01))
        np.testing.assert_allclose(
            scaled.error(500, 0.1, absolute=True), scale * plain.error(500, 0.1, absolute=True)
        )


@pytest.mark.parametrize("seed", range(5))
def test_sharp_asks_for_the_least_count_that_its_tails_allow(seed):
    rng = np.random.default_rng(seed)
    A, eps, delta = rng.normal(size=(5, 5)), 10 ** rng.uniform(-2, -1), 10 ** rng.uniform(-16, -2)
    deviations = np.sqrt(off_diagonal_squares(A))
    tails = {
        jd.Rademacher(): lambda z, N: 2 * 3.178656 * scipy.stats.norm.sf(z),
        jd.NormalizedGaussian(): lambda z, N: 2 * scipy.stats.t.sf(z, N),
    }
    for method, tail in tails.items():
        each = bounds.componentwise(A, method, sharp=True).num_samples(eps, delta)
        N = bounds.normwise(A, method, sharp=True).num_samples(eps, delta)
        for spare, holds in [(1e-5, True), (-1e-5, False)]:
            own, common = (np.ceil(n * (1 + spare)) - (not holds) * 2 for n in (each, N))
            entries = tail(eps * abs(np.diag(A)) * np.sqrt(own) / deviations, own)
            union = tail(eps * abs(np.diag(A)).max() * np.sqrt(common) / deviations, common).sum()
            assert (np.append(entries, union) <= delta).tolist() == [holds] * 6
    for method, kind in itertools.product(METHODS, [bounds.normwise, bounds.componentwise]):
        sharp, paper = (kind(A, method, sharp=s).num_samples(eps, delta) for s in (True, False))
        assert np.all(sharp < paper if method == jd.Rademacher() else sharp <= paper)


def test_rademacher_bounds_cover_the_exact_binomial_tail():
    for N, eps in itertools.product(range(2, 16), np.linspace(0.05, 1, 20)):
        sums = 2 * np.arange(2 * N + 1) - 2 * N  # A middle row's error is a sum of 2N signs.
        exact = scipy.stats.binom.pmf(np.arange(2 * N + 1), 2 * N, 0.5) @ (abs(sums) / 2 / N >= eps)
        for kind, sharp in KINDS:
            bound = kind(paper_matrix(3, 0.5, 3), sharp=sharp)
            assert np.max(bound.failure_probability(eps, N)) >= exact - 1e-12


@pytest.mark.parametrize("method", METHODS)
@sweep("N", [3, 40])
def test_simulated_failure_rates(method, N):
    A = paper_matrix(3, 0.5, 6)
    run = jax.vmap(lambda key: jd.diagonal(matvec_of(A), 6, key, num_probes=N, method=method))
    errors = np.abs(np.asarray(run(keys(4000)).value) - 1)
    for kind, sharp in KINDS:
        missed = errors > kind(A, method, sharp=sharp).error(N, 0.1)
        assert_rate_at_most(missed.any(1) if kind is bounds.normwise else missed[:, 2], 0.1)
    if method == jd.NormalizedGaussian():  # The sharp componentwise bound is the exact law.
        assert_rate_at_most(~missed[:, 2], 0.9)


def test_the_sharp_dgsm_bound_covers_the_worst_distribution():
    for N, p, t in itertools.product([2, 15, 200], [0.02, 0.5], [0.03, 0.2, 0.5]):
        k = np.arange(N + 1)
        exact = scipy.stats.binom.pmf(k, N, p) @ (abs(k / N - p) >= t)
        assert (
            bounds.dgsm([p], 1, sharp=True).failure_probability(t, N, absolute=True)
            >= exact * 0.999
        )


@slow
def test_every_form_of_a_matrix_gives_the_same_rows():
    A = np.float32(np.triu(B, -1))
    repeated = scipy.sparse.coo_array(A)
    repeated = scipy.sparse.coo_array(
        (np.r_[2 * repeated.data, -repeated.data], np.tile(repeated.coords, 2))
    )
    off = A - np.diag(np.diag(A))
    for form in [
        A, jnp.asarray(A), A.tolist(), repeated, sparse.BCOO.fromdense(A, nse=45),
        sparse.BCSR.fromdense(A), scipy.sparse.linalg.aslinearoperator(A),
        (lambda v: jnp.split(A @ jnp.concatenate(v), [2]), [jnp.zeros(2), jnp.zeros(5)]),
    ]:  # fmt: skip
        rows = bounds.Rows.of(form, batch_size=3)
        np.testing.assert_allclose(rows.diagonal, np.diag(A), 1e-6)
        np.testing.assert_allclose(rows.off_norm, np.linalg.norm(off, axis=1), 1e-6)
        np.testing.assert_allclose(rows.off_sum, np.abs(off).sum(1), 1e-6)


def test_an_operator_is_scanned_in_batches():
    rows = bounds.Rows.of((matvec_of(M), 3), batch_size=2)
    np.testing.assert_allclose([rows.diagonal, rows.off_sum], [[2, 3, 4], [1, 2, 1]])


def test_a_large_sparse_matrix_and_a_dominant_diagonal():
    A = scipy.sparse.diags_array([1e-9, 1e9, 1e-9], offsets=[-1, 0, 1], shape=(10**6, 10**6))
    assert bounds.normwise(A).constants["K1"] == pytest.approx(2e-18, rel=1e-12, abs=0)


def test_degenerate_cases():
    for method, (kind, sharp) in itertools.product(METHODS, KINDS):
        bound = kind(np.diag([1.0, 2, 3]), method, sharp=sharp)
        exact = method in (jd.Rademacher(), jd.NormalizedGaussian())
        assert np.all(bound.num_samples(0.1, 0.01) == 1) == exact
        assert np.all(bound.error(1, 0.01) == 0) == exact
        assert np.all(bound.failure_probability(0.1, 1) == 0) == exact
        assert np.all(
            kind(np.zeros((3, 3)), method, sharp=sharp).num_samples(1, 0.1, absolute=True) == 1
        )
        hollow = kind(1 - np.eye(3), method, sharp=sharp)
        assert np.all(np.isfinite(hollow.error(10, 0.1, absolute=True)))
        with pytest.raises(ValueError, match="absolute=True"):
            hollow.num_samples(0.1, 0.1)
    for sharp in (False, True):
        assert bounds.dgsm([4.0, 0.0], 2, sharp=sharp).num_samples(0.1, 0.01) == 1
    partly = bounds.componentwise([[0, 1], [1, 1]])
    assert partly.num_samples(0.1, 0.1).tolist() == [np.inf, 600]
    assert (partly.error(9, 0.1)[0], partly.failure_probability(0.1, 10**6)[0]) == (np.inf, 1)


def test_users_are_told_when_exact_is_cheaper():
    with pytest.warns(bounds.ExactIsCheaper, match="only 3"):
        bounds.normwise(M).num_samples(0.1, 0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bounds.normwise(M).num_samples(0, 0.1), "`eps` must be positive"),
        (lambda: bounds.normwise(M).error(5, 1.0), "`delta` must be strictly between"),
        (lambda: bounds.normwise(M).error(2.5, 0.1), "`num_samples` must be an int"),
        (lambda: bounds.normwise(M[:2]), "square"),
        (lambda: bounds.normwise(M * np.nan), "not finite"),
        (lambda: bounds.normwise(M * 1j), "complex"),
        (lambda: bounds.normwise(matvec_of(M)), r"\(matvec, like\)"),
        (lambda: bounds.componentwise(M, jd.Exact()), "has no bound"),
        (lambda: bounds.normwise(np.eye(2), jd.Gaussian()), "n ≥ 3"),
        (lambda: bounds.fourth_moment(M, jd.NormalizedGaussian()), "not known"),
        (lambda: bounds.dgsm([5.0], 2), "`beta` must bound"),
        (lambda: bounds.Rows([1.0], 2, 1), "off_norm"),
    ],
)
def test_mistakes_name_the_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
