"""The engine alone, from given cotangents, against each example's gradient by `jax.vjp`."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from jaxdiag._curvature.backprop import budget
from jaxdiag._curvature.backprop.backward import diagonals
from jaxdiag._curvature.backprop.cotangents import Cotangents, Diagonal
from jaxdiag._curvature.backprop.layers import Summation
from jaxdiag._curvature.backprop.plan import Plan
from jaxdiag._curvature.backprop.state import Pass
from jaxdiag._curvature.backprop.tape import Tape
from jaxdiag._curvature.backprop.weights import Weights, overlap
from jaxdiag._programs.dataflow import independence
from jaxdiag._programs.dataflow.activity import active_values
from jaxdiag._programs.dataflow.graph import Graph
from tests.helpers import RNG, assert_close, sweep

W, X = (jnp.asarray(RNG.normal(size=shape), "float32") for shape in [(4, 4), (3, 2, 4)])
ROWS, MICROBATCHES = Summation.BY_ROWS, Summation.BY_MICROBATCHES


def weights_of(function):
    graph = Graph.of(jax.make_jaxpr(function)(W), nested=True)
    return graph, Weights(graph, graph.inputs, active_values(graph, graph.inputs))


def test_what_counts_as_a_weight():
    def rearranged(w):
        return w.T / 2, w[1:].ravel() + 1, jnp.vstack([w[2:], w[:2]]), w.astype(jnp.bfloat16)

    def transformed(w):
        return jnp.tanh(w), jnp.tile(w, 2), w + w.T, jnp.vstack([w[1:], w[:2]]), 1 / w, abs(w)

    for function in (rearranged, transformed):
        graph, weights = weights_of(function)
        assert {v in weights for v in graph.outputs} == {function is rearranged}


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda w: (w[:2], w[2:]), False),
        (lambda w: jnp.split(w.T, 2, 1), False),
        (lambda w: (w[:3], w[2:]), True),
        (lambda w: (w[:2], w.T[2:]), True),
    ],
)
def test_which_weights_share_entries(function, expected):
    graph, weights = weights_of(function)
    assert overlap(*(weights[v].entries for v in graph.outputs)) == expected


def plan_of(model):
    """Each example's output is mixed in all but its first axis."""
    graph, weights = weights_of(model)
    (output,) = graph.outputs
    seed = independence.of_signs("seed", graph.shape(output), [0])
    return Plan(graph, weights, {output: seed}, examples=3)


MODELS = {
    "one row for each example": (lambda w: jnp.tanh(X[:, 0] @ w), [ROWS]),
    "tokens": (lambda w: jnp.tanh(X @ w), [MICROBATCHES]),
    "tied": (lambda w: jnp.tanh(X[:, 0] @ w) @ w.T, [MICROBATCHES] * 2),
    "weight and bias": (lambda w: X[:, 0] @ w[:, :3] + w[:3, 3], [ROWS] * 2),
    "table": (lambda w: w[jnp.array([[0, 0], [0, 3], [2, 1]])].sum(1), [MICROBATCHES]),
    "recurrence": (
        lambda w: lax.scan(lambda h, _: (jnp.tanh(h @ w), None), X[:, 0], length=3)[0],
        [MICROBATCHES],
    ),
    "no rule": (lambda w: jnp.fft.irfft(jnp.fft.rfft(X[:, 0]) * 2) @ w, [ROWS]),
}


@sweep("name", MODELS, quick=["one row for each example", "tied", "recurrence"])
def test_the_examples_products_are_summed(name):
    model, summations = MODELS[name]
    plan = plan_of(model)
    assert [layer.summation for layer in plan.layers.values()] == summations
    output, pull_back = jax.vjp(model, W)
    seeds = jnp.asarray(RNG.normal(size=(1, 2, *output.shape)), "float32")  # Two probes.

    @jax.jit
    def run(w):
        tape = Tape.record(plan.graph, {0: w}, plan.active)
        return diagonals(Pass(plan, jnp.arange(2)), tape, [Cotangents(probes=seeds)])[0].samples(2)

    def square(seed, example):
        return pull_back(jnp.zeros_like(seed).at[example].set(seed[example]))[0] ** 2

    assert_close(run(W), [sum(square(seed, e) for e in range(3)) for seed in seeds[0]])


@pytest.mark.parametrize(
    "model", [lambda w: jax.nn.standardize(X[:, 0] @ w, 0), lambda w: X[:, 0] @ jnp.tanh(w)]
)
def test_examples_that_cannot_be_kept_apart_are_reported(model):
    assert plan_of(model).parameters_that_mix_examples() == {0}


def test_diagonals_add_as_their_samples_do():
    a, b = RNG.normal(size=(2, 5, 3)).astype("f4")
    total = Diagonal.of(jnp.asarray(a)).plus(Diagonal.of(jnp.asarray(b))).plus(Diagonal(W[0, :3]))
    assert_close(total.samples(5), a + b + W[0, :3])
    assert_close(budget.moments_of([total], 5, None).spread, 5**0.5 * (a + b).std(0))
