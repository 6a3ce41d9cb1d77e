import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen as nn
from jax.experimental.ode import odeint
from jax.flatten_util import ravel_pytree

import jaxdiag as jd
from jaxdiag._curvature.propagation import factors
from tests.curvature.networks import (
    LABELS,
    TOKENS,
    P,
    X,
    attend,
    clipped_gradient,
    head,
    normal,
    scanned,
    straight_through,
)
from tests.helpers import (
    KEY,
    M,
    assert_close,
    assert_within_errors,
    dense_hessian,
    flat,
    slow,
    sweep,
    temporary_bytes,
    thinned,
)

pytestmark = pytest.mark.filterwarnings("error:.*falls back")

METHOD = jd.CurvaturePropagation()
WIDE = normal(3, 40)
LARGER = normal(16, 32), normal(32, 3), normal(32, 16)


def around(middle):
    return lambda p: head(middle(X @ p["u"] + p["b"]) @ p["v"])


def estimate(loss, params=P, probes=20_000, **options):
    return jd.hessian_diagonal(loss, params, KEY, num_probes=probes, method=METHOD, **options)


def check(loss, params=P):
    expected = np.diag(dense_hessian(loss, params))
    assert expected.any()
    # Where the probes all agree, what is left is the rounding of their mean in float32.
    assert_within_errors(estimate(loss, params), expected, rounding=3e-5)


def recurrence(p):
    return head(jax.lax.scan(lambda h, _: (jnp.tanh(h @ p["u"]), 0), X, length=3)[0] @ p["v"])


def attention(p):
    h = jnp.tanh(jnp.stack([X, X**2], 1) + p["b"])
    weights = jax.nn.softmax(jnp.einsum("btd,bsd->bts", h @ p["u"], h))
    return head((weights @ h @ p["v"]).mean(1))


def residual_layer(h, w):
    return h + jax.nn.gelu(jax.nn.standardize(h, epsilon=0.1) @ w)


def embedding(p):
    return head(jnp.tanh(p["u"][LABELS[::-1]] + p["b"]) @ p["u"].T)


LOSSES = {
    "gelu": around(jax.nn.gelu),
    "relu": around(jax.nn.relu),
    "residual": around(lambda h: h + jax.nn.silu(h)),
    "gated": around(lambda h: jax.nn.glu(jnp.concatenate([h, h[:, ::-1]], 1))),
    "examples mixed": around(lambda h: jnp.tanh(jnp.tanh(h) + jnp.roll(h, 1, 0)).T.reshape(4, 3)),
    "stop_gradient": around(lambda h: jnp.sin(h) * jax.lax.stop_gradient(h) + h * h),
    "custom_jvp": around(straight_through),
    "custom_vjp": around(lambda h: clipped_gradient(jnp.tanh(h))),
    "cond": around(lambda h: jax.lax.cond(h.sum() > 0, jnp.sin, jnp.cos, h)),
    "remat": around(jax.checkpoint(jnp.tanh)),
    "complex": around(lambda h: jnp.abs(jnp.fft.fft(h) + 1j)),
    "tied": lambda p: head(jnp.tanh(jnp.tanh(X @ p["u"]) @ p["u"]) @ p["u"].T),
    "tied, custom rule": lambda p: head(straight_through(X @ p["u"]) @ (2 * p["u"].T)),
    "many classes": lambda p: jax.nn.logsumexp(jnp.tanh(X @ p["u"]) @ WIDE, 1).mean(),
    "decay": lambda p: around(jnp.tanh)(p) + 0.1 * optax.tree.norm(p) + jnp.sum(p["b"] ** 4),
    "coupled head": lambda p: jnp.cos((X @ p["u"]).sum(0)).sum() ** 2,
    "regression": lambda p: optax.huber_loss(jnp.tanh(X @ p["u"]) @ p["b"], X[:, 0]).mean(),
    "scan": recurrence,
    "attention": attention,
    "embedding": embedding,
    "stacked layers": lambda p: head(scanned(jax.checkpoint(residual_layer), X, p["stack"])),
    "stacked and decayed": lambda p: LOSSES["stacked layers"](p) + optax.tree.norm(p),
    "stack scanned twice": lambda p: head(
        scanned(residual_layer, scanned(residual_layer, X, p["stack"]), p["stack"])
    ),
    "stack by index": lambda p: head(
        jax.lax.fori_loop(0, 2, lambda i, h: residual_layer(h, p["stack"][i]), X)
    ),
    "recurrence in a stack": lambda p: head(
        scanned(lambda h, w: scanned(lambda h, _: jnp.tanh(h @ w), h, length=2), X, p["stack"])
    ),
    "stack in a recurrence": lambda p: head(
        scanned(lambda h, _: scanned(residual_layer, h, p["stack"]) / 2, X, length=2)
    ),
    "long recurrence": lambda p: head(
        scanned(lambda h, _: jnp.tanh(h @ p["u"] * p["b"] + X), 0 * X, length=12)
    ),
    "scanned attention": lambda p: head(scanned(attend, TOKENS, p["stack"]).mean(1) @ p["v"]),
    "weights as the carry": lambda p: head(
        X @ scanned(lambda w, _: jnp.sin(w) + p["v"], p["u"], length=2)
    ),
    "mapped examples": lambda p: head(jax.lax.map(lambda x: jnp.tanh(x @ p["u"]), X)),
    "transposed sum": lambda p: jnp.sin((h := X[:3] @ p["u"]) + h.T).sum(),
    "product of weights": lambda p: head(X @ (p["u"] @ p["u"] + p["v"] * p["u"])),
    "overlapping slices": lambda p: head(jnp.tanh(X @ p["u"][:, :2]) @ p["u"][1:]),
    "joined weights": lambda p: head(
        scanned(lambda h, _: jax.nn.glu(h @ jnp.hstack([p["u"], p["v"]])), X, length=2)
    ),
    "complex layers": lambda p: head(
        jnp.real(jnp.fft.fft(jnp.tanh(X @ p["u"])) @ (p["v"] + 1j * p["u"])) / 2
    ),
    "batch norm": around(lambda h: jnp.tanh(jax.nn.standardize(h, 0))),
}


