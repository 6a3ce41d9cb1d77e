"""Sharded operators and parameters, over automatic and explicit mesh axes."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse.linalg
from jax import P
from jax.sharding import AxisType

import jaxdiag as jd
from examples.fitting import stepper
from tests.helpers import KEY, RNG, assert_close, flat, slow, sweep, thinned

MOVES_DATA = ("all-gather", "all-to-all", "collective-permute")


def normal(*shape):
    return np.asarray(RNG.normal(size=shape), np.float32)


# Each leaf with its sharding. Some have rows that no whole number of random words fills.
VECTOR = {"a": (normal(8192), P("x"))}
TREE = VECTOR | {"b": (normal(64, 100), P(None, "x")), "c": (normal(12), P("x"))}
WEIGHTS = {
    "w": (normal(64, 256) / 8, P(None, "x")),
    "b": (normal(256), P("x")),
    "v": (normal(256, 3) / 16, P("x", None)),
}
BATCH = normal(8, 64), np.eye(3, dtype=np.float32)[np.arange(8) % 3]


def matvec(v):
    # It closes over nothing, so only `like` says where the entries belong.
    return jax.tree.map(lambda x: 2 * x + x.mean(), v)


def coupled(v):
    """The identity plus a clear part of rank one, which spans the leaves."""
    along = sum(x.sum() for x in v.values()) / 20
    return jax.tree.map(lambda x: x + along, v)


def model(p, x):
    explicit = any(jax.typeof(p["v"]).sharding.spec)
    whole = P(*[None] * x.ndim) if explicit else None
    return jnp.dot(jnp.tanh(x @ p["w"] + p["b"]), p["v"], out_sharding=whole)


def loss(p):
    return optax.softmax_cross_entropy(model(p, BATCH[0]), BATCH[1]).mean()


def probing(method, matvec=matvec, count=6):
    return lambda like: jd.diagonal(
        matvec, like, KEY, num_probes=count, method=method, batch_size=2
    )


def hessian(method):
    return lambda p: jd.hessian_diagonal(loss, p, KEY, num_probes=4, method=method, batch_size=2)


def adahessian_moment(p):
    optimizer = jd.optim.scale_by_adahessian(key=KEY)
    return optimizer.update(jax.grad(loss)(p), optimizer.init(p), p, obj_fn=loss)[1].nu


CASES = {
    "Rademacher": (TREE, probing(jd.Rademacher())),
    "NormalizedGaussian": (TREE, probing(jd.NormalizedGaussian())),
    "SparseRademacher": (TREE, probing(jd.SparseRademacher(1.01))),
    "CustomProbes": (VECTOR, probing(jd.CustomProbes(jax.random.normal))),
    "Coloring": (VECTOR, probing(jd.Coloring.banded(8192, 2))),
    "XDiag": (VECTOR, probing(jd.XDiag())),
    # Enough probes for the fit to converge. Short of that, rounding decides where it stops.
    "LowRank": (VECTOR, probing(jd.LowRank(), coupled, 16)),
    "streamed LowRank": (TREE, probing(jd.LowRank(16), coupled, 20)),
    "function": (
        TREE,
        lambda v: jd.function_diagonal(jnp.log, matvec, v, KEY, num_probes=8, batch_size=2),
    ),
    "Exact": (
        {"a": (normal(256), P("x"))},
        lambda v: jd.diagonal(matvec, v, KEY, method=jd.Exact()),
    ),
    "gram": (VECTOR, lambda v: jd.gram_diagonal(matvec, v, KEY, num_probes=4)),
    "adaptive": (VECTOR, lambda v: jd.adaptive_diagonal(matvec, v, KEY, rtol=0.1, max_probes=16)),
    "hessian": (WEIGHTS, hessian(jd.Rademacher())),
    "propagation": (WEIGHTS, hessian(jd.CurvaturePropagation())),
    "local": (WEIGHTS, hessian(jd.LocalCurvature())),
    "gauss_newton": (
        WEIGHTS,
        lambda p: jd.gauss_newton_diagonal(
            model, "softmax_cross_entropy", p, BATCH, KEY, num_probes=2
        ),
    ),
    "adahessian": (WEIGHTS, adahessian_moment),
}


def fields(result):
    return (result.value, result.stderr) if isinstance(result, jd.Estimate) else (result,)


def placed(tree, kind):
    mesh = jax.make_mesh((4,), ("x",), (kind,))
    return mesh, {k: jax.device_put(x, jax.NamedSharding(mesh, s)) for k, (x, s) in tree.items()}


def assert_sharded_like(result, like):
    for field in fields(result):
        for name, leaf in like.items():
            assert field[name].sharding.is_equivalent_to(leaf.sharding, leaf.ndim)


@thinned
@sweep("name", CASES)
def test_the_sharding_is_kept_and_the_answer_is_the_same(name):
    tree, run = CASES[name]
    whole = {k: x for k, (x, _) in tree.items()}
    alone = jax.jit(run).lower(whole).compile()
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh, like = placed(tree, kind)
        with jax.set_mesh(mesh):
            program = jax.jit(run).lower(like).compile()
            result = program(like)
        # LowRank solves with sums of 8,192 terms, which devices add in another order.
        # The errors of a fit that is exact are rounding, so they are judged in the values' unit.
        found, expected = (
            flat(fields(x)) if re.search("Low|XDiag|Exact", name) else fields(x)
            for x in (result, alone(whole))
        )
        assert_close(found, expected, 2e-3 if "LowRank" in name else 2e-4)
        assert_sharded_like(result, like)
        assert [move for move in MOVES_DATA if move in program.as_text()] == []
        held, held_alone = (p.memory_analysis().temp_size_in_bytes for p in (program, alone))
        tridiagonal = 4 * 384**2 if name == "function" else 0  # Every device holds it.
        assert held - tridiagonal < (held_alone - tridiagonal) / 2


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@slow
def test_bare_calls_shapes_merges_and_intervals(kind):
    mesh, like = placed(TREE, kind)
    shapes = {
        k: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding) for k, x in like.items()
    }
    with jax.set_mesh(mesh):
        first, second = (probing(jd.Rademacher())(each) for each in (like, shapes))
        with pytest.warns(UserWarning, match="same run"):
            pooled = jd.merge(first, second)
        for result in (first, second, pooled, pooled.interval()[0], probing(jd.XDiag())(like)):
            assert_sharded_like(result, like)


@sweep(
    "kind, batch_size",
    [(AxisType.Auto, 8), (AxisType.Auto, None), (AxisType.Explicit, 8), (AxisType.Explicit, None)],
)
def test_gauss_newton_leaves_each_devices_examples_where_they_are(kind, batch_size):
    params = {"stack": normal(2, 16, 16) / 4, "head": normal(16, 5)}

    def model(p, x):
        layer = jax.checkpoint(lambda h, w: (jnp.tanh(h @ w) + h.mean(0), None))
        return jax.lax.scan(layer, x, p["stack"])[0] @ p["head"]

    def run(batch):
        options = {"num_probes": 2, "batch_size": batch_size}
        return fields(
            jd.gauss_newton_diagonal(
                model, "softmax_cross_entropy", params, (batch["x"], None), KEY, **options
            )
        )

    xs = normal(32, 6, 16)
    mesh, batch = placed({"x": (xs, P("x"))}, kind)
    with jax.set_mesh(mesh):
        program = jax.jit(run).lower(batch).compile()
        found = program(batch)
    assert_close(found, run({"x": xs}), 2e-4)
    assert [move for move in MOVES_DATA if move in program.as_text()] == []


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@slow
def test_chosen_entries_of_sharded_leaves(kind):
    def run(like):
        options = {"num_probes": 20, "method": jd.LowRank(16)}
        return jd.entries(coupled, like, KEY, [0, 9000, -1], [8200, 5, -1], **options).value

    mesh, like = placed(TREE, kind)
    with jax.set_mesh(mesh):
        found = run(like)
    assert_close(found, run({k: x for k, (x, _) in TREE.items()}), 2e-3)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@slow
def test_sharded_samples(kind):
    def run(samples):
        return jd.dgsm_from_samples(lambda p: jnp.sin(p["x"]).prod(), samples).value

    points = normal(64, 4)
    mesh, samples = placed({"x": (points, P("x"))}, kind)
    found = [run(samples), jax.jit(run)(samples)]
    with jax.set_mesh(mesh):
        found += [run(samples), run(placed({"x": (points, P(None, "x"))}, kind)[1])]
    assert_close(found, [run({"x": points})] * 4)


@slow
def test_a_sharded_batch():
    def run(batch):
        def mean_loss(p):
            return optax.softmax_cross_entropy(model(p, batch["x"]), batch["y"]).mean()

        params, method = {k: x for k, (x, _) in WEIGHTS.items()}, jd.CurvaturePropagation()
        return fields(jd.hessian_diagonal(mean_loss, params, KEY, num_probes=2, method=method))

    mesh, batch = placed({"x": (BATCH[0], P("x")), "y": (BATCH[1], P("x"))}, AxisType.Explicit)
    expected = run({"x": BATCH[0], "y": BATCH[1]})
    with jax.set_mesh(mesh):
        assert_close(run(batch), expected, 2e-4)


@slow
def test_probes_are_those_of_a_machine_with_one_device(monkeypatch):
    like = {k: x for k, (x, _) in TREE.items()}
    methods = jd.Rademacher(), jd.Gaussian()
    found = [fields(probing(method)(like)) for method in methods]
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    assert_close(found, [fields(probing(method)(like)) for method in methods])


@slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_calibrated_interval_is_sharded_like_the_parameters(kind):
    def intervals(p):
        first = jd.hessian_diagonal(loss, p, KEY)
        again = jd.calibrate(first, jd.hessian_matvec(loss, p), KEY)
        return first.interval()[1], again.interval()[1]

    expected, _ = jax.jit(intervals)({k: x for k, (x, _) in WEIGHTS.items()})
    mesh, params = placed(WEIGHTS, kind)
    with jax.set_mesh(mesh):
        for high in jax.jit(intervals)(params):
            assert_close(high, expected, 2e-3)
            assert_sharded_like(high, params)


@thinned
@sweep("kind", [AxisType.Auto, AxisType.Explicit], quick=[])
def test_lbfgs_keeps_its_history_where_the_parameters_are(kind):
    optimizer = jd.optim.lbfgs(key=KEY, memory_size=2)

    def run(params):
        step, start = stepper(optimizer, loss), (params, optimizer.init(params))
        return jax.lax.fori_loop(0, 3, lambda _, carry: step(*carry), start)

    expected, _ = jax.jit(run)({name: x for name, (x, _) in WEIGHTS.items()})
    mesh, params = placed(WEIGHTS, kind)
    with jax.set_mesh(mesh):
        found, (state, *_) = jax.jit(run)(params)
    assert_close(found, expected, 1e-3)
    assert_sharded_like(state.diagonal, params)
    assert state.diff_params_memory["w"].addressable_shards[0].data.shape == (2, 64, 64)


@thinned
@sweep("kind", [AxisType.Auto, AxisType.Explicit], quick=[])
def test_the_transform_and_minimize_keep_the_sharding(kind):
    def run(params):
        both = [
            jd.value_grad_and_diagonal(loss, method=method)(params, key=KEY)
            for method in (jd.LocalCurvature(), jd.Rademacher())
        ]
        fit = jd.optim.minimize(loss, params, KEY, max_steps=3)
        return [fit.params, *(tree for _, grad, est in both for tree in (grad, est.value))]

    expected = jax.jit(run)({name: x for name, (x, _) in WEIGHTS.items()})
    mesh, params = placed(WEIGHTS, kind)
    with jax.set_mesh(mesh):
        found = jax.jit(run)(params)
    assert_close(found, flat(expected), 1e-3)
    for tree in found:
        assert_sharded_like(tree, params)


@sweep("spec", [None, P("x")])
@sweep("run", [lambda f: f, jax.jit])
def test_a_host_operator_under_an_explicit_mesh(spec, run):
    A = scipy.sparse.diags_array([-1.0, 4, -1], offsets=[-1, 0, 1], shape=(2000, 2000))
    with jax.set_mesh(jax.make_mesh((4,), ("x",), (AxisType.Explicit,))):
        matvec, like = jd.as_operator(scipy.sparse.linalg.aslinearoperator(A))
        like = like if spec is None else jax.device_put(np.zeros(2000, "f4"), spec)
        found = run(lambda key: jd.diagonal(matvec, like, key))(KEY)
    assert_close(found.value, np.full(2000, 4))
