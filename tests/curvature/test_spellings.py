"""Programs whose spelling must not change the answer. Each has its value worked out by hand."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import pallas

import jaxdiag as jd
from tests.curvature.networks import P, X, head, normal
from tests.curvature.references import dense, dense_batched, exact
from tests.helpers import (
    KEY,
    assert_close,
    assert_within_errors,
    dense_hessian,
    flat,
    slow,
    sweep,
    temporary_bytes,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CP, LC = jd.CurvaturePropagation(), jd.LocalCurvature()
ONES = jnp.ones(4), None


def squared(output, _):
    return jnp.sum(output**2) / 2


@sweep(
    "halves",
    [
        lambda rows: (rows[0], rows[1]),
        jnp.unstack,
        lambda rows: jnp.split(2 * rows[::-1] / 2, 2),
    ],
)
def test_slices_of_a_lookup_may_hold_the_same_entry(halves):
    def losses(table, xs, _):
        first, second = halves(table[jnp.array([0, 0])])
        return xs * first + xs * second

    found = jd.empirical_fisher_diagonal(losses, jnp.ones(2), ONES, batched=True)
    assert_close(found.value, [4, 0])


@slow
def test_a_relative_position_bias_with_attention_in_two_chunks():
    tokens = normal(3, 4, 2)

    def model(table, xs):
        bias = table[jnp.arange(4)[:, None] - jnp.arange(4) + 3]
        chunks = [jax.nn.softmax(xs[:, s] @ xs.mT + bias[s]) @ xs for s in np.s_[:2, 2:]]
        return sum(chunks).sum(1)

    table, batch = normal(7), (tokens, None)
    found = exact(model, "squared_error", table, batch, batched=True)
    assert_close(found.value, dense_batched(model, squared, table, batch))


@sweep(
    "penalty",
    [lambda w: 0.5 * w.ravel() @ w.ravel(), lambda w: jnp.vdot(w, w) / 2,
     lambda w: jnp.einsum("ij,ji->", w, w.T) / 2, lambda w: jnp.sum(w * w) / 2],
)  # fmt: skip
def test_a_ridge_penalty_adds_no_noise(penalty):
    def loss(w):
        return jnp.sum(jnp.exp(X @ w.T)) + penalty(w)

    found = jd.hessian_diagonal(loss, P["u"][:2], KEY, num_probes=1, method=CP)
    assert_close(found.value, np.diag(dense_hessian(loss, P["u"][:2])))


def test_a_window_that_slides_meets_each_weight_twice():
    def loss(w):
        def step(carry, k):
            total, previous = carry
            d = lax.dynamic_slice_in_dim(w, k, 2)
            return (total + previous * d[0], d[1]), None

        return lax.scan(step, (0.0, 0.0), jnp.arange(4))[0][0]

    found = jd.hessian_diagonal(loss, jnp.ones(5), KEY, num_probes=20_000, method=CP)
    assert_within_errors(found, np.array([0, 2, 2, 2, 0]))


@pytest.mark.parametrize(
    "loss",
    [
        lambda w, x, _: 1e-4 * jnp.dot(x, w, precision="F16_F16_F16").sum(),
        lambda w, x, _: 1e-4 * lax.mul(x, w, out_dtype=jnp.float16).astype(float).sum(),
        lambda w, x, _: 1e-4 * (x @ lax.mul(w, w / w, out_dtype=jnp.float16).astype(float)),
        lambda w, x, _: 1e-4 * (x @ lax.mul(w, jnp.ones(3), out_dtype=jnp.float16).astype(float)),
    ],
)
def test_our_sums_do_not_take_the_layers_precision(loss):
    found = jd.empirical_fisher_diagonal(loss, jnp.ones(3), (jnp.ones((4, 3)), None))
    np.testing.assert_allclose(found.value, 1e-8, rtol=2e-3)


@slow
def test_a_small_curvature_passes_through_a_half_precision_activation():
    def loss(w, dtype):
        h = jnp.tanh((X @ w).astype(dtype)).astype(float)
        return jnp.sum(jnp.cos(h @ (1e-4 * P["v"])) @ P["u"] @ P["v"], 1) @ jnp.sin(X[:, 0])

    def curvature(dtype):
        def with_a_head(w):
            return jnp.exp(loss(w, dtype) * jnp.ones((1, 1)) @ jnp.ones(1) / 10).sum()

        return jd.hessian_diagonal(with_a_head, P["u"], KEY, num_probes=1, method=LC).value

    assert_close(curvature(jnp.float16), curvature(jnp.float32), 0.5)


def _tanh_kernel(x, out):
    out[...] = jnp.tanh(x[...])


def kernel(x, interpret=True):
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return pallas.pallas_call(_tanh_kernel, like, interpret=interpret)(x)


def with_slope(function):
    tanh = jax.custom_jvp(lambda x: function(x))
    tanh.defjvp(lambda x, t: ((y := tanh(x[0])), t[0] * (1 - y**2)))
    return tanh


def mlp(tanh):
    return lambda p, x: tanh(tanh(x @ p["u"]) @ p["v"]) @ p["stack"][0]


@sweep("method", [LC, CP])
def test_a_pallas_kernel_with_a_rule_is_like_any_activation(method):
    def estimate(tanh):
        def loss(p):
            return head(mlp(tanh)(p, X))

        return jd.hessian_diagonal(loss, P, KEY, num_probes=4, method=method)

    found, expected = estimate(with_slope(kernel)), estimate(jnp.tanh)
    assert_close([found.value, found.stderr], [expected.value, expected.stderr], 1e-4)


@slow
def test_a_pallas_kernel_needs_no_copy_of_the_weights():
    params = {"u": normal(64, 64), "v": normal(64, 64), "stack": normal(1, 64, 2)}

    def memory(tanh):
        def run(p, xs):
            return jd.gauss_newton_diagonal(mlp(tanh), "squared_error", p, (xs, None), KEY).value

        return temporary_bytes(run, params, normal(128, 64))

    assert memory(with_slope(kernel)) < 3 * memory(jnp.tanh)


@sweep("method", [jd.Exact(), CP])
def test_a_branch_for_another_platform_is_not_compiled(method):
    def loss(x):
        on_tpu = with_slope(functools.partial(kernel, interpret=False))
        return lax.platform_dependent(x, tpu=on_tpu, default=jnp.tanh).sum()

    found = jd.hessian_diagonal(loss, P["b"], KEY, num_probes=3, method=method)
    assert_close(found.value, np.diag(dense_hessian(lambda x: jnp.tanh(x).sum(), P["b"])))


def with_backward_pass(rule):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, g: (rule(g),))
    return same


RULES = {"clip": lambda g: jnp.clip(g, -1, 1), "shift": lambda g: g + 1}


@sweep(
    ("rule,options"),
    [
        (rule, options)
        for options in ({"batch_size": 3}, {"batch_size": 1}, {"batched": True})
        for rule in RULES
    ],
)
def test_weights_apply_after_a_backward_pass_that_is_not_linear(rule, options):
    same = with_backward_pass(RULES[rule])
    xs, weights = normal(7, 3), np.array([4, 0, 1, 0.25, 9, 1, 2], "f4")
    params = {"u": P["u"], "b": P["b"], "v": P["v"][0]}

    def loss(p, x):
        # A weight that is normalized gets a copy for each example, if they come one at a time.
        v = p["v"] if options.get("batched") else p["v"] / jnp.linalg.norm(p["v"])
        return 3 * same(jnp.tanh(x @ p["u"] + p["b"]) @ v)

    squares = np.stack([flat(jax.grad(loss)(params, x)) ** 2 for x in xs])
    found = jd.empirical_fisher_diagonal(loss, params, xs, weights=weights, **options)
    assert_close(found.value, weights @ squares / 7)


@slow
def test_the_same_for_drawn_labels_and_for_one_pass_for_each_example():
    shifted = with_backward_pass(RULES["shift"])
    found = jd.fisher_diagonal(
        lambda w, x, y: shifted(w * x) + y, lambda *_: 0.0, 1.0, ONES, KEY, num_probes=4
    )
    assert_close(found.value, 4)

    def losses(w, xs):
        return 2 * with_backward_pass(RULES["clip"])(xs * jnp.exp(w))

    with pytest.warns(UserWarning, match="one backward pass for each example"):
        found = jd.empirical_fisher_diagonal(
            losses, 0.0, jnp.array([1.0, 2.0]), weights=jnp.array([4, 1]), batched=True
        )
    assert_close(found.value, 4)


@sweep("rule", RULES)
def test_a_backward_pass_that_is_not_linear_has_no_gauss_newton_matrix(rule):
    def run(rule):
        same = with_backward_pass(rule)
        return jax.eval_shape(lambda: exact(lambda w, x: same(w * x), "squared_error", 1.0, ONES))

    run(lambda g: 2 * g)
    with pytest.warns(UserWarning, match="not linear in its cotangent"):
        run(RULES[rule])


ROWS, EXPERTS = normal(6, 3), normal(3, 3, 2)


def experts(w, rows):
    return jnp.tanh(lax.ragged_dot(rows, w, jnp.array([2, 0, 3])))


def experts_by_slices(w, rows):
    return jnp.tanh(jnp.concatenate([rows[:2] @ w[0], rows[2:5] @ w[2], 0 * rows[5:] @ w[0]]))


def test_ragged_dot_is_a_layer():
    truth = dense_batched(experts_by_slices, squared, EXPERTS, (ROWS, None))
    found = exact(experts, "squared_error", EXPERTS, (ROWS, None), batched=True)
    assert_close(found.value, truth)
    assert found.num_probes == 2  # The rows share each pass.


@slow
def test_ragged_dot_in_the_other_calls():
    batch = jnp.stack([ROWS, ROWS[::-1]]), None
    found = exact(experts, "squared_error", EXPERTS, batch)
    assert_close(found.value, dense(experts_by_slices, squared, EXPERTS, batch))
    found = jd.empirical_fisher_diagonal(lambda w, x: experts(w, x).sum(), EXPERTS, batch[0])
    slopes = [jax.grad(lambda w, x=x: experts_by_slices(w, x).sum())(EXPERTS) for x in batch[0]]
    assert_close(found.value, np.mean(np.square(slopes), 0))
    truth = np.diag(dense_hessian(lambda w: jnp.sum(experts_by_slices(w, ROWS) ** 3), EXPERTS))
    for method in (CP, LC, jd.Rademacher()):
        found = jd.hessian_diagonal(
            lambda w: jnp.sum(experts(w, ROWS) ** 3), EXPERTS, KEY, num_probes=4000, method=method
        )
        assert_within_errors(found, truth)


@slow
def test_a_loss_may_read_a_ref():
    scale = jax.new_ref(jnp.arange(3.0))
    for method in (CP, LC, jd.Exact()):
        found = jd.hessian_diagonal(
            lambda w: jnp.sum(scale[...] * w**2), P["b"], KEY, num_probes=3, method=method
        )
        assert_close(found.value, [0, 2, 4])
    found = exact(lambda w, x: scale[...] * w * x, "squared_error", P["b"], ONES)
    assert_close(found.value, [0, 1, 4])


@sweep("wrap", [lambda f: f, jax.jit])
def test_closed_over_data_is_not_pooled_by_the_compiler(wrap):
    images = np.random.default_rng(0).normal(size=(64, 17, 17)).astype("f4")

    @wrap
    def loss(w):
        pooled = lax.reduce_window(images, -jnp.inf, lax.max, (1, 2, 2), (1, 1, 1), "VALID")
        return jnp.sum(jnp.sin(pooled @ w))

    run = jax.jit(lambda w: jd.hessian_diagonal(loss, w, KEY, num_probes=2).value)
    assert "reduce-window(" in run.lower(jnp.ones(16)).compile().as_text()
