import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen as nn

import jaxdiag as jd
from tests.curvature.networks import LABELS, STEPS, P, X, head, normal, random_function, scanned
from tests.helpers import (
    KEY,
    assert_close,
    assert_within_errors,
    dense_hessian,
    flat,
    slow,
    sweep,
    thinned,
)

METHOD = jd.LocalCurvature()

pytestmark = pytest.mark.filterwarnings("error:.*falls back")


def estimate(loss, params=P, probes=8000, **options):
    return jd.hessian_diagonal(loss, params, KEY, num_probes=probes, method=METHOD, **options)


def layer_norm(h):
    return jax.nn.standardize(h, epsilon=0.1)


WIDE = {"u": normal(3, 8), "scale": normal(8), "v": normal(8, 3)}
IMAGES = normal(4, 2, 5)
# In each, all curvature that a weight meets is near it, or is one diagonal behind one layer.
UNBIASED = {
    "one hidden layer": (lambda p: head(jax.nn.gelu(X @ p["u"] + p["b"]) @ p["v"]), P),
    "two hidden layers": (
        lambda p: head(jnp.sin(jnp.tanh(X @ p["u"]) @ p["v"]) @ p["stack"][0]),
        P,
    ),
    "relu": (lambda p: head(scanned(lambda h, w: jax.nn.relu(h @ w) + h, X, p["stack"])), P),
    "scanned": (
        lambda p: head(
            scanned(jax.checkpoint(lambda h, w: jnp.tanh(h @ w)), X, p["stack"]) @ p["v"]
        ),
        P,
    ),
    "norm": (lambda p: head((layer_norm(X @ p["u"]) * p["scale"]) @ p["v"]), WIDE),
    "batch norm": (lambda p: head(jax.nn.standardize(X @ p["u"] + p["b"], 0) @ p["v"]), P),
    "convolution": (
        lambda p: head(
            jnp.tanh(jax.lax.conv(IMAGES, p["stack"].swapaxes(0, 1), (1,), "VALID")).sum(-1)
            @ p["v"]
        ),
        P,
    ),
    "pooled": (lambda p: head(layer_norm((IMAGES.mT @ p["u"][:2]).mean(1)) @ p["v"]), WIDE),
    "decay": (lambda p: head(jnp.tanh(X @ p["u"]) @ p["v"]) + optax.tree.norm(p, squared=True), P),
    "concave head": (lambda p: -head(jnp.tanh(X @ p["u"]) @ p["v"]), P),
    "regression": (lambda p: jnp.cos(jnp.tanh(X @ p["u"]) @ p["b"]) @ X[:, 0], P),
}


@thinned
@sweep("name", UNBIASED, quick=["scanned"])
def test_there_is_no_bias_where_nothing_is_dropped(name):
    loss, params = UNBIASED[name]
    assert_within_errors(estimate(loss, params, 40_000), np.diag(dense_hessian(loss, params)))


def test_a_deep_network_gets_gauss_newton_plus_the_diagonal_carried_back():
    """The rule written out: m ← f′²·(W²m) + f″·g at each layer, and (a²)ᵀm for its weights."""
    weights = [normal(3, 3) for _ in range(5)]

    def output(weights, h, start=0):
        for w in weights[start:-1]:
            h = jnp.tanh(h @ w)
        return h @ weights[-1]

    jacobian = jax.jacobian(output)(weights, X)
    expected, m = [np.sum(np.square(jacobian[-1]), (0, 1))], np.zeros((4, 3))
    for n in (3, 2, 1, 0):
        a = output([*weights[:n], jnp.eye(3)], X)
        h = jnp.tanh(a @ weights[n])
        g = jax.grad(lambda h, n=n: jnp.sum(output(weights, h, n + 1) ** 2) / 2)(h)
        m = (1 - h**2) ** 2 * (m @ weights[n + 1].T ** 2) - 2 * h * (1 - h**2) * g
        expected.insert(0, np.sum(np.square(jacobian[n]), (0, 1)) + (a**2).T @ m)
    found = estimate(lambda weights: jnp.sum(output(weights, X) ** 2) / 2, weights)
    assert_within_errors(found, flat(expected))


@sweep("queries", [3, 5])
def test_attention(queries):
    """Queries are exact, and so are keys if the rows are too few to need a mean in their place."""
    tokens, values = normal(4, 5, 3) + 2, normal(4, 5, 3)
    params = {"q": normal(3, 2, 2), "k": normal(3, 2, 2), "bias": normal(2, 2)}

    def loss(p):
        q = jnp.einsum("btd,dhj->bthj", tokens[:, :queries], p["q"])
        k = jnp.einsum("bsd,dhj->bshj", tokens, p["k"]) + p["bias"]
        scores = jnp.einsum("bthj,bshj->bhts", q, k) / 4
        weights = jax.nn.softmax(jnp.where(jnp.arange(5) < 4, scores, -1e30))
        return head(jnp.einsum("bhts,bsd->bd", weights, values))

    found, exact = estimate(loss, params), np.diag(dense_hessian(loss, params))
    gaps = np.abs(flat(found.value) - exact) - 5 * flat(found.stderr)
    for_keys = 1e-5 if queries == 3 else 0.1
    assert np.all(gaps < np.repeat([1e-5, for_keys, 1e-5], [4, 12, 12]) * np.abs(exact).max())


