import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._operators.methods.low_rank import nystrom, stack
from jaxdiag._operators.methods.low_rank.stack import Stack
from tests.helpers import (
    KEY,
    RNG,
    assert_close,
    assert_mean,
    keys,
    matvec_of,
    slow,
    sweep,
    thinned,
)

both = pytest.mark.parametrize("method", [jd.XDiag(), jd.LowRank()], ids=["XDiag", "LowRank"])


def normal(*shape, field=float):
    return RNG.normal(size=shape) + (1j * RNG.normal(size=shape) if field is complex else 0)


def spectrum(eigenvalues):
    basis = np.linalg.qr(normal(len(eigenvalues), len(eigenvalues)))[0]
    return (basis * eigenvalues) @ basis.T


def probes_of(n, count):
    seen = []

    def record(v):
        jax.debug.callback(seen.append, v, ordered=True)
        return v

    jax.block_until_ready(jd.diagonal(record, n, KEY, num_probes=count, batch_size=1))
    return np.array(seen[:count])  # The rest check the products.


@sweep("field", [float, complex])
def test_xdiag_matches_a_leave_one_out_loop(field, x64):
    A, probes = normal(20, 20, field=field), probes_of(20, 5)
    samples = []
    for i, z in enumerate(probes):
        Q = np.linalg.qr(A @ np.delete(probes, i, 0).T)[0]
        known = Q @ Q.conj().T @ A
        samples.append(np.diag(known) + z * ((A - known) @ z))
    found = jd.diagonal(lambda v: jnp.asarray(A) @ v, 20, KEY, num_probes=11, method=jd.XDiag())
    assert found.num_probes == 10
    assert_close(found.value, np.mean(samples, 0), 1e-12)
    inflation = found.stderr / (np.std(samples, 0, ddof=1) / 5**0.5)
    assert np.ptp(inflation) < 1e-12
    assert 1 - 1e-12 < inflation[0] < 2**0.5


@sweep("field", [float, complex])
def test_each_nystrom_approximation_leaves_its_probe_out(field, x64):
    A = spectrum((-0.6) ** np.arange(20)) + 0.01 * normal(20, 20, field=field)
    probes = probes_of(20, 6).astype(field)
    Y = A @ probes.T
    fit = jax.jit(nystrom.fit)(Stack([probes]), Stack([Y.T]), Stack([0 * Y.T[:1]]))
    H = (probes @ Y + (probes @ Y).conj().T) / 2
    shift = 1 / complex(*np.real(fit.gains[:, 0])) - np.linalg.eigvalsh(H)[0]
    parts = [part.leaves[0] for part in fit.split(Stack([probes]), Stack([Y.T]))]
    for i, (fitted, probed) in enumerate(zip(*parts, strict=True)):
        others = np.delete(np.arange(6), i)
        K = np.linalg.inv(H[np.ix_(others, others)] + shift * np.eye(5))
        M = Y[:, others] @ (K + K.conj().T) @ Y[:, others].conj().T / 2
        assert_close(fitted, np.diag(M), 1e-10)
        assert_close(probed, probes[i] * ((A - M) @ probes[i]), 1e-10)


@both
@slow
def test_degenerate_matrices_are_exact(method):
    u = normal(30)
    run = jax.jit(lambda A: jd.diagonal(matvec_of(A), len(A), KEY, num_probes=10, method=method))
    sparse = np.outer(u, u) * (np.arange(30) < 2) * (np.arange(30) < 2)[:, None]
    low = [np.zeros((30, 30)), np.outer(u, u), -1e-20 * np.outer(u, u), sparse]
    for A in (*low, spectrum(np.r_[3, -2, 1, np.zeros(27)]), np.eye(1), normal(7, 7)):
        assert np.isfinite(run(A).stderr).all()
        assert_close(run(A).value, np.diag(A), 1e-4)


def test_xdiag_transposes_a_scan():
    left, right = normal(2, 2, 30).astype(np.float32)

    def matvec(v):
        return jax.lax.scan(lambda y, p: (y + p[0] * (p[1] @ v), None), 0 * v, (left, right))[0]

    found = jd.diagonal(matvec, 30, KEY, num_probes=10, method=jd.XDiag())
    assert_close(found.value, (left * right).sum(0))


INDEX = np.arange(1.0, 201)
MATRICES = {
    "flat": spectrum(np.linspace(1, 3, 200)),
    "decaying": spectrum(INDEX**-2),
    "indefinite": spectrum((-0.7) ** INDEX),
    "diagonal plus low rank": np.diag(RNG.uniform(0, 10, 200)) + spectrum(300.0 * (INDEX < 4)),
}


