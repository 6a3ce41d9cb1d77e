"""With neither `num_probes` nor `method`, jaxdiag chooses."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen

import jaxdiag as jd
from benchmarks import zoo
from jaxdiag._curvature import default_call
from tests.curvature.networks import P, X, clipped_gradient, head, normal
from tests.helpers import (
    KEY,
    ROOT,
    M,
    assert_close,
    assert_within_errors,
    dense_hessian,
    flat,
    slow,
    sweep,
    thinned,
)


def small(p):
    return head(jnp.tanh(X @ p["u"]) @ p["v"])


def test_a_small_problem_is_exact_and_needs_no_key():
    found = jd.hessian_diagonal(small, P)
    assert_close(found.value, np.diag(dense_hessian(small, P)))
    assert str(found).startswith("Estimate by Exact: 39 probes, interval proven")
    assert_close(jd.diagonal(lambda v: M @ v, 3).value, np.diag(M))
    assert_close(jd.trace(lambda v: M @ v, 3, KEY).value, 9)


def test_a_large_operator_needs_a_key():
    def matvec(v):
        return 2 * v + jnp.roll(v, 1) / 4

    assert jd.diagonal(matvec, 256).num_probes == 256
    for estimator in (jd.diagonal, jd.trace):
        with pytest.raises(TypeError, match="`key` is needed"):
            estimator(matvec, 257)


class Deep(linen.Module):
    activation: object

    @linen.compact
    def __call__(self, x):
        for _ in range(3):
            x = self.activation(linen.Dense(10)(x))
        return linen.Dense(3)(x)


def network(activation=jnp.tanh):
    model = Deep(activation)
    return lambda p: head(model.apply(p, X)), jax.jit(model.init)(KEY, X)


@pytest.fixture
def nothing_is_cheap(monkeypatch):
    """A small network then takes the way of a large one."""
    for name in ("_EXACT_BUDGET", "_PER_EQUATION", "_PROBE_BUDGET"):
        monkeypatch.setattr(default_call, name, 0)


@sweep("activation", [jnp.tanh, lambda x: clipped_gradient(jnp.tanh(x))])
def test_a_cheap_network_is_exact(activation):
    loss, params = network(activation)
    found, exact = jd.hessian_diagonal(loss, params, KEY), np.diag(dense_hessian(loss, params))
    assert_close(found.value, exact, 1e-4)
    assert f"unit vectors: {len(exact)} probes, interval proven" in str(found) and found.proven
    assert_close(found.interval(1e-6, simultaneous=True), np.tile(exact, 2), 1e-3)


@slow
def test_an_exact_result_has_the_stored_form_of_a_calibrated_one():
    loss, params = network()
    found = jax.jit(functools.partial(jd.hessian_diagonal, loss))(params, KEY)
    local = jd.hessian_diagonal(loss, params, KEY, num_probes=16, method=jd.LocalCurvature())
    old = jd.calibrate(local, jd.hessian_matvec(loss, params), KEY)
    assert [*map(jax.typeof, jax.tree.leaves(found))] == [*map(jax.typeof, jax.tree.leaves(old))]
    restored = jax.tree.unflatten(jax.tree.structure(found), jax.tree.leaves(old))
    assert found.proven and not restored.proven and str(restored) == str(old)
    assert jd.merge(found, local).num_probes == found.num_probes + 16


@sweep("activation", [jnp.tanh, lambda x: clipped_gradient(jnp.tanh(x))])
def test_a_costly_network_gets_local_curvature_with_its_measured_error(
    activation, nothing_is_cheap
):
    loss, params = network(activation)
    found = jd.hessian_diagonal(loss, params, KEY)
    assert "LocalCurvature: 16 probes and 64 exact entries, interval calibrated" in str(found)
    exact = np.diag(dense_hessian(loss, params))
    low, high = map(flat, found.interval(0.1))
    edges = np.cumsum([x.size for x in jax.tree.leaves(params)])[:-1]
    shares = [each.mean() for each in np.split((low <= exact) & (exact <= high), edges)]
    assert 0.78 < np.mean(shares) < 0.99  # Three standard deviations of a beta law around 0.9.


@slow
def test_its_exact_entries_are_those_of_the_products(nothing_is_cheap):
    loss, params = network()
    local = jd.hessian_diagonal(loss, params, KEY, num_probes=16, method=jd.LocalCurvature())
    by_hand = jd.calibrate(local, jd.hessian_matvec(loss, params), KEY)
    found = jax.jit(functools.partial(jd.hessian_diagonal, loss))(params, KEY)
    assert_close(found.interval(), by_hand.interval(), 1e-3)


@slow
def test_sums_get_an_unbiased_method(nothing_is_cheap):
    loss, params = network()
    found = jd.hessian_diagonal(loss, params, KEY, reduce=lambda d: d["params"]["Dense_3"]["bias"])
    assert "CurvaturePropagation" in str(found)
    assert_within_errors(found, np.diag(dense_hessian(loss, params))[-33:-30], sigmas=4)


@slow
def test_plain_probes_that_give_noise_name_the_better_call():
    found = jd.hessian_diagonal(*network(), KEY, num_probes=2)
    assert "hessian_diagonal(loss, params, key)" in " ".join(str(found).split())


def test_the_key_is_optional_wherever_nothing_is_drawn():
    exact, w, batch = {"method": jd.Exact()}, normal(3), (X, None)
    squares = np.mean(np.square(X), 0)
    estimator = functools.partial(jd.gauss_newton_diagonal, jnp.dot, "squared_error", **exact)
    assert_close(estimator(w, batch).value, squares)
    assert_close(jd.over_batches(estimator, w, [batch]).value, squares)
    assert_close(jd.entries(lambda v: M @ v, 3, None, [0], [1], **exact).value, 1)
    with pytest.raises(TypeError, match="`key` is needed"):
        jd.gauss_newton_diagonal(jnp.dot, "squared_error", w, batch)


@thinned
@slow
@pytest.mark.parametrize(
    ("name", "chosen"),
    [("U-Net", "plain probes"), ("BERT", "CurvaturePropagation"), ("LeNet", "LocalCurvature")],
)
def test_a_budget_goes_to_the_method_that_does_best(name, chosen, nothing_is_cheap):
    loss, params = zoo.trained(name)
    found = jd.hessian_diagonal(loss, params, KEY, method=jd.Auto(), num_probes=256)
    assert chosen in str(found).splitlines()[0]


@slow
def test_the_choice_of_method_is_the_same_under_jit(nothing_is_cheap):
    loss, params = network()
    run = functools.partial(jd.hessian_diagonal, loss, method=jd.Auto(), num_probes=256)
    bare, jitted = run(params, KEY), jax.jit(run)(params, KEY)
    assert str(bare).splitlines()[0] == str(jitted).splitlines()[0]
    assert_close(jitted.interval(), bare.interval(), 1e-3)


@slow
def test_a_large_error_names_the_call_that_lowers_it(nothing_is_cheap):
    loss, params = zoo.trained("U-Net")
    printed = " ".join(str(jd.hessian_diagonal(loss, params, KEY)).split())
    assert "noise, which `method=jd.Auto(), num_probes=256` would cut fourfold" in printed


@slow
def test_a_cheap_sum_is_exact():
    loss, params = network()
    found = jd.hessian_diagonal(
        loss, params, KEY, reduce=lambda d: sum(map(jnp.sum, jax.tree.leaves(d)))
    )
    assert_close(found.interval(), [np.trace(dense_hessian(loss, params))] * 2, 1e-4)


@slow
def test_the_persistent_cache_serves_a_new_process(tmp_path):
    script = """
import jax, jaxdiag as jd
from tests.curvature.test_first_call import KEY, network
loss, params = network()
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
jd.hessian_diagonal(loss, params, KEY)
jd.hessian_diagonal(loss, params, KEY, num_probes=2, method=jd.LocalCurvature())
jd.diagonal(lambda v: v + v[::-1], 2000, KEY)
print(*(sum(x.endswith(kind) for x in events) for kind in ("cache_hits", "cache_misses")))
"""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script], cwd=ROOT, env=os.environ | settings, text=True
        ).split()
        for _ in range(2)
    )
    assert int(first[1]) >= 3 and second == [str(int(first[0]) + int(first[1])), "0"]
