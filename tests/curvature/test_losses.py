"""Labels, padding, and users' own losses in the Gauss-Newton diagonal."""

import collections
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdiag as jd
from tests.curvature.references import dense, exact
from tests.helpers import (
    KEY,
    RNG,
    assert_close,
    assert_within_errors,
    slow,
    sweep,
    temporary_bytes,
    thinned,
)

SOFTMAX, SIGMOID = "softmax_cross_entropy", "sigmoid_binary_cross_entropy"
cross_entropy = optax.softmax_cross_entropy_with_integer_labels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def normal(*shape):
    return jnp.asarray(RNG.normal(size=shape), jnp.float32)


def itself(params, x):
    return params


def one_example(y):
    return jnp.zeros(1), jnp.asarray(y)[None]


def test_a_negative_label_is_padding():
    def model(params, x):
        return jnp.broadcast_to(params, (4, 2))

    batch = one_example([1, 0, -100, -100])
    assert_close(exact(model, SOFTMAX, jnp.zeros(2), batch).value, [0.5, 0.5])
    matvec = jd.gauss_newton_matvec(model, SOFTMAX, jnp.zeros(2), batch)
    assert_close(matvec(jnp.array([1.0, 0])), [0.5, -0.5])
    found = exact(itself, SIGMOID, jnp.zeros(3), one_example([1, -1, 0]))
    assert_close(found.value, [0.25, 0, 0.25])


@pytest.mark.parametrize("target", [[5, 2, 3], [[0, 1, 0], [0, 0, 0]]])
def test_integer_targets_count_as_the_same_floats(target):
    logits = normal(*np.shape(target))

    def loss(output, y):
        return optax.softmax_cross_entropy(output, y.astype(float)).sum()

    batch = one_example(target)
    assert_close(exact(itself, SOFTMAX, logits, batch).value, dense(itself, loss, logits, batch))


@pytest.mark.parametrize(
    ("loss", "output", "labels", "message"),
    [
        (SOFTMAX, jnp.zeros((3, 4, 5)), jnp.zeros((4, 5), int), "labels do not fit"),
        (SOFTMAX, jnp.zeros((4, 3)), jnp.array([0, 1, 2, 3]), "one is 3"),
        (SOFTMAX, jnp.zeros(1), 1, SIGMOID),
        (SIGMOID, jnp.zeros(3), 1, SOFTMAX),
        (SIGMOID, jnp.zeros(2), [-1, 1], "marks padding"),
        ("squared_error", (jnp.zeros(2), jnp.zeros(5)), jnp.zeros(2), "has_aux"),
    ],
)
def test_targets_that_do_not_fit_get_a_warning(loss, output, labels, message):
    batch = np.zeros(1), np.asarray(labels)[None]
    with pytest.warns(UserWarning, match=message):
        jax.eval_shape(lambda: exact(itself, loss, output, batch))


def test_the_sigmoid_loss():
    assert_close(exact(itself, SIGMOID, jnp.zeros(1), one_example(1)).value, [0.25])
    params, batch = normal(3, 2), (normal(5, 3), jnp.asarray(RNG.uniform(size=(5, 2)), "float32"))

    def model(p, x):
        return jnp.tanh(x @ p) * 3

    truth = dense(model, lambda o, y: optax.sigmoid_binary_cross_entropy(o, y).sum(), params, batch)
    assert_close(exact(model, SIGMOID, params, batch).value, truth)


def test_extras_are_left_out_with_has_aux():
    def model(p, x, scale):
        return scale * p * x, {"hidden": 100 * p}

    batch = jnp.array([1.0, 3.0]), jnp.zeros(2)
    assert_close(exact(model, "squared_error", 1.0, batch, args=(2,), has_aux=True).value, 20)


def test_a_mask_among_the_outputs_reaches_the_loss():
    def model(p, x):
        return p, x > 0

    def loss(output, y):
        return -jax.nn.log_softmax(output[0], where=output[1])[y]

    batch = jnp.array([[1.0, 1.0, -1.0]]), jnp.array([0])
    assert_close(exact(model, loss, jnp.zeros(3), batch).value, [0.25, 0.25, 0])


