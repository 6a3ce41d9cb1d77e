"""Sums of a diagonal, with errors that allow for the correlation between its entries."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdiag as jd
from tests.curvature.references import dense
from tests.helpers import (
    KEY,
    RNG,
    assert_close,
    dense_hessian,
    flat_rows,
    keys,
    matvec_of,
    sweep,
    thinned,
)

A = np.float32(np.eye(40) + 0.2 + RNG.normal(size=(40, 40)) / 20)
A = (A + A.T) / 2
FACTORS = np.float32(RNG.uniform(size=40))


def sums(diagonal):
    return {"halves": diagonal.reshape(2, -1).sum(1), "score": diagonal @ FACTORS}


METHODS = [
    jd.Rademacher(), jd.Gaussian(), jd.NormalizedGaussian(), jd.Exact(), jd.XDiag(), jd.LowRank(),
    jd.Coloring(np.arange(40) % 2),
]  # fmt: skip


@thinned
@sweep("method", METHODS)
def test_the_value_is_that_of_the_diagonal(method):
    def run(reduce):
        count = 40 if isinstance(method, jd.Exact) else 16
        return jd.diagonal(matvec_of(A), 40, KEY, num_probes=count, method=method, reduce=reduce)

    assert_close(run(sums).value, sums(run(None).value), 1e-4)


def test_the_error_has_its_closed_form():
    found = jd.diagonal(matvec_of(A), 40, KEY, num_probes=20_000, reduce=lambda d: d @ FACTORS)
    pairs = np.triu(A * (FACTORS[:, None] + FACTORS), 1)
    assert_close(found.stderr, np.linalg.norm(pairs) / 20_000**0.5, 0.05)
    assert not found.proven


PARAMS = [np.float32(RNG.normal(size=shape) / 3) for shape in [(6, 12), (12, 12), (12, 4)]]
BATCH = np.float32(RNG.normal(size=(16, 6))), np.arange(16) % 4
cross_entropy = optax.softmax_cross_entropy_with_integer_labels


def model(p, x):
    return jnp.tanh(jnp.tanh(x @ p[0]) @ p[1]) @ p[2]


def loss(p):
    return cross_entropy(model(p, BATCH[0]), BATCH[1]).mean()


@sweep("method", [jd.CurvaturePropagation(), jd.Rademacher(), "Gauss-Newton"])
def test_intervals_of_layer_traces_cover(method):
    options = {"num_probes": 16, "reduce": lambda d: jax.tree.map(jnp.sum, d)}

    def run(key):
        if method == "Gauss-Newton":
            return jd.gauss_newton_diagonal(model, cross_entropy, PARAMS, BATCH, key, **options)
        return jd.hessian_diagonal(loss, PARAMS, key, method=method, **options)

    if method == "Gauss-Newton":
        diagonal = dense(model, cross_entropy, PARAMS, BATCH)
    else:
        diagonal = np.diag(dense_hessian(loss, PARAMS))
    truth = np.add.reduceat(diagonal, [0, 72, 216])
    low, high = jax.lax.map(run, keys(600)).interval(0.05)
    covered = np.mean((flat_rows(low) <= truth) & (truth <= flat_rows(high)), 0)
    assert (covered > 0.9).all() and (covered < 0.99).all()


@pytest.mark.parametrize("reduce", [jnp.max, jnp.abs, jnp.linalg.norm, lambda d: d @ d])
def test_a_function_that_is_not_linear_is_refused(reduce):
    with pytest.raises(ValueError, match="must be linear"):
        jd.diagonal(matvec_of(A), 40, KEY, num_probes=4, reduce=reduce)
