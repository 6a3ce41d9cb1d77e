import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxdiag._programs.dataflow import independence
from jaxdiag._programs.dataflow.activity import active_values
from jaxdiag._programs.dataflow.graph import Graph
from tests.helpers import sweep

X = jnp.ones((4, 6))


def nested(function, *args):
    return Graph.of(jax.make_jaxpr(function)(*args), nested=True)


def test_calls_are_opened_and_unused_work_is_dropped():
    graph = nested(lambda x: (jnp.cos(x), jax.jit(lax.sin)(x))[1], X)
    assert [op.name for op in graph.ops] == ["sin"]
    np.testing.assert_allclose(graph.run(graph.ops, {0: X})[graph.outputs[0]], np.sin(X))


def test_a_rearrangement_of_an_outer_value_leaves_the_loop():
    def recurrence(w, h):
        return lax.scan(lambda h, _: (h @ (2 * w.T), None), h, length=3)[0]

    graph = nested(recurrence, X[:, :4], X[:, 0])
    assert [op.name for op in graph.ops] == ["transpose", "mul", "scan"]
    (body,) = graph.ops[-1].bodies
    assert body.loops_around(graph.ops[1].outputs[0]) == [3]


def test_only_what_passes_a_derivative_to_the_output_is_active():
    graph = nested(lambda w, x: lax.sin(w) * lax.floor(lax.cos(w)) + lax.exp(x), X, X)
    active = active_values(graph, graph.inputs[:1])
    assert [op.name for op in graph.ops if op.outputs[0] in active] == ["sin", "mul", "add"]


def parts_after(function, x=X):
    graph = Graph.trace(function, x)
    found = independence.pushed(graph, {0: independence.of_signs("signs", x.shape)})
    return [parts.count for parts in found[graph.outputs[0]]]


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: 2 * x.T, [6, 4]),
        (lambda x: x - x.mean(1, keepdims=True), [4, 1]),
        (jnp.ravel, [24]),
        (lambda x: jnp.cumsum(x, 1).ravel(), [4]),
        (lambda x: jnp.cumsum(x, 1).reshape(2, 12), [2, 2]),
        (lambda x: (y := x.reshape(2, 2, 6)) + y.swapaxes(0, 1), [1, 1, 6]),
    ],
)
def test_independent_parts(function, expected):
    assert parts_after(function) == expected


@sweep("seed", range(20), quick=range(4))
def test_parts_that_are_called_independent_share_no_sign(seed):
    rng = np.random.default_rng(seed)
    shapes = [(24,), (2, 12), (6, 4), (2, 2, 6), (4, 3, 2), (2, 1, 12)]
    choices = [(rng.integers(4), shapes[rng.integers(6)], rng.integers(6)) for _ in range(4)]

    def function(x):
        for kind, shape, n in choices:
            axis = int(n % x.ndim)
            x = [x.reshape(shape), x.reshape(shape), jnp.moveaxis(x, axis, 0), x.cumsum(axis)][kind]
        return x

    jacobian = np.asarray(jax.jit(jax.jacobian(function))(X))
    for axis, count in enumerate(parts_after(function)):
        read = np.moveaxis(jacobian, axis, 0).reshape(count, -1, X.size).any(1)
        assert read.sum(0).max() == 1
