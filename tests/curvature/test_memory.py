"""What is held is read from the traced program, so that shapes alone will do."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdiag as jd
from examples.llama import Llama
from jaxdiag._programs.tracing import programs
from tests.helpers import KEY, assert_close, dense_hessian, slow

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


HEADS = {
    "integer labels": lambda y: optax.softmax_cross_entropy_with_integer_labels(y, LABELS).mean(),
    "smoothed": lambda y: -jnp.mean((jax.nn.one_hot(LABELS, 7) + 0.1) * jax.nn.log_softmax(y)),
    "no rule for rows": lambda y: jnp.sum(jax.nn.softplus(y) * jnp.arange(6.0)[:, None]),
    "rows that meet": lambda y: jnp.sum(jax.nn.logsumexp(y / jnp.abs(y).max(), 1)),
}
LABELS = np.arange(12).reshape(2, 6) % 7


@pytest.mark.parametrize(
    "head", [pytest.param(x, marks=[] if x == "integer labels" else slow) for x in HEADS]
)
def test_a_head_in_chunks_gives_the_same_samples(head, monkeypatch):
    x, w = (jax.random.normal(KEY, shape) for shape in [(2, 6, 3), (3, 7)])

    def estimate(w):
        options = {"num_probes": 4, "method": jd.CurvaturePropagation(), "batch_size": 2}
        found = jd.hessian_diagonal(lambda w: HEADS[head](x @ w), w, KEY, **options)
        return found.value, found.stderr

    whole = jax.jit(lambda w: estimate(w))(w)
    monkeypatch.setattr("jaxdiag._core.runtime.chunks._LARGE", 0)
    assert_close(jax.jit(lambda w: estimate(w))(w), whole, 1e-4)


@slow
@pytest.mark.parametrize("method", [jd.CurvaturePropagation(), jd.LocalCurvature()])
def test_a_large_head_holds_few_arrays_of_the_size_of_its_logits(method):
    def estimate(w, x, labels):
        def loss(w):
            logits = jnp.tanh(x @ w[0]) @ w[1]
            return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

        return jd.hessian_diagonal(loss, w, KEY, num_probes=8, method=method).value

    u, v, x = (jax.ShapeDtypeStruct(s, "f4") for s in [(8, 8), (8, 20_000), (4, 1023, 8)])
    program = jax.jit(estimate).lower([u, v], x, jax.ShapeDtypeStruct((4, 1023), "i4")).compile()
    assert program.memory_analysis().temp_size_in_bytes < 5 * (4 * 4 * 1023 * 20_000)
