"""Stock Equinox, Flax, optax and diffrax, called as their users would."""

import functools
import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx, serialization

import jaxdiag as jd
from tests.helpers import KEY, M, assert_close, dense_hessian, flat, matvec_of, slow, sweep, thinned

ATTENTION = eqx.nn.MultiheadAttention(1, 2, key=KEY)
XS = jax.random.normal(KEY, (4, 3, 2))
BATCH = XS, XS[::-1]
EXACT = {"method": jd.Exact()}
adahessian = functools.partial(jd.optim.adahessian, key=KEY)


def attend(layer, x):
    return layer(x, x, x)


def example_loss(layer, x, y):
    return jnp.sum((attend(layer, x) - y) ** 2) / 2


def batch_loss(layer):
    return jax.vmap(lambda x, y: example_loss(layer, x, y))(*BATCH).mean()


def sample(layer, x, key):
    return attend(layer, x) + jax.random.normal(key, x.shape)


def rebuilt(function, whole):
    """`function` of a filtered model, as users had to write it."""
    return lambda part, *rest: function(
        eqx.combine(part, eqx.filter(whole, eqx.is_array, inverse=True)), *rest
    )


CALLS = {
    "hessian": lambda p, wrap: jd.hessian_diagonal(wrap(batch_loss), p, KEY, **EXACT),
    "local": lambda p, wrap: jd.hessian_diagonal(
        wrap(batch_loss), p, KEY, num_probes=2, method=jd.LocalCurvature()
    ),
    "propagation": lambda p, wrap: jd.hessian_diagonal(
        wrap(batch_loss), p, KEY, num_probes=2, method=jd.CurvaturePropagation()
    ),
    "matvec": lambda p, wrap: jd.diagonal(jd.hessian_matvec(wrap(batch_loss), p), p, KEY, **EXACT),
    "gauss_newton": lambda p, wrap: jd.gauss_newton_diagonal(
        wrap(attend), "squared_error", p, BATCH, KEY
    ),
    "gauss_newton_matvec": lambda p, wrap: jd.trace(
        jd.gauss_newton_matvec(wrap(attend), "squared_error", p, BATCH), p, KEY, **EXACT
    ),
    "empirical_fisher": lambda p, wrap: jd.empirical_fisher_diagonal(wrap(example_loss), p, BATCH),
    "fisher": lambda p, wrap: jd.fisher_diagonal(wrap(example_loss), wrap(sample), p, BATCH, KEY),
    "over_batches": lambda p, wrap: jd.over_batches(
        functools.partial(jd.empirical_fisher_diagonal, wrap(example_loss)), p, [BATCH], KEY
    ),
    "laplacian": lambda p, wrap: jd.laplacian(wrap(batch_loss), p),
}


@thinned
@sweep("name", CALLS, quick=["hessian", "gauss_newton"])
def test_a_stock_attention_layer_gives_what_its_arrays_alone_do(name):
    found = CALLS[name](ATTENTION, lambda function: function)
    expected = CALLS[name](eqx.filter(ATTENTION, eqx.is_array), lambda f: rebuilt(f, ATTENTION))
    assert_close(found.value, expected.value)


@slow
def test_a_float_stays_a_parameter_beside_one_that_is_a_setting():
    def loss(p):
        return p["scale"] ** 3 * batch_loss(p["layer"])

    found = jd.hessian_diagonal(loss, {"scale": 2.0, "layer": ATTENTION}, KEY, **EXACT).value
    assert found["layer"].dropout.p is None
    assert_close(found["scale"], 12 * batch_loss(ATTENTION))
    with pytest.raises(TypeError, match="Sum or average"):
        jd.hessian_diagonal(lambda layer: attend(layer, XS[0]), ATTENTION, KEY, **EXACT)


@thinned
@sweep("style", ["whole", "state of the whole", "filtered"])
@slow
def test_adahessian_steps_an_equinox_model_with_filtered_gradients(style):
    arrays = eqx.filter(ATTENTION, eqx.is_array)
    optimizer = adahessian(0.1, weight_decay=0.5, **EXACT)

    @eqx.filter_jit
    def step(model, state):
        grads = eqx.filter_grad(batch_loss)(model)
        given = {"params": eqx.filter(model, eqx.is_array), "all_params": model}
        extra = given if style == "filtered" else {"params": model}
        return optimizer.update(grads, state, obj_fn=batch_loss, **extra)

    state = optimizer.init(ATTENTION if style == "state of the whole" else arrays)
    updates, new_state = step(ATTENTION, state)
    loss = rebuilt(batch_loss, ATTENTION)
    curvature = np.abs(np.diag(dense_hessian(loss, arrays)))
    expected = -0.1 * (flat(jax.grad(loss)(arrays)) / (curvature + 1e-4) + 0.5 * flat(arrays))
    assert_close(updates, expected, 1e-3)
    assert jax.tree.structure(new_state) == jax.tree.structure(state)
    assert eqx.apply_updates(ATTENTION, updates).dropout.p == 0


@slow
def test_nnx_optimizer_shows_the_two_lines_that_it_needs_and_they_work():
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Linear(2, 3, rngs=rngs), nnx.BatchNorm(3, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
    )
    optimizer = nnx.Optimizer(model, adahessian(0.1), wrt=nnx.Param)

    def loss(model):
        return jnp.mean((model(XS) - 1) ** 2)

    before, grads = loss(model), nnx.grad(loss)(model)
    with pytest.raises(TypeError, match=r"nnx\.split") as refusal:
        optimizer.update(model, grads, obj_fn=loss)
    lines = "\n".join(line.strip() for line in str(refusal.value).splitlines()[1:])
    exec(lines, {"nnx": nnx, "model": model, "optimizer": optimizer, "grads": grads, "loss": loss})
    assert loss(model) < before