@jax.jit(static_argnums=1)
def repeated(A, method):
    def run(key):
        return jd.diagonal(matvec_of(A), 200, key, num_probes=30, method=method)

    return jax.lax.map(run, keys(100))


@thinned
@pytest.mark.parametrize("name", MATRICES)
@slow
def test_low_rank_is_near_the_better_method_calibrated_and_nearly_unbiased(name):
    A = MATRICES[name]
    found = [repeated(A, method) for method in (jd.LowRank(), jd.XDiag(), jd.Rademacher())]
    errors = [np.asarray(runs.value) - np.diag(A) for runs in found]
    sizes = [np.median(np.linalg.norm(error, axis=1)) for error in errors]
    assert sizes[0] < min(sizes[1:]) * (1 / 50 if name == "diagonal plus low rank" else 1.2)
    assert np.mean(errors[0].mean(0) ** 2) < (1 / 100 + 0.25**2) * np.mean(errors[0] ** 2)
    if name != "diagonal plus low rank":  # There only rounding is left.
        assert 0.7 < np.median(np.linalg.norm(found[0].stderr, axis=1)) / sizes[0] < 1.3


@thinned
@both
@pytest.mark.parametrize("field", [float, complex])
@slow
def test_the_traces_error_counts_the_correlation_between_estimates(method, field):
    basis = np.linalg.qr(normal(60, 60, field=field))[0]
    A = jnp.asarray((basis * 0.7 ** np.arange(60)) @ basis.conj().T)
    runs = jax.lax.map(
        lambda key: jd.trace(matvec_of(A), A[0], key, num_probes=20, method=method), keys(300)
    )
    error = np.mean(np.abs(runs.value - np.trace(A)) ** 2) ** 0.5
    assert 0.7 < np.mean(runs.stderr**2) ** 0.5 / error < 1.4


@pytest.mark.parametrize("method", [jd.XDiag(), jd.LowRank(), jd.LowRank(5)], ids=repr)
@slow
def test_gradients_are_unbiased_and_follow_the_scale(method):
    A, change = np.float32(np.eye(30) + spectrum(9 * 0.3 ** np.arange(30))), normal(30, 30)

    def run(key, change):
        def value(t):
            return jd.diagonal(
                matvec_of(A + t * change), 30, key, num_probes=10, method=method
            ).value

        return jax.jvp(value, (0.0,), (1.0,))

    many = jax.jit(jax.vmap(run, (0, None)))
    assert_close(*many(keys(500), A), 1e-3)
    assert_mean(many(keys(500), change)[1], np.diag(change))


@both
def test_refusals(method):
    with pytest.raises(ValueError, match=r"`Rademacher\(\)`, which streams.*max_bytes"):
        jd.diagonal(lambda v: v, 10**8, KEY, num_probes=100, method=method)
    roomy = type(method)(max_bytes=2**40)
    found = jax.eval_shape(
        lambda: jd.diagonal(lambda v: v, 10**8, KEY, num_probes=100, method=roomy)
    )
    assert found.value.shape == (10**8,)
    with pytest.raises(ValueError, match="method"):
        jd.adaptive_diagonal(lambda v: v, 9, KEY, rtol=0.1, max_probes=99, method=method)
    with pytest.raises(ValueError, match=type(method).__name__):
        jd.bounds.normwise(np.eye(3), method)


def test_xdiag_without_an_adjoint():
    def matvec(v):
        return jax.pure_callback(np.array, v, v, vmap_method="sequential")

    with pytest.raises(ValueError, match="symmetric=True"):
        jd.diagonal(matvec, 9, KEY, num_probes=4, method=jd.XDiag())
    with pytest.raises(ValueError, match="at least 2"):
        jd.diagonal(matvec, 9, KEY, num_probes=1, method=jd.XDiag())


@pytest.mark.parametrize("rate", [0.5, 0.99])
@slow
def test_xdiag_is_exact_to_rounding_on_graded_rank_one(rate, x64):
    x = rate ** np.arange(300.0)
    estimate = jd.diagonal(lambda v: x * (x @ v), 300, KEY, num_probes=60, method=jd.XDiag())
    assert_close(estimate.value, x * x, 1e-13)


HARD = {  # Each defeats a different shortcut in the standard error.
    "two levels": spectrum(np.where(INDEX[:100] <= 15, 1, 1e-3)),
    "fast decay": spectrum((-0.7) ** INDEX[:100]),
    "slow decay": spectrum(-1 / INDEX[:100]),
    "identity plus ones": np.eye(100) + 0.05,
}


