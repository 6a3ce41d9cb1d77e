import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxdiag as jd
from tests.helpers import (
    KEY,
    RNG,
    Counted,
    assert_close,
    assert_mean,
    assert_rate_at_most,
    compilations,
    keys,
    matvec_of,
    off_diagonal_squares,
    slow,
    sweep,
    temporary_bytes,
    thinned,
)

SIZE = 40


def with_spectrum(eigenvalues, field=float):
    shape = (len(eigenvalues),) * 2
    basis = np.linalg.qr(
        RNG.normal(size=shape) + (field is complex and 1j * RNG.normal(size=shape))
    )[0]
    return (basis * eigenvalues) @ basis.conj().T


def dense(f, matrix):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.asarray(f(values))) @ vectors.conj().T


A = with_spectrum(np.geomspace(0.1, 4, SIZE))
FUNCTIONS = {
    "inverse": (lambda x: 1 / x, scipy.linalg.inv),
    "exponential": (jnp.exp, scipy.linalg.expm),
    "logarithm": (jnp.log, scipy.linalg.logm),
}


def run(f, matrix=A, key=KEY, **options):
    options = {"spectrum": (0.1, 4), "num_probes": SIZE} | options
    return jd.function_diagonal(f, matvec_of(matrix), len(matrix), key, **options)


def assert_holds(estimate, exact, width):
    low, high = estimate.interval()
    assert np.all((low <= exact) & (exact <= high))
    assert np.max(high - low) < width * np.abs(exact).max()


@thinned
@sweep("name", FUNCTIONS)
@sweep("spectrum", [None, (0.1, 4)])
def test_against_scipy(name, spectrum, strict):
    f, reference = FUNCTIONS[name]
    found = run(f, spectrum=spectrum, method=jd.Exact())
    assert_close(found.value, np.diag(reference(A)), 1e-5)
    assert_holds(found, np.diag(reference(A)), 1e-3)
    assert found.converged
    assert found.proven == (spectrum is not None)


@slow
def test_probes_have_the_variance_of_probing_f_itself_at_a_lower_degree():
    exact = scipy.linalg.inv(A)
    runs = jax.vmap(lambda key: run(lambda x: 1 / x, key=key, num_probes=20))(keys(1000))
    assert_mean(runs.value, np.diag(exact))
    assert_mean(
        np.square(runs._noise_alone().stderr), off_diagonal_squares(exact) / 20, rounding=0.01
    )
    low, high = runs.interval(0.1)
    assert_rate_at_most(((np.diag(exact) < low) | (np.diag(exact) > high))[:, 0], 0.1)
    counted = Counted()
    jd.function_diagonal(
        lambda x: 1 / x, lambda v: np.float32(A) @ counted(v), SIZE, KEY, spectrum=(0.1, 4),
        num_probes=20,
    ).value.block_until_ready()  # fmt: skip
    assert counted.vectors < (22 + 3) * 28  # Rounding is reached at degree 50.


@slow
def test_the_interval_holds_the_error_of_a_coarse_polynomial_after_any_merge():
    d = np.linspace(0.1, 4, SIZE)
    runs = [run(jnp.log, np.diag(d), key, degree=3) for key in keys(2)]
    error = np.abs(runs[0].value - np.log(d)).max()
    assert error > 0.1
    restored = pickle.loads(pickle.dumps(runs[0]))
    for found in (restored, jd.merge(*runs), jd.merge(*runs, weights=[1, 3])):
        low, high = found.interval()
        assert np.all((low <= np.log(d)) & (np.log(d) <= high))
        assert np.max(high - low) < 2.1 * error


@sweep("seed", range(4))
@slow
def test_random_functions_lie_within_their_intervals(seed):
    rng = np.random.default_rng(seed)
    kink, rate = rng.uniform(1, 3, 2)

    def f(x):
        return jnp.abs(x - kink) + jnp.sin(rate * x)

    for degree in (rng.integers(0, 9), 200):
        assert_holds(
            run(f, method=jd.Exact(), degree=int(degree)), np.diag(dense(f, A)), 40 / (degree + 1)
        )


@slow
def test_a_colouring_is_nearly_exact_for_a_banded_matrix():
    L = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(200, 200))
    method = jd.Coloring.from_pattern(L, distance=9)
    found = jd.function_diagonal(
        lambda x: jnp.exp(-x),
        *jd.as_operator(L),
        KEY,
        spectrum=(0, 4),
        num_probes=100,
        method=method,
    )
    assert found.proven
    assert_holds(found, np.diag(scipy.linalg.expm(-L.toarray())), 1e-4)


@pytest.mark.parametrize("method", [jd.LowRank(), jd.LowRank(15), jd.XDiag()], ids=repr)
@slow
def test_low_rank_methods_gain_on_a_fast_decay(method):
    matrix = with_spectrum(np.r_[0, 0.1, 0.2, np.linspace(3, 4, 57)])
    found = run(lambda x: jnp.exp(-5 * x), matrix, spectrum=(0, 4), num_probes=24, method=method)
    assert_close(found.value, np.diag(scipy.linalg.expm(-5 * matrix)), 1e-3)


