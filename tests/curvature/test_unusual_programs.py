"""Losses that use the corners of JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import hijax

import jaxdiag as jd
from jaxdiag._core.runtime import batching
from tests.helpers import (
    KEY,
    assert_close,
    assert_within_errors,
    compilations,
    dense_hessian,
    sweep,
)

X, W = np.arange(6, dtype="f4").reshape(3, 2) / 5, jnp.array([0.3, 0.7])


def test_a_custom_rule_that_optimizes_remat():
    sine = jax.custom_vjp(lambda x: jnp.sin(x))
    sine.defvjp(lambda x: (jnp.sin(x), jnp.cos(x)), lambda c, g: (c * g,), optimize_remat=True)
    exact = np.diag(dense_hessian(lambda w: jnp.sum(jnp.sin(X @ w) ** 2), W))
    assert_close(jd.hessian_diagonal(lambda w: jnp.sum(sine(X @ w) ** 2), W).value, exact)


@sweep(
    "through, plain",
    [
        (lambda x: jax.new_ref(x)[...], lambda x: x),
        (lambda x: jax.ref.freeze(jax.new_ref(x)), lambda x: x),
        (lambda x: jax.new_ref(x)[1:], lambda x: x[1:]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_ref_that_is_never_written_to(through, plain):
    exact = np.diag(dense_hessian(lambda w: jnp.sum(jnp.tanh(plain(X @ w)) ** 2), W))
    found = jd.hessian_diagonal(
        lambda w: jnp.sum(jnp.tanh(through(X @ w)) ** 2),
        W,
        KEY,
        num_probes=2000,
        method=jd.LocalCurvature(),
    )
    assert_within_errors(found, exact)
    squares = jd.empirical_fisher_diagonal(lambda w, x: through(w * x).sum(), W, X)
    assert_close(
        squares.value,
        np.mean(jax.vmap(jax.grad(lambda w, x: plain(w * x).sum()), (None, 0))(W, X) ** 2, 0),
    )


def test_a_running_maximum_at_ties():
    def loss(w):
        return jnp.sum(jnp.exp(jnp.arange(1.0, 5) * jnp.tanh(jax.lax.cummax(w))))

    w = jnp.array([0.5, 0.5, 0.2, 0.5])
    found = jd.hessian_diagonal(loss, w, KEY, num_probes=20_000, method=jd.LocalCurvature())
    assert_within_errors(found, np.diag(dense_hessian(loss, w)))


def test_a_hijax_class_that_is_defined_again_is_not_taken_from_the_cache():
    def times(factor):
        class Scale(getattr(hijax, "HiPrim", None) or hijax.VJPHiPrimitive):
            def __init__(self, aval):
                self.in_avals, self.out_aval, self.params = (aval,), aval, {}
                super().__init__()

            def expand(self, v):
                return factor * v

        return jd.diagonal(lambda v: Scale(jax.typeof(v))(v), 2, batch_size=1).value.tolist()

    assert (times(2), times(5)) == ([2, 2], [5, 5])


def test_an_inline_policy_compiles_once():
    def loss(w):
        policy = jax.checkpoint_policies.save_only_these_names("hidden")
        return jax.checkpoint(lambda w: jnp.sum(jnp.sin(X @ w)), policy=policy)(w)

    jd.hessian_diagonal(loss, W)
    with compilations() as seen:
        jd.hessian_diagonal(loss, W)
    assert seen == []


@pytest.mark.parametrize("device", ["cpu", jax.devices("cpu")[0]])
def test_work_on_the_cpu_of_an_accelerators_host(device, monkeypatch):
    on_cpu = batching.batch_bytes()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert batching.batch_bytes() > on_cpu
    with jax.default_device(device):
        assert batching.batch_bytes() == on_cpu


def test_sophias_estimator_takes_a_batched_model_with_state():
    def model(w, xs, scale):
        outputs = scale * (xs - xs.mean(0)) @ w
        return outputs, outputs.mean()

    options = {"batched": True, "has_aux": True, "args": (2.0,), "method": jd.Exact()}
    estimator = jd.optim.gauss_newton_diagonal_fn(KEY, model, "squared_error", **options)
    state, batch = estimator.init(W), (X, None)
    assert_close(estimator.update(None, state, W, batch=batch)[0], 4 * X.var(0))
    assert_close(estimator.update(None, state, W, batch=batch, args=(3.0,))[0], 9 * X.var(0))