def cusp(x, sharp):
    """With `sharp`, its curvature in x[0] is infinite, and its gradient is not."""
    return jnp.sum(x**4) + jnp.abs(x[0] - jax.lax.stop_gradient(x[0]) + 1 - sharp) ** 1.5


def trained(optimizer, sharpness):
    @jax.jit
    def step(x, state, sharp):
        loss = functools.partial(cusp, sharp=sharp)
        updates, state = optimizer.update(jax.grad(loss)(x), state, x, obj_fn=loss)
        return optax.apply_updates(x, updates), state

    x = jnp.array([1.0, 2.0])
    state = optimizer.init(x)
    for sharp in sharpness:
        x, state = step(x, state, float(sharp))
    return x, state


@sweep("interval", [1, 2])
def test_a_step_with_infinite_curvature_is_rejected_and_leaves_no_trace(interval):
    inner = adahessian(lambda t: 0.3 / (1 + t), weight_decay=0.1, update_interval=interval)
    optimizer = optax.apply_if_finite(inner, 5)
    assert_close(trained(optimizer, [0, 0, 1])[0], trained(optimizer, [0, 0])[0], 0)
    assert_close(trained(optimizer, [0, 0, 1, 0, 0]), trained(optimizer, [0, 0, 0, 0]), 0)


@slow
def test_lasting_infinite_curvature_stops_only_its_own_weight_and_a_lasting_nan_shows():
    x, state = trained(adahessian(0.3), [1, 1, 1])
    assert x[0] == 1
    assert_close(x[1], trained(adahessian(0.3), [0, 0])[0][1])
    assert np.isfinite(state[0].nu).all()
    assert np.isnan(trained(adahessian(0.3), [np.nan, np.nan])[0][0])


def test_tree_map_params_with_an_integer_leaf():
    params = {"w": jnp.ones(2), "steps": jnp.int32(3)}
    labels = {"w": "sharded", "steps": "whole"}
    mirrored = adahessian(0.1, mirror_params=True)

    def loss(p):
        return jnp.sum(p["w"] ** 2)

    grads = jax.grad(loss, allow_int=True)(params)
    _, state = mirrored.update(grads, mirrored.init(params), params, obj_fn=loss)
    for optimizer, own in [(mirrored, state), (optax.adam(0.1), optax.adam(0.1).init(params))]:
        assert optax.tree_map_params(optimizer, lambda _, label: label, own, labels)[0].nu == labels
    # By default the state keeps the leaves that released checkpoints have.
    plain = adahessian(0.1)
    found = optax.tree_map_params(
        plain, lambda _, label: label, plain.init(params), labels, is_leaf=lambda x: x is None
    )
    assert (found[0].nu, plain.init(params)[0].nu["steps"]) == (labels, None)


@sweep("wrap", [jax.jit, lambda update: update])
def test_injected_hyperparameters_in_bfloat16(wrap):
    """There optax rounds b2 = 0.999 to 1."""

    def last_step(optimizer):
        x = jnp.array([1.0, 2.0], jnp.bfloat16)
        state = optimizer.init(x)
        for scale in (1.0, 3.0):
            loss = jax.tree_util.Partial(lambda scale, x: scale * jnp.sum(x**4), scale)
            step, state = wrap(optimizer.update)(jax.grad(loss)(x), state, x, obj_fn=loss)
        zeroed = optax.tree_map_params(optimizer, jnp.zeros_like, state)
        assert not optax.tree.get(zeroed, "nu").any()
        return step.astype(float)

    injected = optax.inject_hyperparams(jd.optim.adahessian)(0.1, key=KEY)
    assert_close(last_step(injected), last_step(adahessian(0.1)), 0.02)


RESULTS = {
    "estimate": lambda key: jd.hessian_diagonal(batch_loss, ATTENTION, key, num_probes=2),
    "sensitivity": lambda key: jd.dgsm(jnp.sin, jd.Uniform(0, 1), key, num_samples=8),
    "function": lambda key: jd.function_diagonal(jnp.exp, matvec_of(M), 3, key, num_probes=2),
    "injected": lambda key: optax.inject_hyperparams(jd.optim.adahessian)(0.1, key=key).init(XS),
}


@sweep("name", RESULTS, quick=["estimate", "injected"])
def test_flax_serialization_makes_a_round_trip(name):
    saved, target = RESULTS[name](KEY), RESULTS[name](jax.random.key(1))
    restored = serialization.from_bytes(target, serialization.to_bytes(saved))
    assert jax.tree.structure(restored) == jax.tree.structure(saved)
    assert jax.tree.all(jax.tree.map(lambda a, b: bool(jnp.all(a == b)), restored, saved))


@slow
def test_flax_may_be_imported_after_a_result_is_made():
    code = """
import jax, jaxdiag as jd
est = jd.trace(lambda v: 2 * v, 3, jax.random.key(0), num_probes=2)
from flax.serialization import from_bytes, to_bytes
print(from_bytes(jax.tree.map(lambda x: 0 * x, est), to_bytes(est)).value)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "6.0"


@slow
def test_diffrax_is_told_which_adjoints_have_a_hessian():
    def loss(rate, **adjoint):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, rate, max_steps=16, **adjoint
        ).ys[0]

    with pytest.raises(ValueError, match=r"DirectAdjoint\(\).*ForwardMode\(\)"):
        jd.hessian_diagonal(loss, 0.5, KEY, **EXACT)
    for adjoint in (diffrax.DirectAdjoint(), diffrax.ForwardMode()):
        found = jd.hessian_diagonal(functools.partial(loss, adjoint=adjoint), 0.5, KEY, **EXACT)
        assert_close(found.value, np.exp(-0.5), 1e-4)