@slow
def test_complex_matrices_and_functions_and_pytrees(strict):
    H = with_spectrum(np.linspace(-1, 2, 9), complex)

    def matvec(v):
        y = jnp.asarray(H, jnp.complex64) @ jnp.concatenate([v["a"].ravel(), v["b"]])
        return {"a": y[:6].reshape(2, 3), "b": y[6:], "n": None}

    like = {"a": jnp.zeros((2, 3), jnp.complex64), "b": jnp.zeros(3, jnp.complex64), "n": 2}

    def f(x):
        return jnp.exp(1j * x.astype(jnp.complex64))

    found = jd.function_diagonal(f, matvec, like, KEY, method=jd.Exact())
    assert_close(found.value, np.diag(scipy.linalg.expm(1j * H)), 1e-5)


@pytest.mark.parametrize(
    ("f", "eigenvalues"),
    [
        (jnp.sqrt, np.r_[0, np.linspace(0.5, 4, 29)]),
        (lambda x: 1 / x, np.geomspace(1e-3, 1, 30)),
        (lambda x: 1 / x, -np.geomspace(1e-12, 1e-10, 30)),
        (jnp.exp, np.full(30, 2.0)),
        (jnp.exp, np.zeros(30)),
        (jnp.exp, np.ones(1)),
    ],
    ids=["singular", "ill-conditioned", "tiny and negative", "identity", "zero", "one entry"],
)
@slow
def test_the_spectrum_is_found_for_awkward_matrices(f, eigenvalues):
    matrix = with_spectrum(eigenvalues)
    exact = np.diag(dense(lambda x: f(np.clip(x, eigenvalues.min(), None)), matrix))
    assert_close(run(f, matrix, spectrum=None, method=jd.Exact()).value, exact, 2e-3)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@slow
def test_an_eigenvector_of_ones_is_found_with_every_key(dtype):
    def run(key):
        like = jnp.zeros(8, dtype)
        return jd.function_diagonal(
            jnp.log, lambda v: v + v.sum() / 2, like, key, method=jd.Exact()
        )

    assert_close(jax.lax.map(run, keys(30)).value, np.full((30, 8), np.log(5) / 8), 0.05)


@pytest.mark.parametrize("spectrum", [(0.1, 4), None])
@slow
def test_gradients_in_the_function_and_the_matrix(spectrum, x64):
    change = with_spectrum(np.linspace(-0.01, 0.01, SIZE))

    def total(t):
        options = {"spectrum": spectrum and (0.05, 4.1), "method": jd.Exact()}
        return run(lambda x: jnp.exp(-t * x), A + t * change, **options).value.sum()

    def exact(t):
        return np.trace(scipy.linalg.expm(-t * (A + t * change)))

    slope = (exact(0.5 + 1e-6) - exact(0.5 - 1e-6)) / 2e-6
    assert_close(jax.jit(jax.grad(total))(0.5), slope, 1e-6)


@slow
def test_one_compilation_and_the_same_answer_under_jit_in_flat_memory():
    first, (other,) = run(jnp.exp), keys(1)
    with compilations() as seen:
        run(jnp.exp, key=other)
    assert seen == []
    assert_close(
        jax.jit(lambda ends: run(jnp.exp, spectrum=ends))(np.array([0.1, 4])).value, first.value
    )
    assert_close(run(np.exp, batch_size=3).value, first.value)

    def memory(count):
        return temporary_bytes(
            lambda key: run(jnp.exp, key=key, num_probes=count, batch_size=4), KEY
        )

    assert memory(40_000) <= memory(40)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 1 / (x - 1.2345),
        lambda x: jnp.log(x - 1),
        lambda x: jnp.exp(x) + 1e-3 / (x - 2.3),
        lambda x: x > 2,
    ],
    ids=["pole", "not defined", "weak pole", "jump"],
)
def test_a_function_that_no_polynomial_follows_is_refused(f):
    with pytest.raises(ValueError, match="pole or a jump"):
        run(f)


@thinned
@pytest.mark.parametrize(
    "f, matrix, spectrum, message",
    [
        (jnp.exp, A, (0.1, 3), "reach at least"),
        (lambda x: 1 / (x - 1.2345), A, None, "pole"),
        (jnp.exp, A + np.triu(A, 1), None, "not symmetric"),
        (jnp.exp, A * np.nan, (0.1, 4), "not finite"),
        (
            lambda x: 1 / x,
            np.diag(np.r_[1e-3, np.linspace(0.01, 4, 999)]),
            (0.01, 4),
            "probes show",
        ),
    ],
)
@slow
def test_what_the_products_contradict_is_reported(f, matrix, spectrum, message):
    with pytest.warns(UserWarning, match=message):
        bare = run(f, matrix, spectrum=spectrum)
    for found in (bare, jax.jit(lambda: run(f, matrix, spectrum=spectrum))()):
        assert not found.converged
        assert np.isnan(found.value).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"spectrum": (4, 1)}, "low end first"),
        ({"spectrum": (0, np.inf)}, "finite"),
        ({"spectrum": np.arange(5.0)}, "pair"),
        ({"f": jnp.sum}, "each entry"),
        ({"f": A}, "comes first"),
        ({"degree": 10**6}, "`degree`"),
        ({"num_probes": None, "method": jd.Rademacher()}, "`num_probes` is required"),
    ],
)
def test_mistakes_name_the_fix(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**{"f": jnp.exp} | change)
