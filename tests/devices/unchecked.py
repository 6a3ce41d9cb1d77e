"""Named axes along which JAX may not track what differs, and shardings that put off a sum."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import P, lax

import jaxdiag as jd
from tests.helpers import (
    KEY,
    assert_close,
    assert_within_errors,
    dense_hessian,
    keys,
    slow,
    sweep,
    thinned,
)


def by_shard_map(function, *, check_vma):
    def on_shard(*shards):
        return function(*jax.tree.map(lambda x: x[0], shards))[None]

    mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Auto,))
    options = {"in_specs": P("x"), "out_specs": P("x"), "check_vma": check_vma}
    return jax.jit(jax.shard_map(on_shard, mesh=mesh, **options))


UNTRACKED = {
    "pmap": functools.partial(jax.pmap, axis_name="x"),
    "checks off": functools.partial(by_shard_map, check_vma=False),
    "vmap": functools.partial(jax.vmap, axis_name="x"),
}
MAPS = UNTRACKED | {"checks on": functools.partial(by_shard_map, check_vma=True)}
each_map = pytest.mark.parametrize("over_devices", MAPS.values(), ids=MAPS)
each_untracked = pytest.mark.parametrize("over_devices", UNTRACKED.values(), ids=UNTRACKED)

# The five-point Laplacian of a 6 × 6 grid, with a potential. Each device can hold nine rows.
PATH = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(6, 6))
A = (scipy.sparse.kronsum(PATH, PATH).toarray() + np.diag(np.arange(36.0))).astype("f4")
ROWS = A.reshape(4, 9, 36)

SPANNING = {
    "a halo": lambda u, rows: 2 * u + lax.ppermute(u, "x", [(0, 1), (1, 0), (2, 3), (3, 2)]),
    "rows": lambda u, rows: rows @ lax.all_gather(u, "x", tiled=True),
    "columns": lambda u, rows: lax.psum_scatter(u @ rows, "x", tiled=True),
    "an inner product": lambda u, rows: u - lax.psum(rows[:, 0] @ u, "x"),
    "a sum": lambda u, rows: lax.psum(u, "x"),
    "in a loop": lambda u, rows: lax.fori_loop(0, 2, lambda _, v: v + lax.psum(v, "x"), u),
}


@each_map
@pytest.mark.parametrize("matvec", SPANNING.values(), ids=SPANNING)
def test_an_operator_on_shards_is_refused(over_devices, matvec):
    def run(u, rows):
        return jd.diagonal(matvec, u, KEY, args=(rows,)).value

    with pytest.raises(ValueError, match="exchanges data over the axis 'x'"):
        over_devices(run)(jnp.ones((4, 9)), ROWS)


def summed_product(v, rows):
    start = 9 * lax.axis_index("x")
    return lax.psum(lax.dynamic_update_slice(0 * v, rows @ v, [start]), "x") + v


@each_map
def test_devices_may_add_up_their_own_products(over_devices):
    found = over_devices(lambda rows: jd.diagonal(summed_product, 36, args=(rows,)).value)(ROWS)
    assert_close(found, np.tile(np.diag(A) + 1, 4))


@each_untracked
def test_each_device_may_have_an_operator_of_its_own(over_devices):
    def run(scale):
        return jd.diagonal(lambda v: scale / lax.psum(scale, "x") * (A @ v), 36).value

    assert_close(over_devices(run)(jnp.arange(4.0)), np.outer(np.arange(4) / 6, np.diag(A)))


def test_replicas_with_different_keys_get_nan_and_the_reason(recwarn):
    def run(rows, key):
        return jd.diagonal(summed_product, 36, key, num_probes=4, args=(rows,)).value

    assert np.isnan(jax.pmap(run, "x")(ROWS, keys(4))).all()
    jax.effects_barrier()
    assert "all need one key" in str(recwarn.pop().message)


@each_map
def test_devices_share_the_probes_of_a_sparse_matrix(over_devices):
    matvec, like = jd.as_operator(scipy.sparse.csr_array(A))
    alone = jd.diagonal(matvec, like, KEY, num_probes=400)
    assert_within_errors(alone, np.diag(A))

    def run(_):
        return jd.diagonal(matvec, like, KEY, num_probes=400, axis_name="x").value

    assert_close(over_devices(run)(jnp.zeros(4)), np.tile(alone.value, 4))


@each_untracked
@pytest.mark.parametrize(
    "loss",
    [
        lambda w, x: lax.psum(w.sum(), "x") ** 2 / 2,
        lambda w, x: lax.pmean(jnp.sum(w * x) ** 2, "x"),
    ],
)
def test_a_loss_that_spans_devices_is_refused(over_devices, loss):
    calls = [
        lambda w, x: jd.hessian_diagonal(loss, w, args=(x,)).value,
        lambda w, x: jd.hessian_matvec(loss, w, args=(x,))(w),
        lambda w, x: jd.laplacian(loss, w, args=(x,)).value,
    ]
    for call in calls:
        with pytest.raises(ValueError, match="exchanges data"):
            over_devices(call)(jnp.ones((4, 1)), jnp.arange(4.0))


@each_untracked
def test_a_loss_may_exchange_what_its_parameters_do_not_reach(over_devices):
    def run(w, x):
        return jd.hessian_diagonal(lambda w: jnp.sum(w * x) ** 2 / lax.psum(x, "x"), w).value

    assert_close(over_devices(run)(jnp.ones((4, 1)), jnp.arange(4.0)), np.arange(4) ** 2 / 3)


def test_an_optimizer_under_pmap_averages_its_replicas_or_warns():
    def run(w, x, **options):
        estimator = jd.optim.hessian_diagonal_fn(KEY, **options)
        extra = {"obj_fn": lambda w: lax.pmean(jnp.sum(w * x) ** 2, "x")}
        return estimator.update(None, estimator.init(w), w, **extra)[0]

    arguments = jnp.ones((4, 1)), jnp.arange(4.0)
    assert_close(jax.pmap(functools.partial(run, axis_name="x"), "x")(*arguments), [7.0] * 4)
    with pytest.warns(UserWarning, match="pass `axis_name`"):
        jax.pmap(run, "x")(*arguments)


X, W = np.arange(32, dtype="f4").reshape(8, 4) / 30, np.full((4, 2), 0.3, "f4")


def with_reduced_weights(w):
    return jax.reshard(X, P("x")) @ jax.reshard(w, P(None, None, reduced={"x"}))


def with_unreduced_outputs(w):
    operands = jax.reshard(X, P(None, "x")), jax.reshard(w, P("x", None))
    return jax.reshard(jnp.dot(*operands, out_sharding=P(None, None, unreduced={"x"})), P())


@sweep("layer", [with_reduced_weights, with_unreduced_outputs])
@sweep("method", [jd.LocalCurvature(), jd.CurvaturePropagation()])
@pytest.mark.filterwarnings("error")
def test_the_engine_takes_shardings_that_put_off_a_sum(layer, method):
    exact = np.diag(dense_hessian(lambda w: jnp.sum(jnp.tanh(X @ w) ** 2), W))
    with jax.set_mesh(jax.make_mesh((4,), ("x",))):
        found = jd.hessian_diagonal(
            lambda w: jnp.sum(jnp.tanh(layer(w)) ** 2), W, KEY, num_probes=2, method=method
        )
    assert_close(found.value, exact, 1e-4)


@pytest.mark.parametrize("count", [1009, pytest.param(1018, marks=slow)])
def test_any_number_of_examples_takes_full_steps(count):
    xs, steps = np.linspace(0, 1, count, dtype="f4"), []
    options = {"batch_size": 256, "progress": lambda done, _: steps.append(done)}
    found = jd.gauss_newton_diagonal(jnp.multiply, "squared_error", 1.0, (xs, None), KEY, **options)
    assert_close(found.value, np.mean(xs**2))
    jax.effects_barrier()
    assert len(steps) == 4


LARGE = scipy.sparse.kronsum(
    *[scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40))] * 2
)


@slow
@pytest.mark.parametrize("name", ["pmap", "checks on"])
def test_the_default_call_is_exact_on_every_device(name):
    matvec, like = jd.as_operator(LARGE)

    def run(scale):
        return jd.diagonal(lambda v: scale * matvec(v), like, KEY).value

    assert_close(MAPS[name](run)(jnp.arange(4.0)), np.repeat(6 * np.arange(4.0), 1600))


@slow
def test_devices_share_the_default_calls_plain_probes():
    B = np.random.default_rng(0).normal(size=(1600, 1600)).astype("f4")
    mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Auto,))

    def run(**options):
        return jd.diagonal(lambda v: B @ v, 1600, KEY, **options).value

    spread = jax.shard_map(lambda: run(axis_name="x"), mesh=mesh, in_specs=(), out_specs=P())
    assert_close(jax.jit(spread)(), run(), 1e-4)


@thinned
@slow
@pytest.mark.parametrize("axes", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "jit"])
def test_the_default_call_keeps_a_leafs_sharding(axes, wrap):
    def matvec(v):
        return {"u": 2 * v["u"] + jnp.roll(v["u"], 1, 1), "w": 3 * v["w"] + v["u"][:, 0]}

    with jax.set_mesh(jax.make_mesh((4,), ("x",), (axes,))):
        like = jax.device_put({"u": np.zeros((40, 50), "f4"), "w": np.zeros(40, "f4")}, P("x"))
        found = wrap(lambda like: jd.diagonal(matvec, like, KEY))(like)
    assert_close(found.value, [np.full(2000, 2), np.full(40, 3)])
    assert found.value["u"].sharding.is_equivalent_to(like["u"].sharding, 2)
