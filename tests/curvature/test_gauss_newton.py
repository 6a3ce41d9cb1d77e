import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import jaxdiag as jd
from tests.curvature.networks import TOKENS, attend, scanned
from tests.curvature.references import dense, exact
from tests.helpers import (
    KEY,
    RNG,
    assert_close,
    assert_mean,
    assert_within_errors,
    flat,
    flat_rows,
    keys,
    slow,
    sweep,
    temporary_bytes,
    thinned,
)

SOFTMAX = "softmax_cross_entropy"
cross_entropy = optax.softmax_cross_entropy_with_integer_labels


def normal(*shape):
    return jnp.asarray(RNG.normal(size=shape), jnp.float32)


def mlp(p, x):
    return jnp.tanh(x @ p["w"] + p["b"]) @ p["v"]


PARAMS = {"w": normal(3, 4), "b": normal(4), "v": normal(4, 3)}
BATCH = normal(5, 3), jnp.arange(5) % 3


@sweep("size", [1, 2, 4])
def test_three_logits(size):
    logits, batch = jnp.log(jnp.array([2.0, 1, 1])), (jnp.zeros(size), jnp.arange(size) % 3)
    for loss in (SOFTMAX, cross_entropy):
        assert_close(exact(lambda p, x: p, loss, logits, batch).value, [0.25, 0.1875, 0.1875])
    found = jd.gauss_newton_diagonal(lambda p, x: p, SOFTMAX, logits, batch, KEY, num_probes=4000)
    assert_within_errors(found, np.array([0.25, 0.1875, 0.1875]))


def convolutional(p, x):
    h = jax.lax.conv(x.reshape(1, 1, 3, 1), p["w"].reshape(6, 1, 2, 1), (1, 1), "VALID")
    return jnp.sin(h).reshape(3, 4) @ p["b"]


def from_one_vector(t, x):
    return mlp(ravel_pytree(PARAMS)[1](t), x)


MODELS = {
    "dense": (mlp, PARAMS),
    "one row": (lambda p, x: mlp(p, x[None])[0], PARAMS),
    "tied": (lambda p, x: jnp.tanh(x @ p["w"]) @ p["w"].T, PARAMS),
    "convolutional": (convolutional, PARAMS),
    "one vector": (from_one_vector, ravel_pytree(PARAMS)[0]),
    "scan": (lambda p, x: jax.lax.scan(lambda h, _: (mlp(p, h), 0), x, length=2)[0], PARAMS),
    "one row of a table": (lambda p, x: jnp.sin(p[(x > 0).sum()]), normal(5, 3)),
    "clipped": (lambda p, x: p.at[(x > 0) * jnp.arange(3, 6)].get(mode="clip")[:, 1], normal(4, 3)),
    "uint8 tokens": (
        lambda p, x: jnp.take(p, (250 * (x > 0)).astype(jnp.uint8), 0, mode="clip").sum(0),
        normal(300, 3),
    ),
    "tied table": (lambda p, x: jnp.tanh(p[(x > 0) * jnp.arange(3)].sum(0)) @ p.T, normal(3, 4)),
    "stacked": (
        lambda p, x: scanned(jax.checkpoint(lambda h, w: jnp.tanh(h @ w)), x, p),
        normal(2, 3, 3),
    ),
    "stacked attention": (lambda p, x: scanned(attend, x * TOKENS[0], p)[0], normal(2, 3, 3)),
    "long recurrence": (lambda p, x: scanned(lambda h, _: mlp(p, h) / 4, x, length=20), PARAMS),
    "cond": (lambda p, x: jax.lax.cond(x[0] > 0, mlp, lambda p, x: x * p["b"][1:], p, x), PARAMS),
    "normalized weights": (
        lambda p, x: mlp(p | {"w": p["w"] / jnp.linalg.norm(p["w"])}, x),
        PARAMS,
    ),
    "sorted": (lambda p, x: jnp.sort(x @ p["w"]) @ p["v"], PARAMS),
    "solved": (lambda p, x: jnp.linalg.solve(3 * jnp.eye(3) + p["v"][1:], mlp(p, x)), PARAMS),
    "table": (lambda p, x: jnp.sin(p[(x > 0) * jnp.arange(3)].sum(0)), normal(40, 3)),
}


