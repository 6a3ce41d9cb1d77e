"""One test for each thing that `compat.py` reads of JAX. If one fails, JAX has changed it."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxdiag._core.runtime import host
from jaxdiag._programs.tracing import compat, programs
from tests.helpers import ROOT, switched_on

X = jnp.arange(3.0)


def last_equation(function, *args):
    return programs.traced(function, *(args or [X])).program.jaxpr.eqns[-1]


def with_rule(kind):
    if kind == "remat2":
        return jax.checkpoint(lambda x: jnp.sin(x))
    if kind == "custom_jvp_call":
        function = jax.custom_jvp(lambda x: jnp.sin(x))
        function.defjvp(lambda x, t: (jnp.sin(x[0]), t[0]))
    else:
        function = jax.custom_vjp(lambda x: jnp.sin(x))
        function.defvjp(lambda x: (jnp.sin(x), None), lambda _, g: (g,))
    return function


FLAGS = {"remat2": "jax_remat3", "custom_jvp_call": "jax_custom_jvp3"}
FLAGS["custom_vjp_call"] = "jax_custom_vjp3"
under_each_flag = pytest.mark.parametrize("kind", FLAGS)


def both_forms(kind):
    with switched_on([FLAGS[kind]]):
        upgraded = last_equation(with_rule(kind))
    return last_equation(with_rule(kind)), upgraded


@under_each_flag
def test_name(kind):
    assert [compat.name(eqn) for eqn in both_forms(kind)] == [kind, kind]


def test_is_upgraded():
    assert [compat.is_upgraded(eqn) for eqn in both_forms("remat2")] == [False, True]


def test_parameters():
    assert all("policy" in compat.parameters(eqn) for eqn in both_forms("remat2"))


@under_each_flag
def test_programs_in(kind):
    for eqn in both_forms(kind):
        assert "sin" in [compat.name(inner) for inner in programs.within(eqn)]


def test_bind():
    eqn = last_equation(lambda x: x**2)
    assert compat.bind(eqn, [X], y=3)[0].tolist() == [0, 1, 8]
    assert compat.bind(last_equation(jax.nn.softplus), [0 * X])[0][0] == pytest.approx(0.693147)


def draw(key):
    return jax.random.bits(key, (3,))


def test_bind_here():
    key = jax.random.key(0)
    with jax.threefry_partitionable(False):
        eqn, own = last_equation(draw, key), draw(key).tolist()
    assert compat.bind(eqn, [key])[0].tolist() == own
    assert compat.bind_here(eqn, [key])[0].tolist() == draw(key).tolist() != own


def test_settings():
    with jax.threefry_partitionable(False):
        other = compat.settings(last_equation(lax.sin))
    usual = {compat.settings(last_equation(lax.sin)) for _ in range(2)}
    assert len(usual) == 1 and other not in usual


def test_scopes():
    assert "BatchNorm" in compat.scopes(last_equation(jax.named_call(lax.sin, name="BatchNorm")))


def test_scan_counts():
    def scanned(x):
        return lax.scan(lambda pair, y: ((pair[1] * x, pair[0] + y), None), (x, x), x)

    assert compat.scan_counts(last_equation(scanned)) == (1, 2)


def test_branch_platforms():
    by_platform = last_equation(lambda x: lax.platform_dependent(x, tpu=lax.sin, default=lax.cos))
    assert compat.branch_platforms(by_platform) == (("tpu",), None)
    plain = last_equation(lambda x: lax.cond(x[0] > 0, lax.sin, lax.cos, x))
    assert compat.branch_platforms(plain) is None


def test_remat_like():
    policy = jax.checkpoint_policies.dots_saveable
    eqn = last_equation(jax.checkpoint(lambda x: jnp.sin(x), policy=policy, prevent_cse=False))

    def rebuilt(x):
        return compat.remat_like(eqn, lambda operands: [X * operands[0] ** 2], [x])[0]

    assert jax.grad(lambda x: rebuilt(x).sum())(X).tolist() == [0, 2, 8]
    params = last_equation(rebuilt).params
    assert (params["policy"], params["prevent_cse"]) == (policy, False)
    assert params.keys() == eqn.params.keys()


def test_beneath_vmaps():
    found = []

    def look(x):
        found.append(compat.beneath_vmaps(x))
        return x

    jax.vmap(jax.vmap(look))(X[None])
    jax.jvp(jax.vmap(look), (X,), (X,))
    assert [isinstance(x, jax.core.Tracer) for x in found] == [False, True]


def test_varying_mesh_axes():
    found = []

    def look(x):
        found.extend(compat.varying_mesh_axes(jax.typeof(y)) for y in (x, lax.psum(x, "i")))
        return x

    mesh = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,))
    jax.eval_shape(jax.shard_map(look, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i")), X)
    assert found == [{"i"}, set()]


def test_each_function_has_its_test():
    names = [name for name, _ in inspect.getmembers(compat, inspect.isfunction)]
    assert [name for name in names if f"test_{name}" not in globals()] == []


@pytest.mark.parametrize(
    "word",
    ["batch_dim", '"_prim"', "ft_in", "remat_p", "manual_axis_type", "source_info", "get_bind_par"],
)
def test_nothing_else_reads_them(word):
    readers = [path.name for path in ROOT.glob("jaxdiag/**/*.py") if word in path.read_text()]
    assert readers == ["compat.py"]


def test_has_symbolic_zeros():
    def told(symbolic_zeros):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, t: (x[0], t[0]), symbolic_zeros=symbolic_zeros)
        return compat.has_symbolic_zeros(jax.make_jaxpr(same)(1.0).eqns[0])

    assert (told(True), told(False)) == (True, False)


@under_each_flag
def test_definition(kind):
    classic, upgraded = both_forms(kind)
    assert compat.definition(classic) is classic.primitive
    assert isinstance(compat.definition(upgraded), type) == compat.is_upgraded(upgraded)


def test_with_partitions_alone():
    mesh = jax.sharding.AbstractMesh((2, 2), ("x", "y"), (jax.sharding.AxisType.Explicit,) * 2)
    for deferred in ({"reduced": {"y"}}, {"unreduced": {"y"}}):
        sharding = jax.NamedSharding(mesh, jax.P("x", None, **deferred))
        assert compat.with_partitions_alone(sharding).spec == jax.P("x", None)


def test_is_for_export():
    def call(x):
        return host.in_numpy(np.cumsum, (), x, like=x)

    x = jnp.ones(3)
    assert jax.jit(call)(x).tolist() == [1, 2, 3]
    assert jax.export.export(jax.jit(call))(x).call(x).tolist() == [0, 0, 0]
