import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import jaxdiag as jd
from tests.curvature.references import dense
from tests.helpers import KEY, RNG, assert_close, assert_within_errors, flat, slow, sweep

PARAMS = {"w": RNG.normal(size=(3, 4)).astype("f4"), "v": RNG.normal(size=(4, 3)).astype("f4")}
BATCH = jnp.asarray(RNG.normal(size=(6, 3)), "float32"), jnp.arange(6) % 3
cross_entropy = optax.softmax_cross_entropy_with_integer_labels


def model(p, x):
    return jnp.tanh(x @ p["w"]) @ p["v"]


def loss(p, x, y):
    return cross_entropy(model(p, x), y)


def sample(p, x, key):
    return jax.random.categorical(key, model(p, x))


def with_batch_norm(p, xs, ys):
    return cross_entropy(jnp.tanh(jax.nn.standardize(xs @ p["w"], 0)) @ p["v"], ys)


def squared_gradients(losses):
    point, unravel = ravel_pytree(PARAMS)
    return np.asarray(jax.jacobian(lambda t: losses(unravel(t), *BATCH))(point)) ** 2


@pytest.mark.parametrize("batched", [False, True])
def test_the_empirical_fisher_is_the_mean_squared_gradient(batched, strict):
    weights = np.arange(6, dtype="f4")
    found = jd.empirical_fisher_diagonal(loss, PARAMS, BATCH, weights=weights, batched=batched)
    assert_close(found.value, weights @ squared_gradients(loss) / 6)
    assert found.num_probes == 1 and found.proven and flat(found.stderr).max() < 1e-5


@slow
def test_examples_that_interact_need_a_key():
    with pytest.raises(ValueError, match="Pass a `key`"):
        jd.empirical_fisher_diagonal(with_batch_norm, PARAMS, BATCH, batched=True)
    found = jd.empirical_fisher_diagonal(
        with_batch_norm, PARAMS, BATCH, KEY, batched=True, num_probes=1000
    )
    assert not found.proven
    assert_within_errors(found, squared_gradients(with_batch_norm).mean(0))


@slow
def test_a_transformed_parameter_is_exact_with_a_warning():
    def normalized(p, xs, ys):
        return loss(p | {"w": p["w"] / jnp.linalg.norm(p["w"])}, xs, ys)

    with pytest.warns(UserWarning, match="one backward pass for each example"):
        found = jd.empirical_fisher_diagonal(normalized, PARAMS, BATCH, batched=True)
    assert_close(found.value, squared_gradients(normalized).mean(0))


@sweep("batched", [False, True])
def test_the_fisher_of_a_classifier_is_its_gauss_newton_matrix(batched):
    found = jd.fisher_diagonal(loss, sample, PARAMS, BATCH, KEY, num_probes=3000, batched=batched)
    assert_within_errors(found, dense(model, cross_entropy, PARAMS, BATCH))


def test_a_gaussian_likelihood_that_is_not_convex():
    def likelihood(p, x, y, scale):
        return ((y - scale * p[0]) ** 2 * jnp.exp(-p[1]) + p[1]) / 2, "extra"

    def draw(p, x, key, scale):
        return scale * p[0] + jnp.exp(p[1] / 2) * jax.random.normal(key)

    def run(batch_size):
        return jd.fisher_diagonal(
            likelihood, draw, jnp.zeros(2), (jnp.zeros(500), None), KEY,
            num_probes=64, args=(1.0,), has_aux=True, batch_size=batch_size,
        )  # fmt: skip

    assert_within_errors(run(None), np.array([1, 0.5]))
    assert_close(run(64).value, run(None).value)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda p, x, y: model(p, x), {}, "Sum it over tokens"),
        (lambda p, xs, ys: loss(p, xs, ys).mean(), {"batched": True}, "not their mean"),
        (loss, {"weights": np.ones((6, 2))}, "one number for each example"),
    ],
)
def test_mistakes(function, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.empirical_fisher_diagonal(function, PARAMS, BATCH, **options)
