"""`LocalCurvature` on the ways in which one function can be written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxdiag as jd
from tests.curvature.networks import normal, straight_through
from tests.helpers import (
    KEY,
    RNG,
    assert_close,
    assert_within_errors,
    dense_hessian,
    flat,
    slow,
    sweep,
    thinned,
)

pytestmark = pytest.mark.filterwarnings("error:.*falls back")

X, Y, ROUTES = normal(3, 4, 4), normal(4), RNG.integers(2, size=(3, 4))
P = {name: normal(4, 4) for name in "abcd"} | {"scale": 1 + normal(4), "bias": jnp.zeros(4)}
P |= {"experts": normal(2, 4, 4), "fused": normal(4, 8)}
AVERAGE = np.kron(np.eye(2), [0.5, 0.5]).astype("f4")


def loss_of(network):
    """The head is nearly linear, so that its noise does not hide a bias in the other terms."""
    return lambda p: jnp.sum(jnp.exp(network(p) @ Y / 50))


def estimate(network, probes):
    method = jd.LocalCurvature()
    return jd.hessian_diagonal(loss_of(network), P, KEY, num_probes=probes, method=method)


def between(middle):
    return lambda p: jnp.tanh(middle(jnp.tanh(X @ p["a"])) @ p["b"])


def pooled(pool):
    return lambda p: jnp.tanh(pool(jnp.tanh(X @ p["a"]) @ p["b"]))


def gated(gate):
    return lambda p: gate(jnp.tanh(X @ p["a"]), p)


def by_segments(h):
    return jax.vmap(lambda x: jax.ops.segment_sum(x, jnp.arange(4) // 2, 2))(h) / 2


POOLS = [
    lambda h: h.reshape(3, 2, 2, 4).mean(2),
    lambda h: AVERAGE @ h,
    by_segments,
    lambda h: lax.reduce_window(h, 0.0, lax.add, (1, 2, 1), (1, 2, 1), "VALID") / 2,
    # No rule shows which axis this couples, so more is sampled, and a deep network has less bias.
    lambda h: (h[:, ::2] + h[:, 1::2]) / 2,
]
MASKS = [
    lambda h: jnp.where(jnp.arange(4) > 0, h, 0),
    lambda h: h.at[..., 0].set(0),
    lambda h: jax.device_put(h * (np.arange(4) > 0)),
    lambda h: jnp.pad(h[..., 1:], [(0, 0), (0, 0), (1, 0)]),
]
GATES = [
    lambda h, p: jax.nn.silu(h @ p["fused"][:, :4]) * (h @ p["fused"][:, 4:]),
    lambda h, p: jax.nn.silu((z := h @ p["fused"])[..., :4]) * z[..., 4:],
    lambda h, p: (g := h @ p["fused"][:, :4]) * (jax.nn.sigmoid(g) * (h @ p["fused"][:, 4:])),
]
# A diagonal serves for all of these, so they need no probes.
EXACT = {
    "swiglu": gated(lambda h, p: jax.nn.silu(h @ p["b"]) * (h @ p["c"])),
    **{f"mask {n}": between(mask) for n, mask in enumerate(MASKS)},
    "bessel": lambda p: lax.bessel_i1e(lax.bessel_i1e(X @ p["a"]) @ p["b"]),
    "straight through": lambda p: jnp.tanh(straight_through(X @ p["a"]) @ p["b"]),
    "straight-through gate": gated(
        lambda h, p: jnp.sin(straight_through(h @ p["b"]) * (h @ p["c"]))
    ),
    "self-gated": gated(lambda h, p: h * jax.nn.hard_sigmoid(h @ p["b"])),
    "glu with a bias": gated(lambda h, p: jax.nn.glu(h @ p["fused"] + jnp.tile(Y, 2))),
    **{f"gate {n}": gated(gate) for n, gate in enumerate(GATES)},
    "residual": gated(lambda h, p: jnp.sin(h + h @ p["b"] + p["bias"])),
    "two ways from one value": between(lambda h: h + 2 * jax.nn.silu(h) - h / 3),
}
SAMPLED = {
    **{f"pool {n}": pooled(pool) for n, pool in enumerate(POOLS)},
    "experts": lambda p: jnp.tanh(jnp.einsum("etd,etdf->etf", X @ p["a"], p["experts"][ROUTES])),
    "batch norm": lambda p: jnp.tanh(
        jax.nn.standardize(X @ p["a"], (0, 1)) * p["scale"] + p["bias"]
    ),
    "layer norm": between(jax.nn.standardize),
    "centred": between(lambda h: h - h.mean(-1, keepdims=True)),
    "rolled": between(lambda h: h + jnp.roll(h, 1, -1)),
    "tied": lambda p: jnp.tanh(jnp.tanh(X @ p["a"]) @ p["a"].T),
    "gate inside remat": gated(lambda h, p: jax.checkpoint(jnp.multiply)(h @ p["b"], h @ p["c"])),
    "tokens mixed": lambda p: jnp.tanh(p["b"] @ jnp.tanh(X @ p["a"])),
}


def with_last_layer(network):
    return lambda p: network(p) @ p["d"]


@thinned
@sweep("name", EXACT, quick=["swiglu", "mask 1"])
def test_two_hidden_layers_need_no_probes_where_a_diagonal_serves(name):
    network = with_last_layer(EXACT[name])
    truth = np.diag(dense_hessian(loss_of(network), P))
    found = estimate(network, 64)
    assert_within_errors(found, truth)
    assert flat(found.stderr).max() < 0.002 * np.abs(truth).max()


@thinned
@sweep("name", SAMPLED, quick=["pool 1"])
def test_two_hidden_layers_have_no_bias_where_it_does_not(name):
    network = with_last_layer(SAMPLED[name])
    assert_within_errors(estimate(network, 40_000), np.diag(dense_hessian(loss_of(network), P)))


def deep(middle):
    """Cross terms between layers are dropped here, but each spelling must drop the same."""

    def network(p):
        h = jnp.tanh(jnp.tanh(X @ p["a"]) @ p["b"])
        return jnp.tanh(middle(h, p) @ p["c"]) @ p["d"]

    return network


@thinned
@pytest.mark.parametrize(
    "spellings",
    [
        [lambda h, p, f=f: f(h) for f in MASKS],
        [lambda h, p, f=f: f(h) for f in POOLS[:-1]],
        GATES,
        [lambda h, p: 3 * h, lambda h, p: h + h + h, lambda h, p: 4 * h - h],
    ],
    ids=["masks", "poolings", "gates", "sums"],
)
@slow
def test_spellings_agree_in_a_deep_network(spellings):
    first, *others = (estimate(deep(middle), 20_000) for middle in spellings)
    for other in others:
        stderr = jax.tree.map(jnp.hypot, first.stderr, other.stderr)
        assert_within_errors(type(other)(**vars(other) | {"stderr": stderr}), flat(first.value))


@sweep("grouping", ["shared", "repeated"])
def test_keys_that_two_heads_share_are_as_exact_as_their_own(grouping):
    """With one query in each head, the mean of its rows is that row, so nothing is approximate."""
    tokens, values = normal(3, 5, 4) + 1, normal(3, 5, 2, 2)
    params = {"q": normal(4, 4, 2), "k": normal(4, 2, 2)}

    def loss(p):
        q = jnp.einsum("btd,dhj->bthj", tokens[:, :1], p["q"])
        k, v = jnp.einsum("bsd,dhj->bshj", tokens, p["k"]), values
        if grouping == "repeated":
            k, v = jnp.repeat(k, 2, 2), jnp.repeat(v, 2, 2)
        return jnp.sum(jnp.exp(jax.nn.dot_product_attention(q, k, v).reshape(3, 8) @ FIXED / 1e3))

    found = jd.hessian_diagonal(loss, params, KEY, num_probes=16, method=jd.LocalCurvature())
    assert_close(found.value, np.diag(dense_hessian(loss, params)), 2e-3)


FIXED = normal(8, 2)