@thinned
@sweep("name", LOSSES, quick=["scanned attention"])
def test_against_the_dense_hessian(name):
    check(LOSSES[name])


class Normalized(nn.Module):
    batch_norm: bool

    @nn.compact
    def __call__(self, x):
        h = nn.Conv(3, (2,))(x[..., None])
        h = nn.BatchNorm(use_running_average=False)(h) if self.batch_norm else nn.LayerNorm()(h)
        h = nn.max_pool(nn.Dropout(0.3, deterministic=False)(nn.gelu(h)), (2,))
        return nn.Dense(3)(nn.tanh(nn.Conv(2, (1,))(h)).reshape(len(x), -1))


@thinned
@pytest.mark.parametrize("batch_norm", [False, True])
@slow
def test_flax_with_norms_and_dropout(batch_norm):
    model = Normalized(batch_norm)
    variables = jax.jit(model.init)(KEY, X)

    def loss(params):
        return head(model.apply(variables | {"params": params}, X, rngs=KEY, mutable=True)[0])

    check(loss, variables["params"])


@slow
def test_one_flat_vector():
    point, unravel = ravel_pytree(P)
    check(lambda point: LOSSES["gelu"](unravel(point)), point)


@slow
def test_equinox():
    params, rest = eqx.partition(eqx.nn.MLP(3, 3, 4, 2, jax.nn.softplus, key=KEY), eqx.is_array)
    check(lambda p: head(jax.vmap(eqx.combine(p, rest))(X)), params)


@pytest.mark.parametrize("one_vector", [False, True])
@slow
def test_a_network_has_far_less_variance(one_vector, strict):
    params, x = {"u": LARGER[0] / 3, "v": LARGER[1] / 4}, LARGER[2]
    labels = jax.nn.one_hot(jnp.arange(32) % 3, 3)
    point, unravel = ravel_pytree(params) if one_vector else (params, lambda p: p)

    def loss(point):
        p = unravel(point)
        return optax.softmax_cross_entropy(jax.nn.gelu(x @ p["u"]) @ p["v"], labels).mean()

    plain = jd.hessian_diagonal(loss, point, KEY, num_probes=100)
    ratio = np.sum(flat(plain.stderr) ** 2) / np.sum(flat(estimate(loss, point, 100).stderr) ** 2)
    assert ratio > 100


def total_variance(loss, params, probes=200):
    return np.sum(flat(estimate(loss, params, probes).stderr) ** 2)


@slow
def test_scan_and_remat_cost_no_accuracy():
    stack, x = normal(3, 16, 16) / 3, LARGER[2]

    def loss(layers):
        return lambda stack: jax.nn.logsumexp(layers(stack), 1).mean()

    unrolled = loss(lambda stack: functools.reduce(residual_layer, stack, x))
    nested = loss(lambda stack: scanned(jax.checkpoint(residual_layer), x, stack))
    ratio = total_variance(nested, stack, 4000) / total_variance(unrolled, stack, 4000)
    assert ratio == pytest.approx(1, abs=0.15)


@slow
def test_equinox_batch_norm_gains_as_much_as_one_written_by_hand():
    norm, state = eqx.nn.make_with_state(eqx.nn.BatchNorm)(32, "batch", mode="batch")
    params = {"u": LARGER[0] / 3, "v": LARGER[1] / 4}

    def stock(h):
        return jax.vmap(lambda x: norm(x, jax.tree.map(jnp.copy, state))[0], axis_name="batch")(h)

    def loss(normalize):
        return lambda p: jax.nn.logsumexp(
            jnp.tanh(normalize(LARGER[2] @ p["u"])) @ p["v"], 1
        ).mean()

    by_hand = total_variance(loss(lambda h: jax.nn.standardize(h, 0)), params)
    assert total_variance(loss(stock), params) / by_hand == pytest.approx(1, abs=0.2)


