"""Calls inside `shard_map`: samples spread over a mesh axis, and data-parallel training."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import P

import jaxdiag as jd
from tests.helpers import (
    KEY,
    RNG,
    M,
    assert_close,
    dense_hessian,
    flat,
    matvec_of,
    slow,
    sweep,
    thinned,
)

PARAMS = {"u": RNG.normal(size=(3, 4)).astype("f4"), "v": RNG.normal(size=(4, 2)).astype("f4")}
BATCH = RNG.normal(size=(8, 3)).astype("f4"), RNG.normal(size=(8, 2)).astype("f4")
INPUTS = {"a": jd.Uniform(0.0, 1.0), "b": jd.Normal(jnp.zeros(2), 2.0)}


def mapped(function, *arguments, in_specs=(), out_specs=P()):
    mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Auto,))
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=out_specs))(
        *arguments
    )


def model(p, x):
    return jnp.tanh(x @ p["u"]) @ p["v"]


def loss(p, batch=BATCH):
    return jnp.mean(jnp.sum((model(p, batch[0]) - batch[1]) ** 2, 1)) / 2


def outputs(x):
    return jnp.stack([jnp.sin(x["a"]) * x["b"][0], x["a"] * x["b"][1] ** 2])


def call(function, *arguments, **options):
    return functools.partial(function, *arguments, **options)


ON_M = matvec_of(M), 3, KEY
SPREAD = {
    "diagonal": call(jd.diagonal, *ON_M, num_probes=40, batch_size=4),
    "normalized": call(jd.diagonal, *ON_M, num_probes=40, method=jd.NormalizedGaussian()),
    "coloring": call(jd.diagonal, *ON_M, num_probes=16, method=jd.Coloring([0, 0, 1])),
    "trace": call(jd.trace, *ON_M, num_probes=40),
    "entries": call(jd.entries, *ON_M, [0, 2], [1, 0], num_probes=16),
    "function": call(jd.function_diagonal, jnp.log, *ON_M, num_probes=16),
    "total_indices": call(jd.total_indices, outputs, INPUTS, KEY, num_samples=64),
    "sobol_indices": call(jd.sobol_indices, outputs, INPUTS, KEY, num_samples=64),
    "gram": call(jd.gram_diagonal, *ON_M, num_probes=40),
    "adaptive": call(jd.adaptive_diagonal, *ON_M, rtol=0.2, max_probes=400),
    "hessian": call(jd.hessian_diagonal, loss, PARAMS, KEY, num_probes=12),
    "propagation": call(
        jd.hessian_diagonal, loss, PARAMS, KEY, num_probes=12, method=jd.CurvaturePropagation()
    ),
    "gauss_newton": call(
        jd.gauss_newton_diagonal, model, "squared_error", PARAMS, BATCH, KEY, num_probes=8
    ),
    "local": call(
        jd.hessian_diagonal, loss, PARAMS, KEY, num_probes=12, method=jd.LocalCurvature()
    ),
    "layer traces": call(
        jd.hessian_diagonal,
        loss,
        PARAMS,
        KEY,
        num_probes=12,
        method=jd.CurvaturePropagation(),
        reduce=lambda d: jax.tree.map(jnp.sum, d),
    ),
    "fisher": call(
        jd.fisher_diagonal,
        lambda p, x, y: jnp.sum((model(p, x) - y) ** 2),
        lambda p, x, key: model(p, x) + jax.random.normal(key, (2,)),
        PARAMS,
        BATCH,
        KEY,
        num_probes=8,
    ),
    "laplacian": call(jd.laplacian, loss, PARAMS, KEY, num_probes=8),
    "spot_check": lambda **options: (
        jd.spot_check(
            SPREAD["hessian"](), jd.hessian_matvec(loss, PARAMS), KEY, num_entries=8, **options
        ).exact
    ),
    "gauss_newton_matvec": lambda **options: jd.diagonal(
        jd.gauss_newton_matvec(model, "squared_error", PARAMS, BATCH),
        PARAMS,
        KEY,
        num_probes=8,
        **options,
    ),
    "dgsm": call(jd.dgsm, outputs, INPUTS, KEY, num_samples=64),
    "sobol": call(jd.dgsm, lambda x: outputs(x)[0], INPUTS, KEY, num_samples=64, sampling="sobol"),
    "samples": call(jd.dgsm_from_samples, lambda x: jnp.sin(x).prod(), BATCH[0]),
}


@thinned
@sweep("name", SPREAD, quick=["diagonal", "gauss_newton", "propagation"])
def test_spread_samples_give_the_result_of_one_device(name):
    found, expected = mapped(lambda: SPREAD[name](axis_name="x")), SPREAD[name]()
    if isinstance(found, jd.Estimate):  # The products' error is rounding, which differs.
        assert_close(flat([found.value, found.stderr]), [expected.value, expected.stderr], 2e-4)
        found, expected = found._noise_alone(), expected._noise_alone()
    for leaf, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        if name == "sobol_indices":  # Its errors are rounding alone, which differs.
            np.testing.assert_allclose(leaf, wanted, 2e-4, 1e-4)
        else:
            assert_close(np.asarray(leaf, float), np.asarray(wanted, float), 2e-4)


@sweep("method", [jd.Rademacher(), jd.LowRank(), jd.XDiag()])
def test_runs_with_their_own_keys_pool_as_on_one_device(method):
    def run(device):
        key = jax.random.fold_in(KEY, device)
        return jd.hessian_diagonal(loss, PARAMS, key, num_probes=6, method=method)

    found = mapped(lambda: jd.merge(run(jax.lax.axis_index("x")), axis_name="x"))
    expected = jd.merge(*map(run, range(4)))
    assert found.num_probes == 24
    assert_close([found.value, found.stderr], [expected.value, expected.stderr], 2e-3)


def test_progress_counts_every_devices_probes_once():
    seen = []
    mapped(lambda: SPREAD["diagonal"](axis_name="x", progress=lambda *done: seen.append(done)))
    jax.effects_barrier()
    assert sorted(seen) == [(16, 40), (32, 40), (40, 40)]


def train(optimizer, batch, local_loss, average):
    def step(carry, _):
        params, state = carry
        grads = jax.grad(lambda p: average(local_loss(p, batch)))(params)
        updates, state = optimizer.update(
            grads, state, params, obj_fn=lambda p: local_loss(p, batch)
        )
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (PARAMS, optimizer.init(PARAMS)), length=4)[0][0]


def mean(x):
    return jax.lax.pmean(x, "x")


def sophia(**options):
    estimator = jd.optim.hessian_diagonal_fn(KEY, **options)
    return optax.contrib.sophia(0.01, update_interval=2, hessian_diagonal_fn=estimator)


ADAHESSIAN = functools.partial(jd.optim.adahessian, 0.01, key=KEY, update_interval=2)


@sweep(
    "make, local_loss",
    [(ADAHESSIAN, loss), (ADAHESSIAN, lambda p, b: mean(loss(p, b))), (sophia, loss)],
)
def test_replicas_take_the_steps_of_one_device(make, local_loss):
    def replica(batch):
        params = train(make(axis_name="x"), batch, local_loss, mean)
        return jax.tree.map(lambda x: x[None], params)

    found = mapped(replica, BATCH, in_specs=P("x"), out_specs=P("x"))
    expected = train(make(), BATCH, loss, lambda x: x)
    for name, copies in found.items():
        assert (np.asarray(copies) == np.asarray(copies)[0]).all()
        assert_close(copies[0], expected[name], 1e-4)


@slow
def test_data_parallel_estimators_average_their_replicas():
    def estimate(estimator, batch):
        extra = {"batch": batch, "obj_fn": lambda p: loss(p, batch)}
        return estimator.update(None, estimator.init(PARAMS), PARAMS, **extra)[0]

    def spread(estimator):
        return mapped(functools.partial(estimate, estimator), BATCH, in_specs=P("x"))

    exact = call(jd.optim.gauss_newton_diagonal_fn, KEY, model, "squared_error", method=jd.Exact())
    assert_close(spread(exact(axis_name="x")), estimate(exact(), BATCH))
    options = {"num_probes": 4000, "method": jd.CurvaturePropagation()}
    found = spread(jd.optim.hessian_diagonal_fn(KEY, axis_name="x", **options))
    stderr = flat(jd.hessian_diagonal(loss, PARAMS, KEY, **options).stderr)
    # Four replicas share their signs, which can at most double the standard error.
    error = np.abs(flat(found) - np.diag(dense_hessian(loss, PARAMS)))
    np.testing.assert_array_less(error, 2 * 4 * stderr + 1e-5)


def test_a_data_parallel_loss_gives_the_whole_hessian():
    def run(batch):
        return jd.hessian_diagonal(lambda p: mean(loss(p, batch)), PARAMS, KEY, num_probes=12).value

    assert_close(mapped(run, BATCH, in_specs=P("x")), SPREAD["hessian"]().value, 1e-4)


def shifted(v):
    return jax.lax.ppermute(v, "x", [(i, (i + 1) % 4) for i in range(4)])


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (call(jd.diagonal, shifted, 3, KEY, num_probes=4), "outside"),
        (call(jd.diagonal, mean, 3, KEY, num_probes=4, axis_name="x"), "outside"),
        (call(jd.diagonal, *ON_M, num_probes=6, axis_name="x"), "multiple of 4"),
        (call(jd.diagonal, *ON_M, num_probes=4, axis_name="y"), "no such axis"),
        (call(jd.diagonal, *ON_M, method=jd.Exact(), axis_name="x"), "merge"),
    ],
)
def test_what_would_be_biased_is_refused(run, message):
    with pytest.raises(ValueError, match=message):
        mapped(run)


def test_user_functions_are_traced_once():
    calls = []

    def noted(function):
        return lambda x: calls.append(function) or function(x)

    def run():
        options = {"num_probes": 4, "axis_name": "x"}
        return [
            jd.hessian_diagonal(noted(loss), PARAMS, KEY, **options),
            jd.diagonal(noted(jnp.flip), 3, KEY, **options),
            jd.gram_diagonal(noted(jnp.negative), 3, KEY, **options),
        ]

    jax.eval_shape(lambda: mapped(run))
    assert calls == [loss, jnp.flip, jnp.negative]


def whole_loss(w):
    return mean(jnp.sum(jax.lax.all_gather(w, "x")) ** 2)


def test_optimizers_warn_of_sharded_parameters_inside_shard_map():
    def run(shard):
        estimator = jd.optim.hessian_diagonal_fn(KEY)
        return estimator.update(None, estimator.init(shard), shard, obj_fn=whole_loss)[0]

    with pytest.warns(UserWarning, match="biased"):
        mapped(run, jnp.ones(8), in_specs=P("x"), out_specs=P("x"))


def test_sharded_parameters_inside_shard_map_are_refused():
    def run(shard):
        return jd.hessian_diagonal(whole_loss, shard, KEY, num_probes=4).value

    with pytest.raises(ValueError, match="outside"):
        mapped(run, jnp.ones(8), in_specs=P("x"), out_specs=P("x"))


@slow
def test_local_losses_of_shared_parameters_add_up_as_their_gradients_do():
    def run(batch):
        options = {"num_probes": 12, "method": jd.CurvaturePropagation()}
        return jd.hessian_diagonal(lambda p: loss(p, batch) / 4, PARAMS, KEY, **options).value

    with pytest.warns(UserWarning, match="spans the devices"):
        assert_close(mapped(run, BATCH, in_specs=P("x")), SPREAD["hessian"]().value, 1e-4)


def test_devices_with_different_data_merge_by_weight():
    def run(x, weight):
        found = jd.gauss_newton_diagonal(
            jnp.multiply, "squared_error", 1.0, (x, None), KEY, method=jd.Exact()
        )
        return jd.merge(found, weights=weight, axis_name="x")

    found = mapped(run, jnp.arange(4.0), jnp.array([1.0, 2, 0, 1]), in_specs=(P("x"), P("x")))
    assert_close(found.value, 11 / 4)


@slow
@pytest.mark.parametrize("width", [4, 64])
def test_a_call_that_chooses_shares_its_work(width):
    params = {"u": np.resize(PARAMS["u"], (3, width)), "v": np.resize(PARAMS["v"], (width, 2))}

    def high(**options):
        return jd.hessian_diagonal(loss, params, KEY, **options).interval()[1]

    assert_close(mapped(lambda: high(axis_name="x")), high(), 1e-3)


@slow
def test_the_transform_in_data_parallel_training():
    f = jd.value_grad_and_diagonal(loss, method=jd.CurvaturePropagation(), num_probes=4)

    def local(batch):
        value, grad, est = f(jax.lax.pcast(PARAMS, "x", to="varying"), batch, key=KEY)
        return jax.lax.pmean((value, grad, est.value), "x")

    parts = jax.tree.map(lambda x: x.reshape(4, 2, -1), BATCH)
    diagonals = jax.vmap(lambda batch: f(PARAMS, batch, key=KEY)[2].value)(parts)
    expected = *jax.value_and_grad(loss)(PARAMS), jax.tree.map(lambda x: x.mean(0), diagonals)
    assert_close(mapped(local, BATCH, in_specs=P("x")), flat(expected), 1e-4)


@slow
def test_the_transform_spreads_its_probes_and_counts_the_gradient_once():
    def run(**options):
        value, grad, est = jd.value_grad_and_diagonal(loss, num_probes=8, **options)(
            PARAMS, key=KEY
        )
        return value, grad, est.value

    assert_close(mapped(lambda: run(axis_name="x")), flat(run()), 1e-4)


@slow
def test_the_exact_entries_of_one_device_are_not_diluted_by_the_others():
    def ring(v):
        return 3 * v - jnp.roll(v, 1)

    runs = [jd.diagonal(ring, 2000, jax.random.key(k), num_probes=8) for k in range(3)]
    runs.append(jd.diagonal(ring, 2000, KEY))
    stacked = jax.tree.map(lambda *each: jnp.stack(each), *runs)

    def pooled(own):
        return jd.merge(jax.tree.map(lambda x: x[0], own), axis_name="x")

    assert_close(mapped(pooled, stacked, in_specs=P("x")).interval(), np.full(4000, 3))
