"""A result knows what it is, and claims no more than that allows."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._core.statistics.description import Description
from tests.helpers import KEY, RNG, M, assert_close, keys, matvec_of, slow


@pytest.mark.parametrize(
    "label",
    [
        "Rademacher",
        "LowRank(fit_probes) (entries)",
        "Coloring (trace) (weighted)",
        "Rademacher (reduced) (function)",
        "gauss_newton_diagonal (exact) (reduced)",
    ],
)
def test_a_stored_label_comes_back_as_it_was(label):
    assert Description.from_stored(label, "signs", (1e-7,)).label == label


@slow
def test_a_choice_at_run_time_is_printed_merged_and_stored():
    def run(coupling, key):
        return jd.adaptive_diagonal(lambda v: v + coupling * v.sum(), 300, key)

    both = jax.jit(jax.vmap(run))(jnp.array([0.0, 1.0]), keys(2))
    probed, exact = (jax.tree.map(lambda x, i=i: x[i], both) for i in range(2))
    assert "by Rademacher" in str(probed) and probed.num_probes < 64
    for same in (exact, pickle.loads(pickle.dumps(exact)), jd.merge(exact, exact)):
        assert "by Exact" in str(same) and same.proven
        assert_close(same.interval(), np.full(600, 2.0), 1e-4)


@pytest.mark.parametrize("call", [jd.laplacian, jd.divergence])
def test_a_sum_takes_no_product_error(call):
    with pytest.raises(ValueError, match="many products' errors add up"):
        call(jnp.sin, jnp.ones(2)).interval(product_error=0.1)


@pytest.mark.parametrize("sweeps", [1, 5, 6])
def test_the_heading_says_whether_the_interval_is_bounded(sweeps):
    options = {"method": jd.Coloring([0, 0, 1]), "num_probes": 2 * sweeps}
    found = jd.diagonal(matvec_of(M), 3, KEY, **options)
    is_bounded = bool(np.isfinite(found.interval()).all())
    assert is_bounded == (sweeps == 6) == ("interval proven" in str(found))
    assert is_bounded or "`num_probes=12` or more" in str(found).replace("\n", " ")


def test_a_fallback_is_named_for_what_ran():
    def loss(w):
        return jax.lax.while_loop(lambda x: x < 100, jnp.square, w @ w)

    with pytest.warns(UserWarning, match="falls back"):
        found = jd.hessian_diagonal(
            loss, jnp.ones(2), KEY, num_probes=8, method=jd.LocalCurvature()
        )
    assert str(found).startswith("Estimate by Rademacher: 8 probes, interval proven")


@slow
def test_a_function_merges_with_a_calibrated_one():
    a, b = (
        jd.function_diagonal(jnp.square, matvec_of(M), 3, key, spectrum=(1, 5), num_probes=8)
        for key in keys(2)
    )
    calibrated = jd.calibrate(b, matvec_of(M @ M), KEY)
    for pooled in (jd.merge(a, calibrated), jd.merge(calibrated, a)):
        assert_close(pooled.value, (a.value + b.value) / 2)


@pytest.mark.parametrize("method", [jd.Rademacher(), pytest.param(jd.Gaussian(), marks=slow)])
def test_joining_leaves_changes_no_result(method, monkeypatch):
    like = [jnp.zeros(shape) for shape in [(3,), (), (40, 2), (5000,), (7,)]]
    mixing = [RNG.normal(size=x.shape).astype("f4") for x in like]

    def matvec(v):
        shared = sum(jnp.sum(a * x) for a, x in zip(mixing, v, strict=True))
        return [x + a * shared for a, x in zip(mixing, v, strict=True)]

    def run():
        found = jd.diagonal(matvec, like, KEY, num_probes=8, method=method)
        return found.value, found.stderr, jd.calibrate(found, matvec, KEY).interval()

    joined = run()
    jax.clear_caches()
    monkeypatch.setattr("jaxdiag._core.vectors.joined.may_be_sharded", lambda: True)
    assert_close(jax.jit(run)(), joined, 1e-4)


def test_the_program_hardly_grows_with_the_number_of_leaves():
    def arithmetic(count):
        def run(like):
            found = jd.diagonal(lambda v: v, like, KEY, num_probes=8)
            return jd.calibrate(found, lambda v: v, KEY).interval()

        text = str(jax.make_jaxpr(run)([jnp.zeros(10)] * count))
        return sum(text.count(f"= {name} ") for name in ("mul", "sqrt", "eq", "select_n"))

    assert arithmetic(40) == arithmetic(20) > 0