@thinned
@sweep("name", MODELS, quick=["dense", "tied table", "stacked attention", "normalized weights"])
def test_models_against_the_dense_matrix(name):
    model, params = MODELS[name]
    truth = dense(model, cross_entropy, params, BATCH)
    assert_close(exact(model, SOFTMAX, params, BATCH).value, truth)
    runs = jax.vmap(
        lambda key: jd.gauss_newton_diagonal(model, SOFTMAX, params, BATCH, key, num_probes=3)
    )(keys(1500))
    values = flat_rows(runs.value)
    assert values.min() >= 0
    assert_mean(values, truth)
    assert_mean(flat_rows(runs.stderr) ** 2 - (values - truth) ** 2 + truth**2, truth**2)


LOSSES = {
    "softmax": cross_entropy,
    "sigmoid": lambda o, y: optax.sigmoid_binary_cross_entropy(o, y / 2).sum(),
    "huber": lambda o, y: optax.huber_loss(o, y * jnp.ones(3)).sum(),
    "norm": lambda o, y: jnp.sqrt(1 + jnp.sum((o - y) ** 2)),
    "reversed": lambda o, y: jnp.sum((o + 2 * o[::-1]) ** 2),
    "linear": lambda o, y: o[y],
}


@sweep("name", LOSSES, quick=["softmax", "sigmoid"])
def test_convex_losses_against_the_dense_matrix(name):
    loss = LOSSES[name]
    assert_close(exact(mlp, loss, PARAMS, BATCH).value, dense(mlp, loss, PARAMS, BATCH), 1e-4)


@slow
def test_the_gradient_through_a_coupled_loss():
    def total(t, loss):
        return exact(lambda p, x: t * mlp(p, x), loss, PARAMS, BATCH).value["w"].sum()

    assert_close(jax.grad(total)(0.5, cross_entropy), jax.grad(total)(0.5, SOFTMAX), 1e-3)


def test_squared_error_over_a_pytree_of_outputs():
    def model(p, x):
        return {"a": mlp(p, x), "b": p["b"].sum() * x[0]}

    def loss(o, _):
        return jnp.sum(ravel_pytree(o)[0] ** 2) / 2

    for given in ("squared_error", loss):
        assert_close(exact(model, given, PARAMS, BATCH).value, dense(model, loss, PARAMS, BATCH))


def test_masked_tokens_add_nothing_and_soft_labels_count_by_their_mass():
    xs, mask = normal(4, 2, 3), np.array([[1, 1], [1, 0], [0, 0], [3, 1]])
    truth = dense(mlp, lambda o, w: cross_entropy(o, jnp.zeros(2, int)) @ w, PARAMS, (xs, mask))
    assert_close(exact(mlp, SOFTMAX, PARAMS, (xs, 0 * mask), weights=mask).value, truth)
    soft = mask[..., None] * np.float32([0.5, 0.25, 0.25])
    assert_close(exact(mlp, SOFTMAX, PARAMS, (xs, soft)).value, truth)


@sweep("loss", [lambda o, y: jnp.cos(o).sum(), lambda o, y: o[0] * o[1]])
def test_a_loss_that_is_not_convex_gives_nan_at_any_scale(loss):
    for scale in (1e-12, 1):
        found = jd.gauss_newton_diagonal(
            mlp, lambda o, y, s=scale: s * loss(o, y), PARAMS, BATCH, KEY
        )
        assert np.isnan(found.value["w"]).all()


@slow
def test_a_saturated_convex_loss_is_not_mistaken_for_a_concave_one():
    batch = 12 * normal(500, 6), jnp.zeros(500, int)
    found = exact(jnp.add, cross_entropy, jnp.zeros(6), batch)
    assert_close(found.value, exact(jnp.add, SOFTMAX, jnp.zeros(6), batch).value, 1e-3)


