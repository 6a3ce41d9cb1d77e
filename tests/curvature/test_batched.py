"""Models as they are in training: with batch norm, dropout, masks and dict inputs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx

import jaxdiag as jd
from tests.curvature.references import dense_batched, exact
from tests.helpers import KEY, assert_close, assert_within_errors, slow

SOFTMAX = "softmax_cross_entropy"
cross_entropy = optax.softmax_cross_entropy_with_integer_labels
BATCH = jax.random.normal(KEY, (6, 3)), jnp.arange(6) % 2


class Normed(linen.Module):
    @linen.compact
    def __call__(self, x):
        h = linen.BatchNorm(use_running_average=False)(linen.Dense(4)(x))
        return linen.Dense(2)(jnp.tanh(h))


def linen_model():
    variables = Normed().init(KEY, BATCH[0])

    def model(params, xs, statistics):
        return Normed().apply({"params": params} | statistics, xs, mutable=["batch_stats"])

    return model, variables["params"], {"batch_stats": variables["batch_stats"]}


@slow
def test_flax_batch_norm_in_training_mode():
    model, params, statistics = linen_model()
    truth = dense_batched(lambda p, xs: model(p, xs, statistics)[0], cross_entropy, params, BATCH)
    options = {"batched": True, "args": (statistics,), "has_aux": True}
    assert_close(exact(model, SOFTMAX, params, BATCH, **options).value, truth)
    found = jd.gauss_newton_diagonal(model, SOFTMAX, params, BATCH, KEY, num_probes=800, **options)
    assert_within_errors(found, truth)


def test_batch_norm_on_one_example_gets_a_warning():
    model, params, statistics = linen_model()
    graph, state = nnx.split(nnx.BatchNorm(3, rngs=nnx.Rngs(0)))
    models = [
        (lambda p, x: model(p, x[None], statistics)[0][0], params),
        (lambda p, x: nnx.merge(graph, p, copy=True)(x[None])[0], state),
    ]
    for one, params in models:
        with pytest.warns(UserWarning, match="batched=True"):
            jax.eval_shape(lambda one=one, params=params: exact(one, SOFTMAX, params, BATCH))


@slow
def test_equinox_batch_norm():
    norm, state = eqx.nn.make_with_state(eqx.nn.BatchNorm)(3, "batch", mode="batch")
    layers = eqx.nn.Linear(3, 3, key=KEY), norm, eqx.nn.Linear(3, 2, key=KEY)
    params, rest = eqx.partition(layers, eqx.is_inexact_array)

    def model(params, xs):
        first, norm, last = eqx.combine(params, rest)
        unused = jax.tree.map(jnp.asarray, state)  # Equinox lets each copy be used once.
        return jax.vmap(lambda x: last(jnp.tanh(norm(first(x), unused)[0])), axis_name="batch")(xs)

    truth = dense_batched(model, cross_entropy, params, BATCH)
    assert_close(exact(model, SOFTMAX, params, BATCH, batched=True).value, truth)


def test_nnx_dropout_gives_each_example_its_mask():
    rngs = nnx.Rngs(0)
    network = nnx.Sequential(
        nnx.Dropout(0.5, rngs=rngs), nnx.Linear(3, 1, use_bias=False, rngs=rngs)
    )
    graph, params, rest = nnx.split(network, nnx.Param, ...)

    def model(params, xs):
        return nnx.merge(graph, params, rest, copy=True)(xs)

    found = exact(model, "squared_error", params, (jnp.ones((2000, 3)), None), batched=True)
    np.testing.assert_allclose(jax.tree.leaves(found.value)[0], 2, atol=4 * 2 / 2000**0.5)


class Encoder(nnx.Module):
    def __init__(self, rngs):
        self.tokens = nnx.Embed(5, 4, rngs=rngs)
        self.places = nnx.Embed(3, 4, rngs=rngs)
        self.attention = nnx.MultiHeadAttention(2, 4, decode=False, rngs=rngs)

    def __call__(self, inputs):
        h = self.tokens(inputs["ids"]) + self.places(jnp.arange(3))
        mask = nnx.make_attention_mask(jnp.ones_like(inputs["mask"]), inputs["mask"])
        return self.tokens.attend(h + self.attention(h, mask=mask))


@slow
def test_dict_inputs_with_an_attention_mask_and_padded_labels():
    graph, params = nnx.split(Encoder(nnx.Rngs(0)))
    ids = jnp.array([[1, 2, 3], [4, 1, 0], [2, 0, 0]])
    batch = {"ids": ids, "mask": ids > 0}, jnp.where(ids > 0, (ids + 1) % 5, -100)

    def model(params, inputs):
        return nnx.merge(graph, params)(inputs)

    def loss(logits, labels):
        return jnp.sum(cross_entropy(logits, jnp.maximum(labels, 0)), where=labels >= 0)

    found = exact(model, SOFTMAX, params, batch, batched=True)
    assert_close(found.value, dense_batched(model, loss, params, batch))
    assert found.num_probes == 15  # The examples share each pass.


def test_progress_counts_examples():
    seen = []
    batch = jnp.ones((12, 3)), None
    jd.gauss_newton_diagonal(
        jnp.dot, "squared_error", jnp.ones(3), batch, KEY, batch_size=4,
        progress=lambda done, total: seen.append((done, total)),
    )  # fmt: skip
    jax.effects_barrier()
    assert seen == [(4, 12), (8, 12), (12, 12)]


def test_a_batched_model_must_keep_its_examples():
    with pytest.raises(ValueError, match="along axis 0"):
        exact(lambda p, xs: (xs @ p).mean(), "squared_error", jnp.ones(3), BATCH, batched=True)
