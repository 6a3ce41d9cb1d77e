"""What is held is read from the traced program, so that shapes alone will do."""

import math

import jax
import jax.numpy as jnp
import pytest

import jaxdiag as jd
from examples.llama import Llama
from jaxdiag._tracing import programs
from tests.helpers import KEY, assert_close, dense_hessian

LARGE = Llama(layers=32, width=4096, hidden=14_336, head_size=128, key_heads=8, vocabulary=1000)
TOKENS = jax.ShapeDtypeStruct((2048,), jnp.int32)


def loss(params, tokens):
    return jnp.mean(jax.nn.logsumexp(LARGE.logits(params, tokens), -1))


def largest_array(method, num_probes):
    def estimate(params, tokens):
        options = {"num_probes": num_probes, "method": method, "args": (tokens,)}
        return jd.hessian_diagonal(loss, params, KEY, **options).value

    equations = programs.equations(jax.make_jaxpr(estimate)(LARGE.shapes(), TOKENS))
    stacked = [x for eqn in equations if eqn.primitive.name == "scan" for x in eqn.outvars]
    return max(math.prod(x.aval.shape) for x in stacked)


@pytest.mark.parametrize(
    ("method", "num_probes"),
    [
        (jd.Rademacher(), 8),
        pytest.param(jd.LocalCurvature(), 1, marks=pytest.mark.slow),
        pytest.param(None, None, marks=pytest.mark.slow),  # More entries than an int32 counts.
    ],
)
def test_no_loop_stacks_more_than_a_weight(method, num_probes):
    """Every layer's attention scores together would be twice the largest weight."""
    assert largest_array(method, num_probes) == LARGE.shapes()["up"].size


def test_products_that_run_the_loss_again_are_the_same(monkeypatch):
    monkeypatch.setattr("jaxdiag._curvature.hessian_products._NEGLIGIBLE_BYTES", 0)
    w = jax.random.normal(KEY, (3, 2, 2))

    def small(w):
        layer = jax.checkpoint(lambda h, w: (jnp.tanh(h @ w), None))
        return jax.lax.scan(layer, jnp.ones(2), w)[0].sum()

    assert_close(jd.hessian_diagonal(small, w).value.ravel(), jnp.diag(dense_hessian(small, w)))