def halves(diagonal):
    return diagonal.reshape(2, -1).sum(1)


@thinned
@both
@pytest.mark.parametrize(("what", "count"), [("entries", 30), ("trace", 200), ("halves", 100)])
@slow
def test_95_percent_intervals_cover_at_least_90(method, what, count):
    verb = jd.trace if what == "trace" else jd.diagonal
    options = {"reduce": halves} if what == "halves" else {}

    @jax.jit
    def intervals(A):
        def run(key):
            return verb(matvec_of(A), 100, key, num_probes=22, method=method, **options).interval()

        return jax.lax.map(run, keys(count))

    for name, A in HARD.items():
        exact = {"entries": np.diag(A), "trace": np.trace(A), "halves": halves(np.diag(A))}[what]
        low, high = intervals(A)
        assert np.mean((low <= exact) & (exact <= high)) >= 0.9, name


@slow
def test_more_products_never_leave_more_error(x64):
    index = np.arange(400)
    A = np.diag(RNG.uniform(0.1, 10, 400)) + spectrum(300.0 * (index < 10))
    for count in (100, 200, 300):
        found = jd.diagonal(matvec_of(A), 400, KEY, num_probes=count, method=jd.LowRank())
        assert_close(found.value, np.diag(A), 1e-13)


def test_xdiag_transposes_a_hessian_that_a_custom_rule_makes_asymmetric():
    @jax.custom_vjp
    def straight_through(x):
        return jnp.tanh(x)

    straight_through.defvjp(lambda x: (jnp.tanh(x), None), lambda _, cotangent: (cotangent,))
    left, right = np.float32(normal(30, 30) / 5), np.float32(normal(2, 30))

    def loss(x):
        return jnp.sum((right @ straight_through(left @ x)) ** 2)

    x = jnp.asarray(normal(30), jnp.float32)
    H = np.asarray(jax.jacrev(jax.grad(loss))(x))
    assert np.abs(H - H.T).max() > 0.1 * np.abs(H).max()
    found = jd.hessian_diagonal(loss, x, KEY, num_probes=10, method=jd.XDiag())
    assert_close(found.value, np.diag(H), 1e-4)


@slow
def test_a_false_promise_of_symmetry_costs_variance_but_adds_no_bias():
    A = np.float32(np.outer(normal(30), normal(30)))
    method = jd.XDiag(symmetric=True)
    runs = jax.vmap(lambda key: jd.diagonal(matvec_of(A), 30, key, num_probes=12, method=method))(
        keys(1000)
    )
    assert_mean(runs.value, np.diag(A))
    assert 0.7 < np.mean(runs.stderr**2) / np.mean((runs.value - np.diag(A)) ** 2) < 1.4


@pytest.mark.slow
def test_blocks_of_columns_change_nothing(monkeypatch, x64):
    rng = np.random.default_rng(0)
    d, u = rng.uniform(1, 2, 203), rng.normal(size=(203, 30)) * 0.7 ** np.arange(30)

    def run(scale):
        def matvec(v):
            return d * v + scale * u @ (u.T @ v)

        est = jd.diagonal(matvec, 203, KEY, num_probes=16, method=jd.LowRank())
        return jnp.stack([est.value, est.stderr])

    whole = jax.jit(lambda: (run(1.0), jax.jacrev(lambda s: run(s)[0].sum())(1.0)))()
    monkeypatch.setattr(stack, "_BLOCK", 32)
    in_blocks = jax.jit(lambda: (run(1.0), jax.jacrev(lambda s: run(s)[0].sum())(1.0)))()
    for found, expected in zip(in_blocks, whole, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.slow
def test_intervals_count_rounding_where_the_entries_span_many_decades():
    """A Gaussian process's posterior covariance, in float32, near its data and far from it."""
    rng = np.random.default_rng(0)
    t, seen = rng.uniform(size=(300, 1)), rng.uniform(0, 0.6, (40, 1))

    def kernel(a, b):
        return np.exp(-((a - b.T) ** 2) / 0.005)

    noisy = kernel(seen, seen) + 1e-3 * np.eye(40)
    A = jnp.float32(kernel(t, t) - kernel(t, seen) @ np.linalg.solve(noisy, kernel(seen, t)))

    def covered(key):
        low, high = jd.diagonal(A.dot, 300, key, num_probes=60, method=jd.LowRank()).interval()
        return (low <= jnp.diag(A)) & (jnp.diag(A) <= high)

    assert jax.lax.map(covered, keys(10)).mean() > 0.93
