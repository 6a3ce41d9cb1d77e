"""With neither `num_probes` nor `method`, jaxdiag chooses."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen

import jaxdiag as jd
from tests.curvature.networks import P, X, clipped_gradient, head, normal
from tests.helpers import (
    KEY,
    M,
    assert_close,
    assert_within_errors,
    dense_hessian,
    flat,
    slow,
    sweep,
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


@sweep("activation", [jnp.tanh, lambda x: clipped_gradient(jnp.tanh(x))])
def test_a_network_gets_local_curvature_with_its_measured_error(activation):
    loss, params = network(activation)
    found = jd.hessian_diagonal(loss, params, KEY)
    assert "LocalCurvature: 16 probes and 64 exact entries, interval calibrated" in str(found)
    exact = np.diag(dense_hessian(loss, params))
    low, high = map(flat, found.interval(0.1))
    edges = np.cumsum([x.size for x in jax.tree.leaves(params)])[:-1]
    shares = [each.mean() for each in np.split((low <= exact) & (exact <= high), edges)]
    assert 0.78 < np.mean(shares) < 0.99  # Three standard deviations of a beta law around 0.9.


@slow
def test_its_exact_entries_are_those_of_the_products():
    loss, params = network()
    local = jd.hessian_diagonal(loss, params, KEY, num_probes=16, method=jd.LocalCurvature())
    by_hand = jd.calibrate(local, jd.hessian_matvec(loss, params), KEY)
    found = jax.jit(functools.partial(jd.hessian_diagonal, loss))(params, KEY)
    assert_close(found.interval(), by_hand.interval(), 1e-3)


@slow
def test_sums_get_an_unbiased_method():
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
