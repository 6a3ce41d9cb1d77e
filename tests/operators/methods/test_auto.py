"""The default call finds an operator's structure. `random_operators` tries it on many more."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxdiag as jd
from benchmarks import operators
from jaxdiag._curvature import default_call
from tests.helpers import (
    CHECKING,
    KEY,
    Counted,
    assert_close,
    assert_mean,
    assert_rate_at_most,
    compilations,
    keys,
    slow,
    sweep,
    temporary_bytes,
    thinned,
)

N = 1500
D = np.linspace(3, 5, N, dtype="f4")
U = np.cos(np.arange(N, dtype="f4"))
GAINS = 1 / (1 + 400 * np.sin(np.pi * np.arange(N) / N) ** 2).astype("f4")
SIGNS = np.random.default_rng(0).choice(np.float32([-1, 1]), N)


def ring(v, scale=1.0):
    return scale * (D * v - jnp.roll(v, 1) - jnp.roll(v, -1) / 2)


def smoothing(v, scale=1.0):
    return scale * jnp.fft.ifft(GAINS * jnp.fft.fft(v)).real


def low_rank(v, scale=1.0):
    return scale * (D * v + U * (U @ v) + v.sum())


def unstructured(v, scale=1.0):
    return scale * jnp.fft.ifft((1 + SIGNS) * jnp.fft.fft(v)).real


CASES = {
    "exact to rounding": (ring, D, 1e-6),
    "lattice colouring": (smoothing, np.full(N, GAINS.mean()), 1e-2),
    "low-rank fit": (low_rank, D + U**2 + 1, 1e-2),
    "plain probes": (unstructured, np.full(N, 1 + SIGNS.mean()), 0.25),
}


@sweep("way", CASES, quick=["exact to rounding", "plain probes"])
def test_it_says_what_it_chose_and_counts_every_product(way):
    matvec, exact, error = CASES[way]
    counted = Counted()
    found = jd.diagonal(lambda v: matvec(counted(v)), N, KEY)
    assert_close(found.value, exact, error)
    assert way in str(found) and jax.eval_shape(lambda: jd.diagonal(matvec, N, KEY)).proven
    assert counted.vectors - found.num_probes in CHECKING and found.num_probes <= 256


@thinned
@slow
@pytest.mark.parametrize("way", CASES)
def test_it_is_the_same_under_jit_and_has_a_derivative(way):
    matvec, _, _ = CASES[way]

    def total(scale):
        found = jd.diagonal(matvec, N, KEY, args=(scale,))
        return found.value @ U**2, found

    bare = jd.diagonal(matvec, N, KEY)
    slope, found = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert_close(found.value, bare.value, 1e-2 if "fit" in way else 1e-5)
    assert way in str(found) and found.num_probes == bare.num_probes
    assert_close(slope, found.value @ U**2, 1e-4)


@slow
def test_a_matrix_of_low_rank_that_is_not_symmetric():
    U, V = np.random.default_rng(0).normal(size=(2, 2000, 30)).astype("f4")

    def run(scale):
        found = jd.diagonal(lambda v: scale * U @ (V.T @ v), 2000, KEY)
        return found.value @ (U * V).sum(1), found

    slope, inside = jax.jit(jax.grad(run, has_aux=True))(1.0)
    for found in run(1.0)[1], inside:
        assert "low-rank fit" in str(found) and found.proven and found.num_probes <= 256
        assert_close(found.value, (U * V).sum(1), 3e-5)
    assert_close(slope, np.sum((U * V).sum(1) ** 2), 1e-4)


@slow
@pytest.mark.parametrize("way", CASES)
def test_a_few_plain_probes_do_not_dilute_it(way):
    matvec, exact, _ = CASES[way]
    found, few = jd.diagonal(matvec, N, KEY), jd.diagonal(matvec, N, keys(1)[0], num_probes=8)
    for merged in jd.merge(found, few), jax.jit(jd.merge)(few, found):
        low, high = merged.interval()
        assert np.linalg.norm(merged.value - exact) <= np.linalg.norm(found.value - exact)
        assert np.mean((low <= exact) & (exact <= high)) > 0.92
        assert merged.num_probes == found.num_probes + 8 and merged.proven


@slow
def test_runs_of_one_way_and_many_plain_probes_still_add_to_it():
    matvec, exact, _ = CASES["lattice colouring"]

    def error(found):
        return np.linalg.norm(found.value - exact)

    runs = [jd.diagonal(matvec, N, key) for key in keys(4)]
    assert error(jd.merge(*runs)) < 0.6 * error(runs[0])
    matvec, exact, _ = CASES["plain probes"]
    many = jd.diagonal(matvec, N, keys(1)[0], num_probes=252)
    assert error(jd.merge(jd.diagonal(matvec, N, KEY), many)) < 0.8 * error(many)


@slow
def test_each_lane_of_a_vmap_chooses_for_itself():
    def run(weight):
        return jd.diagonal(lambda v: ring(v) + weight * unstructured(v), N, KEY)

    found = jax.vmap(run)(jnp.array([0.0, 1.0]))
    low, high = found.interval()
    assert found.num_probes[0] == 18 and 128 < found.num_probes[1] <= 256
    assert (high - low)[0].max() < 1e-3 < (high - low)[1].min()


@slow
def test_the_derivative_is_unbiased_where_it_has_another_pattern():
    def slope(key):
        def value(t):
            return jd.trace(lambda v: ring(v) + t * unstructured(v), N, key).value

        return jax.jvp(value, (0.0,), (1.0,))[1]

    assert_mean(jax.lax.map(slope, keys(100)), N + SIGNS.sum())


@thinned
@slow
@pytest.mark.parametrize("way", ["lattice colouring", "plain probes"])
def test_the_errors_of_entries_and_of_the_trace_are_the_reported_ones(way):
    matvec, exact, _ = CASES[way]
    runs = [jd.diagonal(matvec, N, key) for key in keys(40)]
    errors, stderrs = (
        np.array([x.value - exact for x in runs]),
        np.array([x.stderr for x in runs]),
    )
    assert_mean(np.mean(errors**2 - stderrs**2, 1), 0)
    misses = np.ravel(
        [(exact < low) | (high < exact) for low, high in (x.interval() for x in runs)]
    )
    assert_rate_at_most(misses, 0.05)
    traces = [jd.trace(matvec, N, key) for key in keys(200)]
    assert_close(traces[0].value, jd.diagonal(matvec, N, keys(200)[0]).value.sum())
    assert_mean(np.array([((x.value - exact.sum()) / x.stderr) ** 2 for x in traces]), 1)


@slow
def test_a_complex_pytree_of_two_precisions(x64, strict):
    like = {"a": jnp.zeros((30, 30), "c16"), "b": jnp.zeros(900, "f4"), "c": 0.0, "steps": 3}

    def matvec(v):
        a = (2 + 1j) * v["a"] + jnp.roll(v["a"], 1, 0) + v["b"].reshape(30, 30).astype("c16")
        return v | {"a": a, "b": 3 * v["b"] + jnp.flip(v["b"]), "c": -v["c"]}

    found = jd.diagonal(matvec, like, KEY)
    assert_close(found.value, {"a": np.full(900, 2 + 1j), "b": np.full(900, 3), "c": -1})
    plain = jd.diagonal(matvec, like, KEY, num_probes=2)
    assert [*map(jax.typeof, jax.tree.leaves(found))] == [*map(jax.typeof, jax.tree.leaves(plain))]


def test_it_merges_with_plain_probes_and_has_their_stored_form():
    found, plain = jd.diagonal(ring, N, KEY), jd.diagonal(ring, N, keys(1)[0], num_probes=64)
    assert jax.tree.structure(found) == jax.tree.structure(plain)
    pooled = jd.merge(found, plain)
    low, high = pooled.interval(0.01, simultaneous=True)
    assert pooled.proven and np.all((low < D) & (high > D)) and np.max(high - low) < 2


@slow
def test_a_search_that_cannot_finish_keeps_to_the_budget_and_covers():
    inside = np.arange(N) % 5 == 1  # With this key, the pilot meets too few of these to tell.

    def matvec(v):
        return ring(v) + inside * unstructured(inside * v)

    found = jd.diagonal(matvec, N, KEY, method=jd.Auto(), num_probes=200)
    exact = D + inside * (1 + SIGNS.mean())
    low, high = found.interval(simultaneous=True)
    assert "left some entries" in str(found) and found.num_probes <= 200
    assert np.all((low <= exact) & (exact <= high))
    plain = jd.diagonal(matvec, N, KEY, num_probes=200)
    assert np.linalg.norm(found.value - exact) < np.linalg.norm(plain.value - exact)


@slow
def test_it_passes_its_budget_only_to_be_exact():
    A = np.random.default_rng(0).normal(size=(400, 400)).astype("f4")
    found = jd.diagonal(*jd.as_operator(A), KEY)
    assert "unit vectors: 414 probes" in str(found)
    assert_close(found.value, np.diag(A))
    assert jd.diagonal(*jd.as_operator(A), KEY, method=jd.Auto(), num_probes=300).num_probes == 300
    assert jd.diagonal(*jd.as_operator(A), method=jd.Auto(), num_probes=400).num_probes == 400


@slow
def test_scipys_products_and_one_vector_at_a_time():
    A = scipy.sparse.random_array((N, N), density=3 / N, rng=0) + scipy.sparse.diags_array(D)
    steps = []
    options = {"batch_size": 1, "progress": lambda *step: steps.append(step)}
    found = jd.diagonal(*jd.as_operator(scipy.sparse.linalg.aslinearoperator(A)), KEY, **options)
    assert_close(found.value, A.diagonal())
    jax.effects_barrier()
    assert steps == sorted(steps) and steps[-1] == (256, 256)


@slow
def test_a_solver_that_stops_short_is_never_called_exact():
    def solve(b):
        return jax.scipy.sparse.linalg.cg(
            lambda v: D * v - jnp.roll(v, 1) - jnp.roll(v, -1), b, maxiter=2
        )[0]

    A = np.diag(D) - np.roll(np.eye(N), 1, 0) - np.roll(np.eye(N), -1, 0)
    found, exact = jd.diagonal(solve, N, KEY), np.diag(np.linalg.inv(A))
    low, high = found.interval()
    assert "exact" not in str(found).splitlines()[0] and not found.proven
    assert np.abs(found.value / exact - 1).max() > 0.01
    assert np.mean((low < exact) & (exact < high)) > 0.95


def test_a_nan_reaches_the_result():
    assert np.isnan(jd.diagonal(functools.partial(ring, scale=np.nan), N, KEY).value).all()


@slow
def test_without_room_or_precision_it_takes_plain_probes():
    found = jd.diagonal(ring, N, KEY, method=jd.Auto(max_bytes=1000))
    assert_close(found.value, jd.diagonal(ring, N, KEY, num_probes=256).value, 0)
    assert "by Rademacher" in str(jd.diagonal(lambda v: 2 * v, jnp.ones(N, "bfloat16"), KEY))


@thinned
@slow
@pytest.mark.parametrize("size", [2**15, 2**22])
def test_its_memory_is_bounded(size):
    def run(key):
        return jd.diagonal(lambda v: jnp.roll(v, 1), size, key, method=jd.Auto(max_bytes=2**30))

    assert temporary_bytes(run, KEY) <= 2**30


def test_a_second_call_compiles_nothing():
    jd.diagonal(ring, N, KEY)
    with compilations() as seen:
        jd.diagonal(lambda v: ring(v), N, KEY)
    assert seen == []


@thinned
@sweep(
    "name, way, error",
    [
        ("Total variation, 64²", "exact to rounding", 1e-6),
        ("Lennard-Jones, 343 atoms", "unit vectors", 1e-5),
        ("The same, 64²", "lattice colouring", 0.03),
    ],
    quick=[],
)
def test_the_hessian_of_an_energy(name, way, error, monkeypatch):
    if "lattice" in way:  # It would be cheap enough for unit vectors.
        monkeypatch.setattr(default_call, "exact_budget", lambda _: 0)
    problem = operators.PROBLEMS[name]()
    found, exact = problem.estimate(KEY), problem.exact()
    assert way in str(found)
    assert np.linalg.norm(found.value.ravel() - exact) < error * np.linalg.norm(exact)


@slow
def test_a_hessian_keeps_local_curvature_where_that_is_better(monkeypatch):
    monkeypatch.setattr(default_call, "exact_budget", lambda _: 0)
    X = np.random.default_rng(0).normal(size=(50, N)).astype("f4")

    def loss(w):
        return jnp.sum(jnp.exp(X @ w))

    for run in (jd.hessian_diagonal, jax.jit(jd.hessian_diagonal, static_argnums=0)):
        found = run(loss, jnp.zeros(N), KEY)
        assert "by LocalCurvature" in str(found)
        assert_close(found.value, np.sum(X**2, 0))
