import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx
from jax.experimental.ode import odeint

import jaxdiag as jd
from tests.helpers import (
    KEY,
    M,
    assert_close,
    assert_within_errors,
    dense_hessian,
    flat,
    slow,
    sweep,
    thinned,
)

MODES = [
    "forward_over_reverse",
    "reverse_over_reverse",
    "reverse_over_forward",
    "forward_over_forward",
]
X = jax.random.normal(KEY, (6, 3))


@sweep("H", [M, np.full((3, 3), 3.0) - 2 * np.eye(3), -M])
def test_quadratics_where_the_gradient_vanishes(H):
    found = jd.hessian_diagonal(lambda x: x @ H @ x / 2, jnp.zeros(3), KEY, num_probes=20_000)
    assert_within_errors(found, np.diag(H))


@pytest.mark.parametrize("mode", MODES)
def test_every_mode_gives_the_dense_product(mode):
    def loss(p, x):
        return jnp.sum(jnp.tanh(x @ p["w"] + p["b"]) ** 3), "aux"

    params, v = {"b": 0.5, "w": X[0]}, {"b": 2.0, "w": X[1]}
    matvec = jd.hessian_matvec(loss, params, args=(X,), has_aux=True, mode=mode)
    assert_close(matvec(v), dense_hessian(lambda p: loss(p, X)[0], params) @ flat(v))


def test_unused_linear_and_squared_leaves():
    params = {"linear": jnp.ones(2), "squared": jnp.ones(2), "unused": jnp.ones(2)}
    found = jd.hessian_diagonal(
        lambda p: jnp.sum(p["linear"] + p["squared"] ** 2), params, KEY, num_probes=3
    )
    np.testing.assert_array_equal(flat(found.value), [0, 0, 2, 2, 0, 0])


@pytest.mark.parametrize("wide", [False, True])
def test_mixed_precision(wide):
    with jax.enable_x64(wide):
        params = [jnp.ones(2, jnp.bfloat16), jnp.ones(2, jnp.float32)]
        found = jd.hessian_diagonal(
            lambda p: sum(jnp.sum(x**2) for x in p), params, KEY, num_probes=300
        )
    np.testing.assert_array_equal(flat(found.value), np.full(4, 2, np.float32), strict=True)


def test_leaves_that_are_not_parameters_are_held_fixed():
    params = {"x": 1.5, "n": 3, "none": None, "f": jnp.square, "empty": jnp.zeros(0), "key": KEY}
    value = jd.hessian_diagonal(lambda p: p["n"] * p["f"](p["x"]), params, KEY, num_probes=2).value
    assert value.pop("x") == 6
    assert value.pop("empty").shape == (0,)
    assert value == dict.fromkeys(["n", "none", "f", "key"])


@slow
def test_odeint_with_the_default_mode():
    def loss(z):
        return odeint(lambda y, t, z: -z * y, 2.0, jnp.array([0.0, 1.0]), z)[-1]

    estimate = jd.hessian_diagonal(loss, 1.0, KEY, num_probes=2)
    assert_close([estimate.value, estimate.stderr], [2 / np.e, 0], 1e-4)
    with pytest.raises(ValueError, match='mode="auto"'):
        jd.hessian_diagonal(loss, 1.0, KEY, num_probes=2, mode="forward_over_forward")


def test_while_loop_with_the_default_mode():
    def cube(x):
        return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, x))[
            1
        ].sum()

    assert_close(jd.hessian_diagonal(cube, X[0], KEY, num_probes=2).value, 6 * X[0])


def test_an_undefined_derivative_stays_nan():
    found = jd.hessian_diagonal(lambda x: jnp.linalg.norm(x) ** 2, jnp.zeros(3), KEY, num_probes=4)
    assert np.isnan(flat((found.value, found.stderr))).all()


def linen_problem():
    class Net(linen.Module):
        @linen.compact
        def __call__(self, x):
            x = linen.BatchNorm(use_running_average=False)(linen.Dense(4)(x))
            return linen.Dense(1)(linen.Dropout(0.3, deterministic=False)(jnp.tanh(x)))

    variables = Net().init(KEY, X)

    def loss(params):
        y, _ = Net().apply(variables | {"params": params}, X, rngs=KEY, mutable="batch_stats")
        return jnp.mean(y**2)

    return loss, variables["params"], lambda: variables["batch_stats"]