def test_two_classes_leave_no_variance():
    def loss(w):
        return jax.nn.logsumexp(X @ w, 1).mean()

    expected = np.diag(dense_hessian(loss, P["u"][:, :2]))
    # The factor keeps ε^¼ of the null direction, to stay invertible.
    assert_close(estimate(loss, P["u"][:, :2], 1).value, expected, 2 * np.finfo("f").eps ** 0.25)


@sweep("use", [jnp.argmin, lambda x: jax.lax.stop_gradient(x).sum(), lambda x: jnp.sign(x).sum()])
def test_an_undefined_derivative_that_leads_nowhere_does_no_harm(use):
    def loss(w):
        distances = jnp.linalg.norm(w - P["u"][0], axis=1)  # The first is 0.
        return (1 + use(distances)) * jnp.sum(jnp.sin(X @ w))

    check(loss, P["u"])


def test_an_empty_leaf():
    check(
        lambda p: jnp.sum(jnp.sin(X @ p[0])) + jnp.sum(jnp.sin(p[1])), [P["u"], jnp.zeros((0, 2))]
    )


def test_its_own_errors_are_not_taken_for_a_reason_to_fall_back(monkeypatch):
    def broken(product):
        raise ValueError("a fault of ours")

    monkeypatch.setattr(factors, "entrywise", broken)
    with pytest.raises(ValueError, match="a fault of ours"):
        estimate(LOSSES["gelu"])


@slow
def test_a_loss_that_writes_to_a_ref_gets_plain_probes():
    def loss(x):
        ref = jax.new_ref(jnp.zeros(3))
        ref[...] = x**3
        return ref[...].sum()

    with pytest.warns(UserWarning, match="`Ref`"):
        assert_close(estimate(loss, P["b"], 2).value, 6 * P["b"])


@slow
def test_the_memory_that_remat_saves_stays_saved():
    """Only the 8 wide activations between the layers may pile up, not the 512 wide ones within."""

    def layer(h, w):
        return h + jnp.tanh(h @ w[0]) @ w[1].T

    def memory(depth):
        def run(stack, x):
            return estimate(lambda s: jnp.sum(scanned(jax.checkpoint(layer), x, s) ** 2), stack, 2)

        return temporary_bytes(run, jnp.zeros((depth, 2, 8, 512)), jnp.zeros((2048, 8)))

    assert memory(16) - memory(2) < 2048 * 512 * 4


def test_a_while_loop_gets_plain_probes():
    def cube(x):
        return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, x))[1]

    with pytest.warns(UserWarning, match="cannot pass through its `while`.*Rademacher"):
        assert_close(estimate(cube, 2.0, 2).value, 12)


@slow
def test_odeint():
    def solved(z):
        return odeint(lambda y, t, z: -z * y, 2.0, jnp.array([0.0, 1.0]), z)[-1]

    assert_close(estimate(solved, 1.0, 2).value, 2 / np.e, 1e-4)


@slow
def test_simple_losses(strict):
    params = {"unused": jnp.ones(2), "linear": 1.0, "half": jnp.ones(2, jnp.bfloat16), "step": 1}
    found = estimate(lambda p: p["linear"] + jnp.sum(p["half"] ** 2).astype(float), params, 2)
    assert found.value["step"] is None
    assert_close(found.value, [2, 2, 0, 0, 0])
    assert_within_errors(estimate(lambda x: x @ M @ x / 2, jnp.zeros(3)), np.diag(M))
    assert np.isnan(estimate(lambda x: jnp.linalg.norm(x) ** 2, jnp.zeros(3), 2).value).all()


@slow
def test_the_shared_rules():
    @jax.jit(static_argnums=1)
    def run(scale, batch_size=None):
        return estimate(lambda p: scale * attention(p), probes=6, batch_size=batch_size)

    expected = run(1.0)
    assert_close(run(1.0, 4).value, expected.value, 1e-4)
    for scale in (1e-12, 1e12):
        assert_close(flat(run(scale).value) / scale, expected.value, 1e-3)
        assert_close(flat(run(scale).stderr) / scale, expected.stderr, 1e-3)
    assert_close(jax.jvp(lambda s: run(s).value, (1.0,), (1.0,))[1], expected.value, 1e-3)


@slow
def test_through_the_optimizer_and_refused_for_a_matvec():
    loss, estimator = (
        LOSSES["gelu"],
        jd.optim.hessian_diagonal_fn(KEY, num_probes=999, method=METHOD),
    )
    found, _ = estimator.update(None, estimator.init(P), P, obj_fn=loss)
    allowed = 5 * flat(estimate(loss, probes=999).stderr) + 1e-30
    np.testing.assert_array_less(abs(flat(found) - np.diag(dense_hessian(loss, P))), allowed)
    with pytest.raises(ValueError, match="only in `hessian_diagonal`"):
        jd.diagonal(lambda v: v, 3, KEY, num_probes=2, method=METHOD)