@slow
def test_the_shared_rules(strict):
    def run(scale=1.0, **options):
        return jd.gauss_newton_diagonal(
            lambda p, x: scale * mlp(p, x), "squared_error", PARAMS, BATCH, KEY, **options
        )

    expected = run(num_probes=3)
    for size in (1, 2):
        assert_close(run(num_probes=3, batch_size=size).value, expected.value)
    assert_close(flat(run(1e-6, num_probes=3).stderr) * 1e12, expected.stderr, 1e-4)
    assert np.isinf(flat(run().stderr)).all()
    slope = jax.grad(lambda s: run(s, num_probes=3).value["w"].sum())(1.0)
    assert_close(slope, 2 * expected.value["w"].sum())


@sweep("batch_size", [None, 3])
def test_the_errors_of_a_large_layer_come_from_its_rows(batch_size):
    w, xs = normal(512, 32) / 30, normal(8, 512)

    def run(key):
        found = jd.gauss_newton_diagonal(
            lambda w, x: x @ w, SOFTMAX, w, (xs, None), key, num_probes=4, batch_size=batch_size
        )
        return found.value[:2], found.stderr[:2]

    values, errors = jax.lax.map(run, keys(1500))
    p = jax.nn.softmax(xs @ w)
    truth = np.asarray((xs[:, :2] ** 2).T @ (p * (1 - p)) / 8)
    assert_mean(values, truth)
    assert_mean(errors**2 - (values - truth) ** 2 + truth**2, truth**2)


@sweep(
    "options",
    [
        {"window_strides": (2, 1), "padding": "SAME", "feature_group_count": 2},
        {"window_strides": (1, 1), "padding": [(1, -1), (2, 0)], "lhs_dilation": (2, 1)},
        {"window_strides": (1, 2), "padding": "VALID", "rhs_dilation": (2, 1)},
    ],
)
def test_convolutions_of_every_kind(options):
    kernel, images = normal(2, 4 // options.get("feature_group_count", 1), 6, 3), normal(5, 4, 4, 5)
    layout = "CHNW", "HIOW", "WNCH"

    def model(kernel, image):
        result = jax.lax.conv_general_dilated(
            image[:, :, None], kernel, dimension_numbers=layout, **options
        )
        return jnp.sin(result).sum((0, 1, 3))

    truth = dense(model, cross_entropy, kernel, (images, BATCH[1]))
    assert_close(exact(model, SOFTMAX, kernel, (images, BATCH[1])).value, truth, 1e-4)


@sweep("last_layer", [lambda h, w: h @ w.T, lambda h, w: jnp.einsum("td,vd->tv", h, w)])
def test_a_tied_table_with_many_tokens(last_layer):
    table, tokens = normal(7, 3), jnp.array([[1, 5, 1, 0], [6, 6, 6, 5], [2, 3, 4, 1]])

    def model(table, tokens):
        return last_layer(jnp.tanh(table[tokens].cumsum(0)), table)

    batch = tokens, tokens
    truth = dense(model, lambda o, y: cross_entropy(o, y).sum(), table, batch)
    assert_close(exact(model, SOFTMAX, table, batch).value, truth)
    assert_within_errors(
        jd.gauss_newton_diagonal(model, SOFTMAX, table, batch, KEY, num_probes=4000), truth
    )


def square_by_loop(k, x):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * k), (0, x))[1]


def test_a_while_loop_is_refused_with_a_way_that_works():
    arguments = square_by_loop, "squared_error", 0.5, (jnp.ones(2), None)
    with pytest.raises(ValueError, match=r"`while`.*gauss_newton_matvec"):
        jd.gauss_newton_diagonal(*arguments, KEY)
    assert_close(jd.diagonal(jd.gauss_newton_matvec(*arguments), 0.5, KEY, num_probes=1).value, 1)


@slow
def test_a_model_that_writes_to_a_ref():
    def model(p, x):
        ref = jax.new_ref(0 * x)
        ref[...] = mlp(p, x)
        return ref[...]

    assert_close(
        exact(model, SOFTMAX, PARAMS, BATCH).value, dense(mlp, cross_entropy, PARAMS, BATCH)
    )


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, g: (g,))