def nnx_problem():
    rngs = nnx.Rngs(0)
    net = nnx.Sequential(
        nnx.Linear(3, 4, rngs=rngs), nnx.BatchNorm(4, rngs=rngs), jnp.tanh,
        nnx.Dropout(0.3, rngs=rngs), nnx.Linear(4, 1, rngs=rngs),
    )  # fmt: skip
    graph, params, rest = nnx.split(net, nnx.Param, ...)

    def loss(params):
        return jnp.mean(nnx.merge(graph, params, rest, copy=True)(X) ** 2)

    return loss, params, lambda: nnx.state(net, nnx.BatchStat)


def equinox_problem():
    layers = [
        eqx.nn.Linear(3, 4, key=KEY), eqx.nn.BatchNorm(4, "batch", mode="batch"),
        eqx.nn.Lambda(jnp.tanh), eqx.nn.Dropout(0.3), eqx.nn.Linear(4, 1, key=KEY),
    ]  # fmt: skip
    net, state = eqx.nn.make_with_state(eqx.nn.Sequential)(layers)
    params, rest = eqx.partition(net, eqx.is_inexact_array)

    def loss(params):
        net, fresh = eqx.combine(params, rest), jax.tree.map(jnp.copy, state)
        y = jax.vmap(lambda x: net(x, fresh, key=KEY)[0], axis_name="batch")(X)
        return jnp.mean(y**2)

    return loss, params, lambda: state


@thinned
@pytest.mark.parametrize("problem", [linen_problem, nnx_problem, equinox_problem])
@slow
def test_models_with_batch_norm_and_dropout(problem):
    loss, params, statistics = problem()
    before, expected = flat(statistics()), np.diag(dense_hessian(loss, params))
    assert_close(jd.hessian_diagonal(loss, params, KEY, method=jd.Exact()).value, expected, 1e-4)
    assert_within_errors(jd.hessian_diagonal(loss, params, KEY, num_probes=2000), expected)
    np.testing.assert_array_equal(flat(statistics()), before)


def test_the_loss_runs_once_since_models_can_have_side_effects():
    calls = []
    jd.hessian_diagonal(lambda x: calls.append(x) or jnp.sum(x**2), X, KEY, num_probes=300)
    assert len(calls) == 1


@slow
def test_whole_modules_as_parameters():
    for net in (eqx.nn.MLP(3, 1, 4, 1, jnp.tanh, key=KEY), nnx.Linear(3, 1, rngs=nnx.Rngs(0))):
        params, rest = eqx.partition(net, eqx.is_inexact_array)

        def loss(net):
            return jnp.sum(net(X[0]) ** 2)

        expected = dense_hessian(lambda p, rest=rest: loss(eqx.combine(p, rest)), params)
        assert_close(
            jd.hessian_diagonal(loss, net, KEY, method=jd.Exact()).value, np.diag(expected)
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss": jnp.square}, "real floating-point scalar"),
        ({"loss": lambda x: (x.sum(), 1)}, "has_aux=True"),
        ({"has_aux": True}, "must return a pair"),
        ({"loss": X, "params": jnp.sum}, "order of the arguments"),
        ({"loss": lambda x: np.sum(np.exp(x))}, "NumPy"),
        ({"params": jnp.arange(3)}, "Cast integers"),
        ({"params": {}}, "it is empty"),
        ({"params": {"w": X + 0j}}, r"params\['w'\]` is complex"),
        ({"args": X}, r"args=\(batch,\)"),
        ({"mode": "backward"}, "`mode` must be one of"),
    ],
)
def test_mistakes_name_the_argument(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.hessian_diagonal(**{"loss": jnp.sum, "params": X, "key": KEY, "num_probes": 2} | change)


@sweep("layout", [("NCHW", "OIHW", "NCHW"), ("HNWC", "IWOH", "WCNH")])
def test_convolutions_in_any_layout(layout):
    sizes = {"N": 2, "C": 4, "H": 3, "W": 4}, {"O": 6, "I": 2, "H": 2, "W": 3}
    rng = np.random.default_rng(0)
    params = [
        jnp.asarray(rng.normal(size=[size[axis] for axis in axes]), jnp.float32)
        for size, axes in zip(sizes, layout, strict=False)
    ]

    def loss(params):
        convolved = jax.lax.conv_general_dilated(
            *params, (1, 2), "SAME", dimension_numbers=layout, feature_group_count=2
        )
        return jnp.sum(jnp.sin(convolved))

    found = jd.hessian_diagonal(loss, params, KEY, method=jd.Exact(), batch_size=8)
    assert_close(found.value, np.diag(dense_hessian(loss, params)))