class Encoder(nn.Module):
    @nn.compact
    def __call__(self, h):
        h = nn.Dense(8)(h)
        for _ in range(2):
            h = nn.LayerNorm()(h + nn.MultiHeadDotProductAttention(2)(h))
            h = nn.LayerNorm()(h + nn.Dense(8)(nn.gelu(nn.Dense(16)(h))))
        return nn.Dense(3)(h.mean(-2))


@slow
def test_a_stock_post_norm_encoder_is_nearer_than_gauss_newton():
    model, tokens = Encoder(), jax.random.normal(KEY, (4, 6, 3))
    params = jax.jit(model.init)(KEY, tokens)

    def loss(params):
        return head(model.apply(params, tokens))

    exact = np.diag(dense_hessian(loss, params))
    squares = jd.gauss_newton_diagonal(
        model.apply, "softmax_cross_entropy", params, (tokens, LABELS), KEY, method=jd.Exact()
    )
    ours, theirs = (abs(flat(e.value) - exact) for e in (estimate(loss, params, 256), squares))
    assert np.linalg.norm(ours) < np.linalg.norm(theirs)
    assert np.median(ours / (abs(exact) + 1e-9)) < 0.6 * np.median(theirs / (abs(exact) + 1e-9))


@thinned
@pytest.mark.parametrize("seed", range(12))
@slow
def test_nesting_changes_nothing_but_the_signs(seed):
    function = random_function(seed, STEPS)
    plain = estimate(lambda p: head(function(p, X) @ p["v"]), probes=2000)

    def nested(p):
        inner = jax.checkpoint(lambda p: head(function(p, X) @ p["v"]))
        return jax.lax.cond(p["b"][0] < 9, inner, lambda p: 0.0, p)

    found = estimate(nested, probes=2000)
    allowed = (
        5 * np.hypot(flat(plain.stderr), flat(found.stderr)) + 1e-5 * abs(flat(plain.value)).max()
    )
    np.testing.assert_array_less(abs(flat(found.value) - flat(plain.value)), allowed)


def test_the_interval_does_not_pretend_to_cover_the_bias():
    found = estimate(UNBIASED["one hidden layer"][0], probes=4)
    for result in (found, jd.merge(found, jax.tree.map(lambda x: 2 * x, found))):
        with pytest.warns(UserWarning, match="bias.*spot_check"):
            low, high = result.interval()
        assert not result.proven
        assert np.isfinite(flat(result.stderr)).all()
        assert np.isneginf(flat(low)).all()
        assert np.isposinf(flat(high)).all()


@slow
def test_the_shared_rules(strict):
    def loss(p, scale):
        h = jax.nn.softmax((X @ p["u"]) @ (X @ p["v"]).T) @ X
        return scale * jnp.sum(jax.nn.logsumexp(layer_norm(jnp.tanh(h)) @ p["stack"][0], 1))

    run = jax.jit(
        lambda s, size=None: estimate(loss, probes=6, args=(s,), batch_size=size), static_argnums=1
    )
    expected = run(1.0)
    assert_close(run(1.0, 4).value, expected.value, 1e-4)
    assert_close(run(1.0, 4).stderr, expected.stderr, 1e-4)
    for scale in (1e-12, 1e12):
        assert_close(flat(run(scale).value) / scale, expected.value, 1e-3)
    assert_close(jax.jvp(lambda s: run(s).value, (1.0,), (1.0,))[1], expected.value, 1e-3)


@sweep("wrap", [lambda make: make, optax.inject_hyperparams])
def test_in_an_optimizer(wrap):
    """With one output the head has no noise, so the first step is Newton's."""

    def loss(p):
        return jnp.sum((jnp.tanh(X @ p["u"]) @ p["b"] - 1) ** 2)

    params = {"u": P["u"], "b": P["b"]}
    optimizer = wrap(jd.optim.adahessian)(1.0, key=KEY, eps=0.0, num_probes=2, method=METHOD)
    grads = jax.grad(loss)(params)
    steps, _ = optimizer.update(grads, optimizer.init(params), params, obj_fn=loss)
    assert_close(steps, -flat(grads) / abs(np.diag(dense_hessian(loss, params))), 1e-3)