@sweep(
    "loss, model",
    [(SOFTMAX, mlp), (cross_entropy, mlp), (SOFTMAX, lambda p, x: reverse_only(mlp(p, x)))],
)
def test_the_matvec_is_the_dense_matrix(loss, model):
    point, unravel = ravel_pytree(PARAMS)
    weights, v = np.float32([1, 0, 2, 1, 0.5]), normal(len(point))
    J = jax.jacobian(lambda t: mlp(unravel(t), BATCH[0]))(point)
    H = jax.vmap(jax.hessian(cross_entropy))(mlp(PARAMS, BATCH[0]), BATCH[1])
    expected = np.einsum("e,eci,ecd,edj,j->i", weights, J, H, J, v) / 5
    matvec = jd.gauss_newton_matvec(model, loss, PARAMS, BATCH, weights=weights)
    assert_close(jax.jit(matvec)(unravel(v)), expected)


def test_the_matvec_of_a_batched_model_with_arguments_and_extras():
    def model(p, xs, scale):
        h = jax.nn.standardize(scale * xs @ p["w"], 0)
        return jnp.tanh(h) @ p["v"], {"statistics": h.mean(0)}

    point, unravel = ravel_pytree(PARAMS)
    J = jax.jacobian(lambda t: model(unravel(t), BATCH[0], 2.0)[0].ravel())(point)
    options = {"args": (2.0,), "has_aux": True, "batched": True}
    matvec = jd.gauss_newton_matvec(model, "squared_error", PARAMS, BATCH, **options)
    assert_close(jax.jit(matvec)(PARAMS), J.T @ J @ point / 5, 1e-4)
    with pytest.raises(ValueError, match="examples along axis 0"):
        jd.gauss_newton_matvec(lambda p, xs: p["b"], "squared_error", PARAMS, BATCH, batched=True)


def test_half_precision_and_fixed_leaves(strict):
    params = {"w": jnp.ones(2, jnp.bfloat16), "step": 3}
    batch = jnp.full((600, 2), 3, jnp.bfloat16), jnp.zeros(600)
    found = jd.gauss_newton_diagonal(lambda p, x: p["w"] @ x, "squared_error", params, batch, KEY)
    assert found.value["step"] is None
    assert found.value["w"].dtype == jnp.float32
    assert_close(found.value, [9, 9])


@pytest.mark.parametrize("tokens", [(), (2,)])
def test_memory_is_never_examples_times_parameters(tokens):
    def run(w, xs):
        return jd.gauss_newton_diagonal(lambda w, x: x @ w, SOFTMAX, w, (xs, None), KEY).value

    w = jnp.zeros((256, 4096))
    assert temporary_bytes(run, w, jnp.zeros((512, *tokens, 256))) < 6 * w.nbytes


@pytest.mark.parametrize("tokens", [(), (4,)])
def test_a_table_is_not_written_out_for_each_example(tokens):
    def run(table, rows):
        return jd.gauss_newton_diagonal(
            lambda table, rows: table[rows], SOFTMAX, table, (rows, None), KEY, batch_size=64
        ).value

    table = jnp.zeros((10_000, 8))
    assert temporary_bytes(run, table, jnp.zeros((64, *tokens), int)) < 4 * table.nbytes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": "hinge"}, "`loss` must be one of"),
        ({"loss": lambda o, y: o**2}, "sum it over"),
        ({"model": lambda p, x: x[:, :3] @ p["w"]}, "one example"),
        ({"model": lambda p, x: p["b"].sum()}, "classes last"),
        ({"batch": BATCH[0]}, "must be a pair"),
        ({"batch": (BATCH[0], BATCH[1][:2])}, "same number of examples"),
        ({"batch": (BATCH[0][:0], BATCH[1][:0])}, "at least one"),
        ({"weights": jnp.ones((5, 2))}, "leading axes"),
        ({"weights": jnp.ones((5, 3))}, "not for each class"),
        ({"weights": jnp.ones((5, 3)), "loss": cross_entropy}, "named loss"),
        ({"method": jd.Gaussian()}, "`method` must be"),
        ({"num_probes": 0}, "num_probes"),
    ],
)
def test_mistakes(changes, message):
    arguments = {"model": mlp, "loss": SOFTMAX, "params": PARAMS, "batch": BATCH, "key": KEY}
    with pytest.raises((TypeError, ValueError), match=message):
        jd.gauss_newton_diagonal(**arguments | changes)
