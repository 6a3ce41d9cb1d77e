"""A product's error is measured, and counts in `stderr`, `interval` and the printed table."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import jaxdiag as jd
from tests.helpers import KEY, RNG, Counted, M, assert_close, flat, keys, matvec_of, slow, sweep

B = RNG.normal(size=(100, 100))
DEFINITE = B @ B.T / 100 + np.eye(100)


def narrow(A, dtype=jnp.bfloat16):
    return lambda v: (jnp.asarray(A, dtype) @ v.astype(dtype)).astype(v.dtype)


def coverage(found, exact):
    low, high = map(flat, found.interval())
    return np.mean((low <= flat(exact)) & (flat(exact) <= high))


def half_widths(found):
    low, high = map(flat, found.interval())
    return (high - low) / 2


def assert_is_honest(found, exact, widest):
    """The interval holds, is not useless, and `stderr` is of its size."""
    assert coverage(found, exact) >= 0.95
    assert np.median(half_widths(found) / np.abs(flat(exact))) < widest
    assert np.median(half_widths(found) / flat(found.stderr)) < 5


D = np.diag(DEFINITE)
ON_A_MATVEC = {
    "diagonal": (lambda f: jd.diagonal(f, 100), D),
    "probes": (lambda f: jd.diagonal(f, 100, KEY, num_probes=100_000), D),
    "trace": (lambda f: jd.trace(f, 100), D.sum()),
    "reduced": (lambda f: jd.diagonal(f, 100, reduce=lambda d: d[::2] + d[1::2]), D[::2] + D[1::2]),
    "entries": (lambda f: jd.entries(f, 100, None, np.arange(100), np.arange(100)), D),
    "adaptive": (lambda f: jd.adaptive_diagonal(f, 100, KEY), D),
    "gram": (lambda f: jd.gram_diagonal(f, 100), (DEFINITE**2).sum(1)),
    "function": (
        lambda f: jd.function_diagonal(jnp.log, f, 100, KEY),
        np.diag(scipy.linalg.logm(DEFINITE)),
    ),
}


@sweep("name", ON_A_MATVEC)
@sweep("dtype, widest", [(jnp.bfloat16, 0.1), (jnp.float16, 0.02)])
def test_less_precision_inside_a_matvec(name, dtype, widest):
    call, exact = ON_A_MATVEC[name]
    assert_is_honest(jax.jit(lambda: call(narrow(DEFINITE, dtype)))(), exact, widest)


X, Y = RNG.normal(size=(2, 64, 6)).astype("f4")
PARAMS = [RNG.normal(size=shape).astype("f4") / 3 for shape in [(6, 12), (12, 6)]]


def of_a_network(name, params, dtype):
    def model(p, x):
        u, v, x = (jnp.asarray(a, dtype) for a in (*p, x))
        return (jnp.tanh(x @ u) @ v).astype(p[0].dtype)

    def loss(p, x=X, y=Y):
        return jnp.mean((model(p, x) - y) ** 2)

    def at_each_point(call):
        return jax.vmap(lambda x: call(lambda x: model(params, x), x))(X.astype(params[0].dtype))

    calls = {
        "hessian": lambda: jd.hessian_diagonal(loss, params),
        "gauss_newton": lambda: jd.gauss_newton_diagonal(
            model, "squared_error", params, (X, Y), method=jd.Exact()
        ),
        "fisher": lambda: jd.empirical_fisher_diagonal(loss, params, (X, Y)),
        "laplacian": lambda: at_each_point(jd.laplacian),
        "divergence": lambda: at_each_point(jd.divergence),
        "step": lambda: jd.value_grad_and_diagonal(loss, method=jd.Exact())(params)[2],
    }
    return calls[name]()


@sweep("name", ["hessian", "gauss_newton", "fisher", "laplacian", "divergence", "step"])
def test_bfloat16_inside_a_network(name):
    with jax.enable_x64():
        exact = flat(of_a_network(name, [x.astype(float) for x in PARAMS], jnp.float64).value)
    found = of_a_network(name, PARAMS, jnp.bfloat16)
    assert np.median(np.abs(flat(found.value) / exact - 1)) > 1e-3
    assert_is_honest(found, exact, 0.5)


@slow
def test_the_default_call_on_a_larger_loss_in_bfloat16():
    scales = RNG.lognormal(size=400)

    def loss(w):
        return jnp.sum((scales.astype(jnp.bfloat16) * w.astype(jnp.bfloat16)).astype("f4") ** 2)

    assert_is_honest(jd.hessian_diagonal(loss, jnp.ones(400), KEY), 2 * scales**2, 0.1)


def test_less_precision_in_the_small_rows_alone():
    is_small = np.arange(100) < 40
    A = DEFINITE * np.where(is_small, 1e-6, 1)[:, None]
    found = jd.diagonal(lambda v: jnp.where(is_small, narrow(A)(v), matvec_of(A)(v)), 100)
    assert coverage(found, np.diag(A)) >= 0.95
    assert np.all(half_widths(found)[~is_small] < 1e-4)


@sweep("size", [50, 2000])
def test_a_traced_offset_gives_nan_or_an_interval_that_holds(size):
    run = jax.jit(lambda b: jd.diagonal(lambda v: 2 * v - b, size, KEY))
    b = RNG.normal(size=size).astype("f4")
    assert "not linear" in " ".join(str(run(10 * b)).split())
    for scale in (10, 3, 1, 0.3):
        found = run(scale * b)
        assert np.isnan(found.value).all() or coverage(found, np.full(size, 2)) == 1
    for scale in (1e-2, 1e-5):
        assert coverage(run(scale * b), np.full(size, 2)) == 1


def test_the_gradient_of_traced_data_gives_nan():
    @jax.jit
    def run(X, y):
        return jd.diagonal(jax.grad(lambda w: jnp.sum((X @ w - y) ** 2)), 6).value

    assert np.isnan(run(X, 10 * Y[:, 0])).all()


def test_a_matrix_that_cancels_to_rounding_is_not_taken_for_nonlinear():
    times = matvec_of(B)
    found = jd.diagonal(lambda v: times(times(v)) - matvec_of(B @ B)(v), 100)
    assert coverage(found, np.zeros(100)) == 1 and half_widths(found).max() < 0.01


@sweep("method", [jd.Exact(), jd.Auto()])
def test_units_cost_an_exact_result_no_digits(method):
    S = scipy.sparse.random_array((3000, 3000), density=1e-3, rng=RNG)
    S = S + S.T + scipy.sparse.diags_array((S + S.T).sum(1) + 0.1)
    G = scipy.sparse.diags_array(10 ** RNG.uniform(-4, 4, 3000))
    exact = (G @ S @ G).diagonal()
    found = jd.diagonal(*jd.as_operator(G @ S @ G), KEY, method=method)
    errors = np.abs(found.value / exact - 1)
    assert "exact" in str(found).splitlines()[0].lower() and coverage(found, exact) == 1
    assert np.quantile(errors, 0.99) < 1e-6 and errors.max() < 2e-4
    assert np.quantile(half_widths(found) / exact, 0.99) < 1e-4


def test_the_check_takes_four_products_and_one_probe_takes_none():
    for count, products in [(8, 12), (1, 1)]:
        counted = Counted()
        found = jd.diagonal(lambda v, counted=counted: M @ counted(v), 3, KEY, num_probes=count)
        assert (jax.block_until_ready(found).num_probes, counted.vectors) == (count, products)


def test_a_hessians_value_does_not_wait_for_the_check():
    def operations(*fields):
        def run(w):
            found = jd.hessian_diagonal(lambda w: jnp.tanh(M @ w).sum(), w, KEY, num_probes=2)
            return [getattr(found, name) for name in fields]

        return jax.jit(run).lower(M[0]).as_text().count("dot_general")

    assert operations("value") < operations("value", "stderr")


def test_the_table_shows_the_interval_and_does_not_say_exact_in_vain():
    assert str(jd.diagonal(matvec_of(DEFINITE), 100)).startswith("Estimate by Exact")
    found = jd.diagonal(narrow(DEFINITE), 100)
    heading, _, row, *remarks = str(found).splitlines()
    assert not re.search("[Ee]xact", heading) and "It is not exact" in remarks[0]
    assert float(row.split()[-1]) == pytest.approx(np.median(half_widths(found)), rel=0.05)


@slow
def test_rounding_that_hides_a_functions_small_entries_shows():
    A = np.eye(75, k=1)
    A[:25, :25] = np.triu(np.ones((25, 25)), 1)  # A clique, with a path from it.
    A += A.T
    exact = np.diag(scipy.linalg.expm(A))
    with pytest.warns(UserWarning, match="float64"):
        found = jd.function_diagonal(jnp.exp, *jd.as_operator(A), KEY)
    assert not found.converged and "Exact" not in str(found) and coverage(found, exact) == 1
    assert np.all(np.abs(found.value - exact) < found.stderr)
    with jax.enable_x64():
        found = jd.function_diagonal(jnp.exp, *jd.as_operator(A), KEY)
    assert found.converged and np.abs(np.asarray(found.value) / exact - 1).max() < 1e-4
    low, high = map(np.asarray, found.interval())  # It can be read after the block.
    assert np.all((low < exact)[25:] & (exact < high)[25:])  # SciPy rounds the clique's more.


@slow
def test_entries_that_are_rightly_zero_do_not_stop_a_function_from_converging():
    assert jd.function_diagonal(jnp.tanh, matvec_of(M - np.diag(np.diag(M))), 3, KEY).converged


@slow
@pytest.mark.filterwarnings("error::UserWarning")  # Runs with no noise agree, and are no repeats.
def test_merging_does_not_average_away_an_error_that_the_runs_share():
    d = RNG.lognormal(size=100)
    runs = [jd.diagonal(narrow(np.diag(d)), 100, key, num_probes=8) for key in keys(64)]
    for merged in jd.merge(*runs), jd.merge(*runs, weights=np.ones(64)):
        assert_close(half_widths(merged), half_widths(runs[0]), 0.01)
        assert coverage(merged, d) == 1


@slow
def test_a_tolerance_below_the_products_error_is_not_met():
    def run(rtol):
        return jd.adaptive_diagonal(narrow(DEFINITE), 100, KEY, rtol=rtol, max_probes=20_000)

    assert run(0.2).converged and run(0.2).num_probes < 2000 and not run(0.001).converged
    assert not jd.adaptive_diagonal(narrow(DEFINITE), 100, KEY, rtol=0.001).converged


def test_a_stored_factor_is_not_proven_and_the_result_names_the_call_that_checks():
    factor = jax.scipy.linalg.cho_factor(jnp.asarray(M))
    found = jd.diagonal(lambda v: jax.scipy.linalg.cho_solve(factor, v), 3)
    assert not found.proven and "`inverse_diagonal`" in str(found)
    assert not jd.merge(found, jd.diagonal(matvec_of(np.linalg.inv(M)), 3)).proven


@slow
def test_scipys_factor_as_an_operator_and_as_a_solver():
    """With some keys, a fit is tried and then not subtracted."""
    T = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(40, 40))
    L = scipy.sparse.kronsum(T, T) + 0.1 * scipy.sparse.eye_array(1600)
    Q = (L @ L).tocsc()
    lu, exact = scipy.sparse.linalg.splu(Q), np.diag(np.linalg.inv(Q.toarray()))
    inverse = scipy.sparse.linalg.LinearOperator(Q.shape, lu.solve, dtype=float)
    with jax.enable_x64():
        runs = [jd.diagonal(*jd.as_operator(inverse), key) for key in keys(8)]
        runs.append(jd.inverse_diagonal(*jd.as_operator(Q), KEY, solve=lu.solve))
    assert runs[0].value.dtype == np.float64 and runs[-1].converged
    assert np.mean([coverage(found, exact) for found in runs]) > 0.93


@pytest.mark.parametrize("precision, is_proven", [(None, False), ("highest", True)])
def test_a_training_step_is_proven_only_in_full_precision(precision, is_proven):
    def loss(w):
        return jnp.tanh(M @ w).sum()

    step = jd.value_grad_and_diagonal(loss, method=jd.Rademacher(), num_probes=8)
    with jax.default_matmul_precision(precision):
        assert jax.eval_shape(step, M[0], key=KEY)[2].proven == is_proven
        in_bfloat16 = jd.value_grad_and_diagonal(
            lambda w: loss(narrow(M)(w)), method=jd.Rademacher(), num_probes=8
        )
        assert not jax.eval_shape(in_bfloat16, M[0], key=KEY)[2].proven
