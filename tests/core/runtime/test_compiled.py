"""Bare calls compile once, are never stale, and hold on to nothing."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import jaxdiag as jd
from jaxdiag._core.sampling.stream import Stream
from tests.helpers import KEY, M, assert_close, compilations, dense_hessian, matvec_of

X = jnp.array([0.5, -1.0, 2.0])


def run(matvec, key=KEY, **options):
    return jd.diagonal(matvec, 3, key, num_probes=4, **options).value


def assert_compiles_once(call):
    first = call()
    with compilations() as seen:
        second = call()
    assert seen == []
    np.testing.assert_array_equal(first, second)


def test_compilations_are_seen():
    with compilations() as seen:
        run(lambda v: 1.2345 * v)
    assert seen


@pytest.mark.parametrize("inside", ["call", "scan", "linear solve"])
def test_a_jitted_function_that_closes_over_an_array(inside):
    def matvec_with(d):
        scale = jax.jit(lambda v: d * v)
        return {
            "call": scale,
            "scan": lambda v: jax.lax.scan(lambda *_: (None, scale(v)), None, length=1)[1][0],
            "linear solve": lambda v: jax.lax.custom_linear_solve(
                lambda v: v / d, v, lambda _, v: scale(v)
            ),
        }[inside]

    matvec = matvec_with(X)
    assert_compiles_once(lambda: run(matvec))
    assert_close(run(matvec_with(2 * X)), 2 * X)


def test_each_call_reports_to_its_own_progress():
    lists = []

    def call():
        lists.append(seen := [])
        return run(matvec_of(M), batch_size=2, progress=lambda done, _: seen.append(done))

    assert_compiles_once(call)
    assert lists == [[2, 4], [2, 4]]


def test_each_call_runs_its_own_host_operator():
    def call(d):
        return run(jd.as_operator(scipy.sparse.linalg.aslinearoperator(np.diag(d)))[0])

    assert_compiles_once(lambda: call([1.0, 2.0, 3.0]))
    assert_close(call([4.0, 5.0, 6.0]), [4, 5, 6])


def test_an_eager_vmap_and_an_eager_gradient():
    def curvature(x):
        return jd.hessian_diagonal(lambda x: jnp.sum(jax.nn.relu(x) ** 3), x, KEY, num_probes=2)

    rows = jnp.stack([X, -X])
    assert_compiles_once(lambda: jax.vmap(curvature)(rows).value)
    assert_close(jax.vmap(curvature)(rows).value, 6 * np.maximum(rows, 0))
    assert_compiles_once(lambda: jax.grad(lambda d: run(lambda v: d * v).sum())(X))


def test_an_eager_gradient_follows_this_calls_custom_rule():
    def slope(factor):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, t: (x[0], factor * t[0]))
        return jax.grad(lambda d: run(lambda v: same(d) * v).sum())(X)

    assert_close([slope(2.0), slope(3.0)], [2, 2, 2, 3, 3, 3])


def test_an_edited_numpy_array_is_read_again():
    d = np.ones(3, np.float32)
    run(lambda v: d * v)
    d[0] = 5
    assert_close(run(lambda v: d * v), [5, 1, 1])


def test_a_change_of_random_stream_changes_the_dropout_mask():
    def loss(x):
        return jnp.sum(jax.random.bernoulli(KEY, 0.5, x.shape) * x**2)

    found = []
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            found.append(jd.hessian_diagonal(loss, jnp.ones(32), KEY, num_probes=2).value)
            assert_close(found[-1], np.diag(dense_hessian(loss, jnp.ones(32))))
    assert np.any(found[0] != found[1])


def as_argument(data):
    return jd.hessian_diagonal(lambda x, d: jnp.sum(d * x**2), X, KEY, num_probes=2, args=(data,))


def in_a_jitted_function(data):
    return run(jax.jit(lambda v: data * v))


def in_a_custom_rule(data):
    scale = jax.custom_jvp(lambda v: 2 * v)
    scale.defjvp(lambda v, t: (2 * v[0], data * t[0]))
    return run(scale)


def in_progress(data):
    return run(jnp.flip, progress=lambda *_: data)


@pytest.mark.parametrize("use", [as_argument, in_a_jitted_function, in_a_custom_rule, in_progress])
def test_arrays_are_freed_with_no_cache_cleared(use):
    data = jnp.arange(3.0)
    reference = weakref.ref(data)
    jax.block_until_ready(use(data))
    del data
    gc.collect()
    assert reference() is None


def test_clearing_jaxs_caches_drops_the_program(caplog):
    run(jnp.negative)
    jax.clear_caches()
    with jax.log_compiles():
        run(jnp.negative)
    assert "Compiling jit(jaxdiag)" in caplog.text


def test_an_eager_vmap_follows_this_calls_batching_rule():
    def diagonals(d):
        scale = jax.custom_batching.sequential_vmap(lambda v: d * v)
        return jax.vmap(lambda key: run(scale, key, batch_size=1))(jax.random.split(KEY))

    assert_close([diagonals(X), diagonals(2 * X)], [X, X, 2 * X, 2 * X])


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_ref_is_read_when_the_call_runs(wrap):
    ref = jax.new_ref(jnp.ones(3))
    matvec = wrap(lambda v: ref[...] * v)
    assert_close(jd.diagonal(matvec, 3, KEY, method=jd.Exact()).value, [1, 1, 1])
    ref[...] = X
    assert_close(jd.diagonal(matvec, 3, KEY, method=jd.Exact()).value, X)


def relu_loss(w):
    return jnp.sum(jax.nn.relu(jnp.outer(X, w) @ w) ** 2)


BARE_CALLS = {
    "operator": lambda: run(matvec_of(M)),
    "Hessian": lambda: jd.hessian_diagonal(relu_loss, X, KEY, num_probes=2),
    "Gauss-Newton": lambda: jd.gauss_newton_diagonal(jnp.dot, "squared_error", X, (M, None), KEY),
    "Laplacian": lambda: jd.laplacian(relu_loss, X),
    "dgsm": lambda: jd.dgsm(jnp.sum, jd.Uniform(np.zeros(3), 1), KEY, num_samples=8),
}


@pytest.mark.parametrize("name", BARE_CALLS)
def test_a_repeated_call_does_not_trace_our_own_code(name, monkeypatch):
    folds, fold = [], Stream.fold
    monkeypatch.setattr(Stream, "fold", lambda *args: folds.append(1) or fold(*args))
    BARE_CALLS[name]()
    first = len(folds)
    BARE_CALLS[name]()
    assert len(folds) == first > 0


def with_slope(kind, factor):
    """The identity, with a rule that gives it the slope `factor`·x."""
    if kind == "jvp":
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, t: (x[0], factor * x[0] * t[0]))
    elif kind == "vjp":
        same = jax.custom_vjp(lambda x: x)
        same.defvjp(lambda x: (x, x), lambda x, g: (factor * x * g,))
    else:  # Only the rule's own rule differs.
        slope = jax.custom_jvp(lambda x: x)
        slope.defjvp(lambda x, t: (x[0], factor * t[0]))
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, t: (x[0], slope(x[0]) * t[0]))
    return same


@pytest.mark.parametrize("kind", ["jvp", "vjp", "nested"])
@pytest.mark.parametrize("typed", [float, jnp.float32, lambda x: np.full(3, x, np.float32)])
def test_a_repeated_call_follows_its_own_custom_rule(kind, typed):
    for factor in (2, 3):
        same = with_slope(kind, typed(factor))
        assert_close(jd.hessian_diagonal(lambda x, f=same: f(x).sum(), X).value, [factor] * 3)


def test_a_repeated_call_warns_again():
    def loss(x):
        ref = jax.new_ref(x)
        ref[...] = x**3
        return ref[...].sum()

    for _ in range(2):
        with pytest.warns(UserWarning, match="cannot look inside"):
            jd.hessian_diagonal(loss, X, KEY, num_probes=2, method=jd.LocalCurvature())


def test_a_repeated_call_follows_its_own_settings_and_structure():
    def loss(params):
        return sum(jnp.sum(x**3) for x in jax.tree.leaves(params))

    assert jd.hessian_diagonal(loss, {"a": X}).value.keys() == {"a"}
    assert jd.hessian_diagonal(loss, {"b": X}).value.keys() == {"b"}
    assert [float(jd.hessian_diagonal(loss, x).value) for x in (1.0, 2.0)] == [6, 12]
    sparse = [run(matvec_of(M), method=jd.SparseRademacher(s)) for s in (1, 3)]
    assert np.any(sparse[0] != sparse[1])
