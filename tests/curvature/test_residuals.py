"""The cross term between a residual stream and a branch that takes back part of it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd
from tests.helpers import KEY, RNG, sweep

WIDTH, DEPTH = 96, 4
X = RNG.normal(size=(4, WIDTH)).astype("f4")
ROTATIONS = np.linalg.qr(RNG.normal(size=(DEPTH, WIDTH, WIDTH)))[0].astype("f4")
# Each branch is nearly −0.3 times the identity, by way of two layers.
PARAMS = {"bias": 0.3 * X[0], "stack": (0.1 * ROTATIONS, -3 * ROTATIONS.mT)}


def branch(h, w):
    return jnp.tanh(h @ w[0]) @ w[1]


def unrolled(layer, h, stack):
    return functools.reduce(layer, zip(*stack, strict=True), h)


def scanned(layer, h, stack):
    return jax.lax.scan(lambda h, w: (layer(h, w), None), h, stack)[0]


@sweep(
    "repeat, layer",
    [
        (scanned, jax.checkpoint(lambda h, w: h + branch(h, w))),
        (unrolled, lambda h, w: h + branch(h, w)),
        (scanned, lambda h, w: h + jax.checkpoint(branch)(h, w)),
        (scanned, lambda h, w: 1.2 * h + branch(h, w)),
    ],
)
def test_the_first_layer_of_a_deep_network_is_nearly_right(repeat, layer):
    """Without the cross term its entries are about ten times too large."""

    def loss(p):
        h = repeat(layer, X + p["bias"], p["stack"])
        return jnp.sum(jax.nn.softplus(jnp.exp(h) @ ROTATIONS[0] ** 2 + 20))

    exact = jnp.diag(jax.jit(jax.hessian(lambda b: loss(PARAMS | {"bias": b})))(PARAMS["bias"]))
    found = jd.hessian_diagonal(loss, PARAMS, KEY, num_probes=16, method=jd.LocalCurvature())
    assert np.median(np.abs(found.value["bias"] / exact - 1)) < 0.2
