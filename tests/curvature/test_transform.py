"""`value_grad_and_diagonal`, against `jax.value_and_grad` and `hessian_diagonal` called apart."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx
from jax.experimental.ode import odeint

import jaxdiag as jd
from tests.curvature.networks import NESTS, STEPS, P, X, clipped_gradient, head, random_function
from tests.helpers import KEY, assert_close, dense_hessian, flat, keys, slow, sweep, thinned


def mlp(p, x=X, scale=1.0):
    hidden = jnp.tanh(x @ p["u"] + p["b"])
    aux = {"variance": hidden.var(0), "guess": hidden.argmax(1), "name": "mlp", "none": None}
    return scale * head(hidden @ p["v"]) + 0.1 * jnp.sum(p["u"] ** 2), aux


def check(loss, params, has_aux=False, **options):
    def apart(params):
        own = {"method": jd.LocalCurvature(), "num_probes": 1} | options
        own["num_probes"] = own["num_probes"] if own["method"]._needs_budget else None
        est = jd.hessian_diagonal(loss, params, KEY, has_aux=has_aux, **own)
        return *jax.value_and_grad(loss, has_aux=has_aux)(params), est

    found = jax.jit(jd.value_grad_and_diagonal(loss, 0, has_aux, **options))(params, key=KEY)
    expected = jax.jit(apart)(params)
    structures = [jax.tree.structure((*x[:2], x[2].value, x[2].stderr)) for x in (found, expected)]
    assert structures[0] == structures[1] and found[2]._kind == expected[2]._kind
    assert_close(found[:2], flat(expected[:2]), 1e-4)
    assert_close(found[2].value, flat(expected[2].value), 1e-3)
    np.testing.assert_allclose(
        flat(found[2].stderr),
        flat(expected[2].stderr),
        1e-2,
        1e-4 * abs(flat(found[2].value)).max(),
    )
    assert found[2].num_probes == expected[2].num_probes


@pytest.mark.filterwarnings("ignore:LocalCurvature cannot look inside")
@sweep("method", [jd.LocalCurvature(), jd.Rademacher(), jd.Exact()])
def test_a_loss_writes_to_its_ref_and_prints_once(method, capsys):
    calls = jax.new_ref(0.0)

    def loss(w):
        calls[...] += 1
        jax.debug.print("running")
        return calls[...] * jnp.sum(w**2)

    value, grad, found = jd.value_grad_and_diagonal(loss, method=method)(jnp.ones(2), key=KEY)
    jax.effects_barrier()
    assert (calls[...], capsys.readouterr().out) == (1, "running\n")
    assert_close([value, grad, found.value], np.full(5, 2))
    optimizer = jd.optim.hessian_diagonal_fn(KEY)
    optimizer.update(None, optimizer.init(grad), grad, obj_fn=loss)
    assert calls[...] == 1


@pytest.mark.parametrize("argnums", [np.array([0, 1]), np.int64(1), range(2), jnp.array(1)])
def test_argnums_may_be_any_integers(argnums):
    def loss(a, b):
        return a**2 * b**3

    _, grad, _ = jax.jit(jd.value_grad_and_diagonal(loss, argnums))(2.0, 3.0, key=KEY)
    assert grad == ((108, 108) if np.ndim(argnums) else 108)


METHODS = {
    "LocalCurvature": {},
    "one plain probe": {"method": jd.Rademacher()},
    "one normal probe": {"method": jd.Gaussian()},
    "one sparse probe": {"method": jd.SparseRademacher(2)},
    "plain probes": {"method": jd.NormalizedGaussian(), "num_probes": 6},
    "batches": {"method": jd.CurvaturePropagation(), "num_probes": 7, "batch_size": 2},
    "reduced": {
        "method": jd.CurvaturePropagation(),
        "num_probes": 4,
        "reduce": lambda d: d["u"].sum(),
    },
    "Exact": {"method": jd.Exact()},
    "Coloring": {"method": jd.Coloring(np.arange(39) % 3)},
    "XDiag": {"method": jd.XDiag(), "num_probes": 8},
    "Auto": {"method": jd.Auto(), "num_probes": 16},
}


@thinned
@sweep("name", METHODS, quick=["LocalCurvature", "one plain probe"])
def test_every_method_gives_what_the_two_calls_give(name):
    def loss(p):
        value, aux = mlp(p)
        return value, (aux["variance"], aux["guess"])

    check(loss, P, True, **METHODS[name])


@thinned
@sweep("seed", range(4), quick=[])
def test_random_programs_with_loops_and_branches(seed):
    function = random_function(seed, STEPS)
    options = [{}, {"num_probes": 4, "batch_size": 2}][seed % 2]
    check(lambda p: (head(y := function(p, X)), y), P, True, **options)


@thinned
@slow
@pytest.mark.parametrize("method", [jd.LocalCurvature(), jd.Rademacher()])
@pytest.mark.parametrize("kind", ["clipped", "ode", "table", "statistics of each layer"])
def test_custom_rules_tables_and_scanned_aux(kind, method):
    def layer(h, w):
        return jnp.tanh(h @ w), h.std(0)

    loss = {
        "clipped": lambda p: (head(clipped_gradient(X @ p["u"]) @ p["v"]), ()),
        "ode": lambda p: (head(odeint(lambda h, t, w: h @ w, X, jnp.arange(2.0), p["u"])[1]), ()),
        "table": lambda p: (head(jnp.sin(p["u"][jnp.array([0, 2, 2, 1])]) @ p["u"].T), ()),
        "statistics of each layer": lambda p: (
            head((found := jax.lax.scan(jax.checkpoint(layer), X, p["stack"]))[0]),
            found[1],
        ),
    }[kind]
    check(loss, P, True, method=method, num_probes=2)


def test_argnums_keywords_and_any_aux():
    def loss(x, count, p, *, scale):
        return mlp(p, x[:count], scale)

    value, grad, est = jd.value_grad_and_diagonal(loss, (-1, 0), True, method=jd.Exact())(
        X, 4, P | {"steps": 3}, scale=2.0
    )
    (expected, aux), gradient = jax.value_and_grad(loss, (2, 0), True)(X, 4, P, scale=2.0)
    assert value[1].pop("name") == aux.pop("name") and grad[0].pop("steps") is None
    assert_close((value, grad), flat(((expected, aux), gradient)))
    hessian = dense_hessian(lambda pair: loss(pair[1], 4, pair[0], scale=2.0)[0], (P, X))
    assert_close(flat(est.value), np.diag(hessian))


@pytest.mark.parametrize(
    ("loss", "options", "args", "message"),
    [
        (jnp.sin, {}, [X], "scalar"),
        (jnp.sum, {"has_aux": True}, [X], "pair"),
        (lambda x: (x.sum(), x), {}, [X], "has_aux=True"),
        (jnp.sum, {"argnums": 1}, [X], "given 1 positional"),
        (jnp.sum, {}, [jnp.arange(3)], "floating-point"),
    ],
)
def test_mistakes_raise_what_jax_raises(loss, options, args, message):
    with pytest.raises(TypeError):
        jax.value_and_grad(loss, **options)(*args)
    with pytest.raises(TypeError, match=message):
        jd.value_grad_and_diagonal(loss, **options)(*args, key=KEY)


def test_a_missing_key_is_named():
    with pytest.raises(TypeError, match="`key` is needed"):
        jd.value_grad_and_diagonal(jnp.sum)(X)


def matrix_products(function, *args):
    """In the program as it is lowered, before the compiler can merge any that are the same."""
    return jax.jit(function).lower(*args).as_text().count("dot_general")


@sweep("method", [jd.LocalCurvature(), jd.CurvaturePropagation(), jd.Rademacher()])
@sweep("nest", [lambda f, *args: f(*args), NESTS[0], NESTS[3]])
def test_no_pass_is_run_twice(method, nest):
    """Beside the diagonal's own products, it takes only each weight's gradient."""

    def loss(p):
        return head(nest(lambda h, _, p: jnp.tanh(h @ p["u"]), jnp.sin(X @ p["v"]), X, p))

    alone = functools.partial(jd.hessian_diagonal, loss, key=KEY, method=method, num_probes=1)
    together = functools.partial(jd.value_grad_and_diagonal(loss, method=method), key=KEY)
    assert matrix_products(together, P) == matrix_products(alone, P) + 2


@slow
def test_a_print_happens_once():
    calls = []

    def loss(p):
        jax.debug.callback(lambda _: calls.append(1), p["b"])
        return mlp(p)[0]

    jax.block_until_ready(jd.value_grad_and_diagonal(loss, num_probes=4)(P, key=KEY))
    jax.effects_barrier()
    assert len(calls) == 1


@slow
def test_scan_vmap_and_grad():
    f = jd.value_grad_and_diagonal(lambda p, x: mlp(p, x)[0])
    batches, each = jnp.stack([X, 2 * X]), keys(2)
    expected = jax.tree.map(
        lambda *x: jnp.stack(x), *(f(P, x, key=k) for x, k in zip(batches, each, strict=True))
    )
    mapped = jax.vmap(f, (None, 0))(P, batches, key=each)
    scanned = jax.lax.map(lambda pair: f(P, pair[0], key=pair[1]), (batches, each))
    for found in (mapped, scanned):
        assert_close((*found[:2], found[2].value), flat((*expected[:2], expected[2].value)), 1e-4)
    assert_close(jax.grad(lambda p: f(p, X, key=KEY)[0])(P), flat(f(P, X, key=KEY)[1]), 1e-4)


def in_linen():
    class Net(linen.Module):
        @linen.compact
        def __call__(self, x):
            h = linen.BatchNorm(use_running_average=False)(linen.Dense(8, use_bias=False)(x))
            return linen.Dense(3)(linen.Dropout(0.3, deterministic=False)(linen.gelu(h)))

    variables = Net().init(KEY, X)

    def loss(params):
        y, new = Net().apply(variables | {"params": params}, X, rngs=KEY, mutable="batch_stats")
        return head(y), new

    return loss, variables["params"]


def in_nnx():
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(3, 8, use_bias=False, rngs=rngs), nnx.BatchNorm(8, rngs=rngs), nnx.gelu
    net = nnx.Sequential(*layers, nnx.Dropout(0.3, rngs=rngs), nnx.Linear(8, 3, rngs=rngs))
    graph, params, rest = nnx.split(net, nnx.Param, ...)

    def loss(params):
        own = nnx.merge(graph, params, rest, copy=True)
        return head(own(X)), nnx.state(own, nnx.BatchStat)

    return loss, params


def in_equinox():
    def make():
        norm = eqx.nn.BatchNorm(8, "batch", mode="batch")
        first, last = eqx.nn.Linear(3, 8, False, key=KEY), eqx.nn.Linear(8, 3, key=KEY)
        return eqx.nn.Sequential([first, norm, eqx.nn.Lambda(jnp.tanh), eqx.nn.Dropout(0.3), last])

    net, running = eqx.nn.make_with_state(make)()
    arrays, rest = eqx.partition(net, eqx.is_inexact_array)

    def loss(arrays):
        def one(x, key):
            return eqx.combine(arrays, rest)(x, jax.tree.map(jnp.copy, running), key=key)

        y, new = jax.vmap(one, out_axes=(0, None), axis_name="batch")(X, keys(4))
        return head(y), new

    return loss, arrays


@thinned
@slow
@pytest.mark.parametrize("make", [in_linen, in_nnx, in_equinox])
def test_stock_models_keep_their_batch_statistics(make):
    check(*make(), True)


@slow
def test_a_whole_equinox_module():
    net = eqx.nn.MLP(3, 3, 4, 1, jnp.tanh, key=KEY)

    def loss(net):
        return head(jax.vmap(net)(X))

    found = eqx.filter_jit(jd.value_grad_and_diagonal(loss))(net, key=KEY)
    expected = eqx.filter_value_and_grad(loss)(net)
    assert jax.tree.structure(found[:2]) == jax.tree.structure(expected)
    assert_close(found[:2], flat(expected))
