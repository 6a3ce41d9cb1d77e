"""JAX's debugging modes, and its upgrade flags, which are its next defaults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from tests.helpers import (
    KEY,
    assert_close,
    assert_within_errors,
    compilations,
    dense_hessian,
    slow,
    sweep,
    switched_on,
    thinned,
)

UPGRADES = ["jax_remat3", "jax_custom_vjp3", "jax_custom_jvp3", "jax_softmax_custom_jvp"]
X = np.random.default_rng(0).normal(size=(4, 3)).astype(np.float32)
W = np.random.default_rng(1).normal(size=(3, 3)).astype(np.float32)


@pytest.fixture(params=[UPGRADES, *(pytest.param([flag], marks=slow) for flag in UPGRADES[:2])])
def upgraded(request):
    with switched_on(request.param):
        yield


def clipping():
    """Made anew, since `custom_vjp` reads its flag when it wraps a function."""
    clipped = jax.custom_vjp(lambda x: x)
    clipped.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -0.05, 0.05),))
    return clipped


def clipped_loss(w, wrap=jax.checkpoint):
    hidden = wrap(lambda h: clipping()(jnp.tanh(h)))(X @ w)
    return jax.nn.logsumexp(hidden @ W, 1).mean()


@sweep("method", [jd.CurvaturePropagation(), jd.Rademacher()])
def test_gradient_clipping_inside_remat(upgraded, method):
    expected = np.diag(dense_hessian(lambda w: clipped_loss(w, wrap=lambda f: f), W))
    found = jd.hessian_diagonal(clipped_loss, W, KEY, num_probes=20_000, method=method)
    assert_within_errors(found, expected)


def test_auto_mode_avoids_forward_mode_through_a_custom_vjp(upgraded):
    inner = jax.custom_vjp(jnp.sin)
    inner.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (g * jnp.cos(x),))
    outer = jax.custom_vjp(lambda x: -jnp.cos(x))
    outer.defvjp(lambda x: (-jnp.cos(x), x), lambda x, g: (g * inner(x),))

    def call():
        return jd.hessian_diagonal(lambda x: outer(x).sum(), X[0], KEY, num_probes=2).value

    assert_close(call(), np.cos(X[0]))
    with compilations() as seen:
        call()
    assert seen == []
    measures = jd.dgsm_from_samples(lambda x: inner(x) * jnp.ones(2), X[0]).value
    assert_close(measures, np.full(2, np.mean(np.cos(X[0]) ** 2)))


def test_gauss_newton_through_remat_and_custom_rules(upgraded):
    model = jax.checkpoint(lambda w, x: jax.nn.relu(x @ w))
    found = jd.gauss_newton_diagonal(model, "squared_error", W, (X, None), KEY)
    assert_close(found.value, (X**2).T @ (X @ W > 0) / 4)


CALLS = {
    "gauss_newton": lambda: jd.gauss_newton_diagonal(
        lambda w, x: w * x, "squared_error", W[0], (np.sqrt(2) + 0 * X, None), KEY, num_probes=2
    ),
    "diagonal": lambda: jd.diagonal(lambda v: 2 * v, 3, KEY, num_probes=2),
    "gram": lambda: jd.gram_diagonal(lambda v: 2**0.5 * v, 3, KEY, num_probes=2),
    "exact": lambda: jd.diagonal(lambda v: 2 * v, 3, KEY, method=jd.Exact()),
    "low rank": lambda: jd.diagonal(lambda v: 2 * v, 9, KEY, num_probes=4, method=jd.LowRank()),
    "adaptive": lambda: jd.adaptive_diagonal(lambda v: 2 * v, 3, KEY, rtol=0.1, max_probes=99),
    "propagation": lambda: jd.hessian_diagonal(
        lambda x: x @ x, W[0], KEY, num_probes=2, method=jd.CurvaturePropagation()
    ),
    "dgsm": lambda: jd.dgsm(lambda x: 2**0.5 * x, jd.Uniform(0, 1), KEY, num_samples=4),
}


@thinned
@sweep("name", CALLS, quick=["gauss_newton", "gram"])
def test_no_tracer_leaks(name):
    with jax.checking_leaks():
        found = CALLS[name]()
    np.testing.assert_allclose(found.value, 2, rtol=1e-5)


@sweep("name", CALLS, quick=["diagonal"])
def test_no_nan_of_our_own_stops_a_search_for_the_users(name):
    with jax.disable_jit(), jax.debug_nans():
        found = CALLS[name]()
        low, _ = found.interval()
    np.testing.assert_allclose(found.value, 2, rtol=1e-5)
    assert np.all(low <= 2)


def test_debug_nans_finds_the_users_nan():
    with jax.debug_nans(), pytest.raises(FloatingPointError):
        jd.diagonal(lambda v: v * jnp.log(-jnp.ones(3)), 3, KEY, num_probes=2)
