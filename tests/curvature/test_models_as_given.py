"""Batches in the forms that users have them, and models that are not what they mean."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen

import jaxdiag as jd
from tests.curvature.networks import LABELS, P, X, normal
from tests.curvature.references import exact
from tests.helpers import KEY, assert_close, assert_within_errors, slow, sweep

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SOFTMAX, SIGMOID = "softmax_cross_entropy", "sigmoid_binary_cross_entropy"
TOKENS = np.array([[0, 1, 1], [2, 1, 0]])


@sweep(
    "batch,tokens_of",
    [
        ({"ids": TOKENS, "text": ["a", "b"]}, lambda example: example["ids"]),
        (TOKENS, lambda example: example),
        ((TOKENS, TOKENS, TOKENS), lambda example: example[2]),
    ],
)
def test_a_batch_that_is_not_a_pair_goes_whole(batch, tokens_of):
    def loss(table, example, scale):
        return scale * table[tokens_of(example)].sum(-1)

    for batched in (False, True):
        estimator = functools.partial(
            jd.empirical_fisher_diagonal, loss, args=(2.0,), batched=batched
        )
        assert_close(estimator(jnp.ones(3), batch).value, [4, 10, 2])
    assert_close(jd.over_batches(estimator, jnp.ones(3), [batch] * 2, KEY).value, [4, 10, 2])


def test_a_loader_is_not_taken_for_a_batch():
    with pytest.raises(TypeError, match="over_batches"):
        jd.empirical_fisher_diagonal(jnp.dot, jnp.ones(3), iter([X]))


GRAPHS = {
    "nodes": normal(5, 3),
    "edges": jnp.array([[0, 1], [1, 2], [2, 0], [3, 4]]),
    "graph": jnp.array([0, 0, 0, 1, 1]),
    "scale": 2.0,
}


def graph_network(w, graphs):
    h = jnp.tanh(graphs["nodes"] @ w)
    h += jax.ops.segment_sum(h[graphs["edges"][:, 0]], graphs["edges"][:, 1], len(h))
    return graphs["scale"] * jax.ops.segment_sum(h, graphs["graph"], 2)


@sweep("ys", [jnp.zeros((2, 3)), None])
def test_a_batch_of_graphs(ys):
    truth = np.sum(np.square(jax.jacobian(graph_network)(P["u"], GRAPHS)), (0, 1)) / 2
    found = exact(graph_network, "squared_error", P["u"], (GRAPHS, ys), batched=True)
    assert_close(found.value, truth)


@slow
def test_a_batch_of_graphs_in_the_other_calls():
    batch = GRAPHS, jnp.zeros((2, 3))
    jacobian = np.asarray(jax.jacobian(graph_network)(P["u"], GRAPHS))
    truth = np.sum(jacobian**2, (0, 1)) / 2
    matvec = jd.gauss_newton_matvec(graph_network, "squared_error", P["u"], batch, batched=True)
    assert_close(jd.diagonal(matvec, P["u"], KEY, method=jd.Exact()).value, truth)
    estimator = functools.partial(
        jd.gauss_newton_diagonal, graph_network, "squared_error", batched=True, method=jd.Exact()
    )
    assert_close(jd.over_batches(estimator, P["u"], [batch], KEY).value, truth)

    def losses(w, graphs, ys):
        return (graph_network(w, graphs) - ys).sum(1)

    found = jd.empirical_fisher_diagonal(losses, P["u"], batch, KEY, batched=True, num_probes=999)
    assert_within_errors(found, np.mean(jacobian.sum(1) ** 2, 0).ravel())
    with pytest.raises(ValueError, match="3 examples along axis 0"):
        exact(graph_network, "squared_error", P["u"], (GRAPHS, jnp.zeros((3, 3))), batched=True)


def traces(model, loss=SOFTMAX, batch=(X, None), **options):
    return jax.eval_shape(lambda: exact(model, loss, P["u"], batch, **options))


def dropped(w, x, key):
    return linen.Dropout(0.5, deterministic=False).apply({}, x @ w, rngs=key)


def test_a_mask_that_all_examples_share_gets_a_warning():
    for model in (dropped, jax.checkpoint(dropped)):
        with pytest.warns(UserWarning, match="share one mask.*batched=True"):
            traces(model, args=(KEY,))
    traces(dropped, args=(KEY,), batched=True)
    traces(lambda w, x: dropped(w, *x), batch=((X, jax.random.split(KEY, 4)), None))
    traces(lambda w, x: (x @ w, dropped(w, x, KEY)), has_aux=True)


@pytest.mark.parametrize(
    ("last", "loss"),
    [
        (jax.nn.softmax, SOFTMAX),
        (jax.jit(lambda h: jnp.exp(jax.nn.log_softmax(h)).astype(jnp.bfloat16)), SOFTMAX),
        (lambda h: jnp.clip(jax.nn.softmax(h[None])[0], 1e-7, 1), SOFTMAX),
        (jax.nn.sigmoid, SIGMOID),
    ],
)
def test_probabilities_in_place_of_logits_get_a_warning(last, loss):
    with pytest.warns(UserWarning, match="takes logits"):
        traces(lambda w, x: last(x @ w), loss)


@pytest.mark.parametrize(
    "last",
    [
        jax.nn.log_softmax,
        jax.nn.silu,
        lambda h: h / jnp.exp(h[0]),
        lambda h: jax.nn.softmax(h) @ X.T,
    ],
)
def test_logits_get_none(last):
    traces(lambda w, x: last(x @ w))


@slow
def test_a_loss_that_is_not_convex_is_named_as_the_cause():
    def run(loss, w=P["u"]):
        return exact(lambda w, x: jax.nn.softmax(x @ w), loss, w, (X, LABELS))

    def renormalized(p, y):
        return -jnp.log(p[y] / p.sum())

    with pytest.warns(UserWarning, match="not convex.*fisher_diagonal"):
        assert np.isnan(run(renormalized).value).all()
    assert "fisher_diagonal" in str(jax.jit(lambda: run(renormalized))())
    # The user's own NaN is not blamed on that.
    assert np.isnan(run(lambda p, y: -jnp.log(p[y]), jnp.nan * P["u"]).value).all()


def test_a_model_that_writes_to_a_ref_is_told_its_cost():
    def model(w, x):
        ref = jax.new_ref(jnp.zeros(3))
        ref[...] = x @ w
        return ref[...]

    with pytest.warns(UserWarning, match="`Ref`.*copy"):
        traces(model)