@thinned
@sweep("shape", [(128, 100), (32_000,), (70, 70, 2), (16, 32_000)])
def test_an_own_cross_entropy_at_the_size_of_a_language_model(shape):
    logits, batch = 2 * normal(*shape), one_example(RNG.integers(shape[-1], size=shape[:-1]))

    def run(loss):
        def sums(diagonal):
            return diagonal.sum(), diagonal[..., ::2].sum(), diagonal.ravel()[largest]

        return jd.gauss_newton_diagonal(
            itself, loss, logits, batch, KEY, num_probes=64, reduce=sums
        )

    p = np.asarray(jax.nn.softmax(logits), float)
    truth = p * (1 - p)
    largest = np.argsort(-truth, None)[:8]
    expected = np.r_[truth.sum(), truth[..., ::2].sum(), truth.ravel()[largest]]
    assert_within_errors(run(lambda o, y: cross_entropy(o, y).sum()), expected, rounding=1e-4)


OWN_LOSSES = {
    "shifted and masked": lambda o, y: jnp.sum(cross_entropy(o[:-1], y[1:]) * (y[1:] > 3)),
    "smoothed, with a z-loss": lambda o, y: (
        optax.softmax_cross_entropy(o, optax.smooth_labels(jax.nn.one_hot(y, 24), 0.1)).sum()
        + 0.01 * jnp.sum(jax.nn.logsumexp(o, -1) ** 2)
    ),
    "classes first": lambda o, y: jax.nn.logsumexp(o, 0).sum(),
    "with a temperature": lambda o, y: cross_entropy(o / 0.3, y).mean(),
    "centred squares": lambda o, y: jnp.sum((o - o.mean(-1, keepdims=True)) ** 2),
    "a norm of each row": lambda o, y: jnp.sqrt(1 + jnp.sum(o**2, -1)).sum(),
}


@thinned
@sweep("name", OWN_LOSSES)
def test_own_losses_with_many_classes_against_the_dense_matrix(name):
    def model(p, x):
        return jnp.tanh(x @ p["w"]) @ p["v"]

    params = {"w": normal(2, 3), "v": normal(3, 24)}
    batch = normal(2, 3, 2), jnp.asarray(RNG.integers(24, size=(2, 3)))
    truth = dense(model, OWN_LOSSES[name], params, batch)
    assert_close(exact(model, OWN_LOSSES[name], params, batch).value, truth, 1e-4)


@slow
def test_an_own_loss_takes_memory_linear_in_the_classes():
    def run(logits):
        return jd.gauss_newton_diagonal(itself, cross_entropy, logits, one_example(0), KEY).value

    assert temporary_bytes(run, jnp.zeros(50_000)) < 100 * 4 * 50_000


def test_a_tokenizers_mapping_is_a_dict():
    xs = collections.UserDict(ids=np.array([1.0, 3.0]), text=["a", "b"])
    found = exact(lambda p, x: p * x["ids"], "squared_error", 1.0, (xs, None))
    assert_close(found.value, 5)


@pytest.mark.parametrize(
    ("batch", "message"),
    [(iter([]), "over_batches"), (collections.UserDict(x=1), "first item may be a dict")],
)
def test_a_batch_that_is_no_pair_is_refused(batch, message):
    with pytest.raises(TypeError, match=message):
        exact(itself, SOFTMAX, jnp.zeros(2), batch)


@pytest.mark.parametrize("loss", [lambda x: x**2, lambda x: 1j * jnp.sum(x**2)])
def test_a_vector_or_complex_loss_is_sent_to_the_laplacian(loss):
    with pytest.raises(TypeError, match="`laplacian`"):
        jd.hessian_diagonal(loss, jnp.ones(2), KEY, num_probes=2)


def test_no_labels_need_no_warning():
    with warnings.catch_warnings(record=True) as caught:
        found = exact(itself, SOFTMAX, jnp.zeros((3, 2)), (jnp.zeros(1), None))
    assert not caught
    assert_close(found.value, np.full(6, 0.25))
