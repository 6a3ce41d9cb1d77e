"""The main calls lower for accelerators, and no product of ours is rounded there."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import jaxdiag as jd
from benchmarks.accelerator import checks
from jaxdiag._core.sampling import threefry
from tests.helpers import KEY, RNG, M, assert_close, sweep

SHAPES = {"table": (7, 8), "kernel": (8, 8, 2), "u": (8, 8), "wide": (8, 2048), "v": (2048, 3)}
PARAMS = {name: RNG.normal(size=shape).astype("f4") for name, shape in SHAPES.items()}
BATCH = RNG.integers(7, size=(6, 5)), np.arange(6) % 3


def dot(a, b):
    """The user's products are marked by their precision, so that any other is one of ours."""
    return jnp.matmul(a, b, precision="high")


def model(p, ids):
    h = jax.lax.conv(p["table"][ids].T[None], p["kernel"], (1,), "SAME", precision="high")[0].T
    h = jax.nn.standardize(dot(jax.nn.softmax(dot(dot(h, p["u"]), h.T)), h))
    return dot(jnp.tanh(dot(h.mean(0), p["wide"])), p["v"])


def loss(p, ids, label):
    return -jax.nn.log_softmax(model(p, ids))[label]


def hessian(method):
    def mean_loss(p):
        return jax.vmap(loss, (None, 0, 0))(p, *BATCH).mean()

    return lambda key: jd.hessian_diagonal(mean_loss, PARAMS, key, num_probes=8, method=method)


def operator(method, A=np.eye(40, dtype="f4") + 1):
    return lambda key: jd.diagonal(*jd.as_operator(A), key, num_probes=16, method=method)


def adahessian(key):
    optimizer = jd.optim.adahessian(0.1, key=key)
    return optimizer.update(M, optimizer.init(M), M, obj_fn=lambda w: dot(w, w).sum())


CALLS = {
    "local": hessian(jd.LocalCurvature()),
    "propagation": hessian(jd.CurvaturePropagation()),
    "plain": hessian(jd.Rademacher()),
    "gauss_newton": lambda key: jd.gauss_newton_diagonal(
        model, "softmax_cross_entropy", PARAMS, BATCH, key, num_probes=8
    ),
    "own loss": lambda key: jd.gauss_newton_diagonal(
        model, lambda o, y: jax.nn.logsumexp(o), PARAMS, BATCH, key
    ),
    "fisher": lambda key: jd.empirical_fisher_diagonal(loss, PARAMS, BATCH),
    "sparse": operator(jd.Rademacher(), sparse.BCOO.fromdense(M)),
    "dense": operator(jd.NormalizedGaussian()),
    "low rank": operator(jd.LowRank()),
    "xdiag": operator(jd.XDiag()),
    "trace": lambda key: jd.trace(*jd.as_operator(M), key, num_probes=16),
    "adaptive": lambda key: jd.adaptive_diagonal(*jd.as_operator(M), key, rtol=0.1, max_probes=99),
    "function": lambda key: jd.function_diagonal(
        jnp.exp, *jd.as_operator(M), key, spectrum=(0, 6), num_probes=8
    ),
    "laplacian": lambda key: jd.laplacian(lambda x: jnp.sin(dot(M, x)), M[0], key, num_probes=8),
    "adahessian": adahessian,
    "dgsm": lambda key: jd.dgsm(jnp.prod, jd.Uniform(np.zeros(3), 1), key, num_samples=64),
    "total": lambda key: jd.total_indices(
        jnp.prod, jd.Uniform(np.zeros(3), 1), key, num_samples=64
    ),
    "sobol": lambda key: jd.sobol_indices(
        jnp.prod, jd.Uniform(np.zeros(3), 1), key, num_samples=64
    ),
    "active": lambda key: jd.active_subspace(
        jnp.prod, jd.Uniform(np.zeros(3), 1), key, num_samples=64, rank=1
    ),
}


def precisions(call, platform):
    exported = jax.export.export(jax.jit(lambda k: jax.tree.leaves(call(k))), platforms=[platform])
    lines = exported(KEY).mlir_module().splitlines()
    products = [line for line in lines if re.search(r"stablehlo\.(dot_general|convolution)", line)]
    return [next(iter(re.findall(r"HIGHEST|HIGH\b", line)), "DEFAULT") for line in products]


@pytest.fixture(params=["cuda", pytest.param("tpu", marks=pytest.mark.slow)])
def platform(request, monkeypatch):
    """jaxdiag then traces as it would on that accelerator."""
    monkeypatch.setattr(jax, "default_backend", lambda: request.param.replace("cuda", "gpu"))
    return request.param


@sweep("name", CALLS, quick=["gauss_newton", "sparse"])
def test_no_product_of_ours_has_the_default_precision(name, platform):
    assert "DEFAULT" not in precisions(CALLS[name], platform)


@sweep("name", ["local", "gauss_newton"], quick=[])
def test_nor_if_a_cpu_exports_it(name):
    assert "DEFAULT" not in precisions(CALLS[name], "tpu")


def test_the_squares_of_a_layer_do_not_take_its_precision(platform):
    def call(key):
        return jd.empirical_fisher_diagonal(lambda w, x: jnp.sin(dot(x, w)), M[0], M).value

    found = precisions(call, platform)
    assert found.count("HIGH") == 1 and set(found) == {"HIGH", "HIGHEST"}
    assert precisions(lambda key: jax.random.normal(key, (3,)) @ M, platform) == ["DEFAULT"]


CHECKS = checks.every_check(is_small=True)


@sweep("name", CHECKS, quick=["diagonal, by unit vectors", "value_grad_and_diagonal"])
def test_only_a_training_step_keeps_the_users_default_precision(name, platform):
    check = CHECKS[name]
    assert ("DEFAULT" in precisions(check.call, platform)) == check.is_training


def test_a_precision_that_the_user_has_set_is_kept(platform):
    with jax.default_matmul_precision("high"):
        assert "HIGH" in precisions(lambda _: jd.diagonal(lambda v: M @ v, 3), platform)


@sweep("call", [jd.hessian_diagonal, lambda f, x: jd.hessian_matvec(f, x)(x)])
def test_custom_rules_and_jitted_functions_take_full_precision_too(call, platform):
    times = jax.custom_vjp(lambda w: M @ w)
    times.defvjp(lambda w: (times(w), None), lambda _, c: (c @ M,))
    loss = jax.jit(lambda w: jnp.tanh(times(w)).sum())
    jax.grad(loss)(M[0])  # JAX now holds a trace at the default precision.
    assert set(precisions(lambda key: call(loss, jax.random.normal(key, (3,))), platform)) == {
        "HIGHEST"
    }


@sweep("method", [jd.Rademacher(), jd.LowRank()])
def test_what_is_traced_for_an_accelerator_runs_on_a_cpu(method, monkeypatch):
    def run(keys):
        return jax.vmap(operator(method))(keys).value

    expected = run(jax.random.split(KEY))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    lowered = jax.jit(run).trace(jax.random.split(KEY)).lower(lowering_platforms=("cpu",))
    assert_close(lowered.compile()(jax.random.split(KEY)), expected, 1e-4)


def test_an_accelerator_draws_the_same_words(platform):
    found = threefry.words(KEY, jnp.int32(0), jnp.arange(100, dtype=jnp.uint32))
    np.testing.assert_array_equal(found, jax.random.bits(KEY, (100,)))
