"""Every rule's claims, against the Jacobians that JAX's own derivatives give.

A new rule needs one row in `EXAMPLES`.
"""

import itertools

import jax
import jax.ad_checkpoint
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxdiag._programs.operations import RULES, Linearity, Rule, rule_of
from jaxdiag._programs.operations.entrywise import (
    Choice,
    Entrywise,
    Kinked,
    Positive,
    SquareRoot,
    Sum,
)
from jaxdiag._programs.operations.lookup import DynamicSlice
from jaxdiag._programs.operations.rule import LayerRule
from jaxdiag._programs.operations.shape import Join, Move, Slicing
from jaxdiag._programs.tracing import compat, programs
from tests.helpers import slow

M, T = (2, 3), (2, 3, 4)
ROWS = np.array([[1, 0], [1, 1], [0, 2]])


def pooled(combine, start):
    return lambda x: lax.reduce_window(x, start, combine, (1, 2, 2), (1, 1, 2), "SAME")


MAX_POOL = pooled(lax.max, -np.inf)


def convolved(x, kernel, **options):
    layout = "NWC", "OIW", "CNW"
    return lax.conv_general_dilated(x, kernel, (2,), [(1, 2)], (2,), (2,), layout, **options)


def named(collective):
    return jax.vmap(lambda x: collective(x, "i"), axis_name="i", out_axes=None)


BINARY = "add sub mul div max min rem atan2 eq ne ge gt le lt"
UNARY = """abs acos asin asinh atan atanh cbrt ceil cos cosh digamma erf erf_inv erfc exp exp2 expm1
floor is_finite lgamma log log1p logistic neg round rsqrt sign sin sinh sqrt square stop_gradient
tan tanh bessel_i0e bessel_i1e"""
# Each row is a primitive, a function that uses it, and the shapes of that function's arguments.
EXAMPLES = [
    ("dot_general", lambda a, b: jnp.einsum("bij,kjb->bik", a, b), T, (2, 4, 2)),
    ("dot_general", jnp.matmul, (3, 4), (4,)),
    ("conv_general_dilated", convolved, (2, 4, 3), (2, 3, 2)),
    ("conv_general_dilated", lambda *x: convolved(*x, feature_group_count=2), (2, 3, 4), (2, 2, 2)),
    ("conv_general_dilated", lambda *x: convolved(*x, batch_group_count=2), (4, 3, 2), (2, 2, 2)),
    ("ragged_dot_general", lambda x, w: lax.ragged_dot(x, w, jnp.array([1, 2])), (4, 3), T),
    ("gather", lambda x: x[ROWS], (3, 2)),
    ("gather", lambda x: x[:, ROWS[:, 0]], T),
    ("gather", jax.vmap(lambda x: x[ROWS[0]]), T),
    ("gather", lambda x: jnp.take_along_axis(x, ROWS.T, 1), M),
    ("scatter-add", lambda x, u: x.at[:, ROWS[:, 0]].add(u), T, T),
    ("scatter-add", lambda x, u: jax.vmap(lambda x, i, u: x.at[i].add(u))(x, ROWS.T, u), M, M),
    ("scatter", lambda x, u: x.at[:, 1].set(u), T, (2, 4)),
    ("dynamic_slice", lambda x: lax.dynamic_slice(x, (0, 1, 1), (2, 2, 4)), T),
    ("dynamic_update_slice", lambda x, u: lax.dynamic_update_slice(x, u, (1, 1)), M, (2, 2)),
    ("reshape", lambda x: x.reshape(4, 6), T),
    ("broadcast_in_dim", lambda x: lax.broadcast_in_dim(x, T, (0, 2)), (2, 1)),
    ("tile", lambda x: lax.tile(x, (1, 2)), M),
    ("transpose", lambda x: x.transpose(2, 0, 1), T),
    ("squeeze", jnp.squeeze, (2, 1, 3)),
    ("rev", lambda x: x[:, ::-1], T),
    ("concatenate", lambda *x: lax.concatenate(x, 1), M, (2, 2)),
    ("stack", lambda *x: jnp.stack(x, 1), M, M),
    ("slice", lambda x: lax.slice(x, (0, 1, 0), (2, 3, 4), (1, 1, 2)), T),
    ("split", lambda x: lax.split(x, (1, 2), 1), T),
    ("unstack", lambda x: jnp.unstack(x, axis=1), T),
    ("pad", lambda x, fill: lax.pad(x, fill, [(0, 0, 0), (1, -1, 0), (0, 0, 1)]), T, ()),
    ("reduce_sum", lambda x: x.sum(1), T),
    ("argmax", lambda x: x.argmax(1), T),
    ("argmin", lambda x: x.argmin(0), T),
    ("reduce_max", lambda x: x.max((0, 2)), T),
    ("reduce_min", lambda x: x.min(1), T),
    ("psum", named(lax.psum), T),
    ("reduce_window_sum", pooled(lax.add, 0.0), T),
    ("reduce_window_max", MAX_POOL, T),
    ("reduce_window_min", pooled(lax.min, np.inf), T),
    ("select_and_gather_add", lambda x, t: jax.jvp(MAX_POOL, (x,), (t,))[1], T, T),
    ("select_and_scatter_add", lambda x, c: jax.vjp(MAX_POOL, x)[1](c), T, (2, 3, 2)),
    *((n, lambda x, n=n: getattr(lax, n)(x, 1), T) for n in ("cummax", "cummin", "cumsum")),
    *((n, lambda x, n=n: getattr(lax, n)(x, 1), M) for n in ("cumprod", "cumlogsumexp")),
    ("convert_element_type", lambda x: x.astype(jnp.float16), M),
    ("device_put", jax.device_put, M),
    ("polygamma", lambda x: jax.grad(lambda x: lax.digamma(x).sum())(x), M),
    ("copy", jnp.copy, M),
    ("name", lambda x: jax.ad_checkpoint.checkpoint_name(x, "x"), M),
    ("reduce_precision", lambda x: lax.reduce_precision(x, 8, 23), M),
    ("add_any", jax.grad(lambda x: jnp.sum(jnp.sin(x) + jnp.cos(x))), M),
    ("select_n", lambda a, b: lax.select(ROWS.T > 0, a, b), M, M),
    ("clamp", lambda low, x: lax.clamp(low, x, low + 0.2), M, M),
    ("integer_pow", lambda x: x**3, M),
    ("pow", lambda x: x**1.5, M),
    ("acosh", lambda x: lax.acosh(1 + x), M),
    ("one_minus_square", jax.grad(lambda x: jnp.tanh(x).sum()), M),
    *((name, getattr(lax, name), M, (1, 3)) for name in BINARY.split()),
    *((name, getattr(lax, name), M) for name in UNARY.split()),
]
NO_ROW = {
    "no real derivative to compare with": "and complex conj imag not or pmax pmin real",
    "tests/devices has them, on a mesh": "psum_invariant pvary reshard sharding_constraint",
    "the name under an upgrade flag": "CheckpointName",
}


def test_every_rule_that_claims_anything_has_a_row():
    def claims(rule):
        keeps_axes = type(rule).axis_pairs is not Rule.axis_pairs
        return keeps_axes or rule.linearity is not Linearity.NONLINEAR or not rule.can_be_mapped

    covered = {row[0] for row in EXAMPLES} | set(" ".join(NO_ROW.values()).split())
    assert {name for name, rule in RULES.items() if claims(rule)} == covered


class Example:
    """One equation, at random operands."""

    def __init__(self, name, function, *shapes):
        rng = np.random.default_rng(0)
        self.normal = lambda *shape: rng.normal(size=shape).astype("f4")
        args = [rng.uniform(0.2, 0.9, shape).astype("f4") for shape in shapes]
        self.eqn = None

        def apply(eqn, operands):
            if compat.name(eqn) == name:
                self.eqn, self.operands = eqn, [jnp.asarray(x) for x in operands]
            elif compat.name(eqn) == "jit":
                return programs.interpret(programs.bodies(eqn)[0], operands, apply)
            return compat.bind(eqn, operands)

        programs.interpret(jax.make_jaxpr(function)(*args), args, apply)
        if self.eqn is None and name == "one_minus_square":
            pytest.skip("This version of JAX does not have it.")
        self.rule = rule_of(self.eqn)
        floats = [jnp.issubdtype(x.dtype, jnp.floating) for x in self.operands]
        self.positions = list(itertools.compress(range(len(floats)), floats))
        if name == "polygamma":  # JAX has no derivative in its order.
            self.positions = [1]

    def function(self, position, spelling=None):
        """The results, in float32, as a function of one operand."""

        def run(x):
            operands = [*self.operands[:position], x, *self.operands[position + 1 :]]
            results = spelling(operands) if spelling else compat.bind(self.eqn, operands)
            return [y.astype("f4") for y in results]

        return run

    def jacobians(self, position, spelling=None):
        """For each result, with that result's axes first."""
        function, x = self.function(position, spelling), self.operands[position]
        # Column by column, since JAX cannot `vmap` every operation.
        units = jnp.eye(x.size).reshape(-1, *x.shape)
        columns = lax.map(lambda unit: jax.jvp(function, (x,), (unit,))[1], units)
        columns = jax.device_get(columns)
        return [np.moveaxis(each, 0, -1).reshape(each.shape[1:] + x.shape) for each in columns]

    def curvature(self):
        """Whether the second derivative is anywhere nonzero, for each pair of operands."""

        def total(floats):
            given = dict(zip(self.positions, floats, strict=True))
            results = compat.bind(self.eqn, [given.get(i, x) for i, x in enumerate(self.operands)])
            return sum(jnp.sum(y * abs(self.normal(*y.shape))) for y in results)

        point = [self.operands[i] for i in self.positions]
        _, product = jax.linearize(jax.grad(total), point)

        def column(n):
            vector = [self.normal(*x.shape) * np.float32(m == n) for m, x in enumerate(point)]
            return [np.any(block) for block in jax.jit(product)(vector)]

        return np.array([column(n) for n in range(len(point))])


def check_linearity(example):
    linearity = example.rule.linearity
    if linearity is Linearity.CONSTANT:
        assert not any(each.any() for i in example.positions for each in example.jacobians(i))
    elif linearity is not Linearity.NONLINEAR:
        curvature = example.curvature()
        assert linearity is not Linearity.LINEAR or not curvature.any()
        for n, position in enumerate(example.positions):
            assert not (example.rule.is_linear_in(position) and curvature[n, n])


def check_axes(example, position, jacobians):
    for jacobian in jacobians:
        indices = np.nonzero(jacobian)
        first = jacobian.ndim - example.operands[position].ndim
        for a, b in (example.rule.aligned_axes(example.eqn, position) or {}).items():
            np.testing.assert_array_equal(indices[first + a], indices[b])


def check_squares(example, position, jacobians):
    def squared(operands):
        return example.rule.squared(example.eqn, operands, position)

    if example.rule.is_linear_in(position):
        for found, jacobian in zip(example.jacobians(position, squared), jacobians, strict=True):
            np.testing.assert_allclose(found, jacobian**2, rtol=1e-5)


def check_weight_gradients(example, position, jacobians):
    rule, eqn = example.rule, example.eqn
    if not (isinstance(rule, LayerRule) and rule.is_layer(eqn, position)):
        return
    (jacobian,) = jacobians
    shape = eqn.outvars[0].aval.shape
    cotangent = example.normal(2, 2, 3, 2, *shape)  # Microbatches, sides, probes and steps.
    other = example.operands[1 - position]
    other = jnp.broadcast_to(other, (2, 1, 1, 2, *other.shape))
    found = rule.weight_gradients(eqn, position, jnp.asarray(cotangent), other)
    expected = np.tensordot(cotangent.sum(3), jacobian, len(shape))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def check_spellings(example, position, jacobians):
    rule, eqn, x = example.rule, example.eqn, example.operands[position]
    for spelling in filter(None, [rule.before_vmap(eqn), rule.inside_cpu_loop(eqn)]):
        (mapped,) = jax.vmap(example.function(position, spelling))(x[None])
        np.testing.assert_allclose(mapped[0], example.function(position)(x)[0], atol=1e-5)
        np.testing.assert_allclose(example.jacobians(position, spelling), jacobians, atol=1e-5)
    assert rule.can_be_mapped or rule.before_vmap(eqn)


def check_class(example, position, jacobians):
    """What the rule's class says of it."""
    rule, eqn, x = example.rule, example.eqn, example.operands[position]
    function = example.function(position)
    for number, jacobian in enumerate(jacobians):
        matrix = jacobian.reshape(-1, x.size)
        assert not rule.reads_one_entry(eqn, position) or (matrix != 0).sum(1).max() <= 1
        assert not rule.feeds_one_entry(eqn, position) or (matrix != 0).sum(0).max() <= 1
        if isinstance(rule, Move | Choice | DynamicSlice):
            assert set(matrix.ravel()) <= {0, 1} and matrix.sum(1).max() <= 1
        if isinstance(rule, Join | DynamicSlice):
            assert matrix.sum(0).max() == 1
        if isinstance(rule, Slicing):
            inside = jacobian[(..., *(slice(*ends) for ends in rule.box(eqn, number)))]
            assert inside.sum() == jacobian.sum()
        if isinstance(rule, Sum):
            assert set(matrix.ravel()) == {0, rule.signs[position]}
    if isinstance(rule, SquareRoot):
        ratios = np.asarray(function(4 * x)[0] / function(x)[0])
        np.testing.assert_allclose(np.abs(np.log2(ratios)), 1, rtol=1e-5)
    if isinstance(rule, Positive):
        values = function(20 * x - 10)[0]
        assert values.min() > 0 and values.max() <= (rule.upper_bound or np.inf)
    if isinstance(rule, Entrywise) and rule.is_linear_in(position) and not isinstance(rule, Kinked):
        np.testing.assert_allclose(jax.jacfwd(function)(-x), jacobians, rtol=1e-5)


def check_rows(example):
    rule, eqn = example.rule, example.eqn
    whole = compat.bind(eqn, example.operands)[0]
    for axis, length in enumerate(whole.shape):
        rows = np.arange(length)[:0:-1]
        if len(rows) and (changes := rule.for_some_rows(eqn, axis, len(rows))) is not None:
            axes = [rule.row_axes(eqn, i).get(axis) for i in range(len(example.operands))]
            pairs = zip(example.operands, axes, strict=True)
            parts = [x if own is None else x.take(rows, own) for x, own in pairs]
            found = compat.bind(eqn, parts, **changes)[0]
            np.testing.assert_allclose(found, whole.take(rows, axis), rtol=1e-5)


def check(example):
    check_linearity(example)
    check_rows(example)
    for position in example.positions:
        jacobians = example.jacobians(position)
        for each in (
            check_axes,
            check_squares,
            check_weight_gradients,
            check_spellings,
            check_class,
        ):
            each(example, position, jacobians)


QUICK = ["dot_general", "conv_general_dilated", "ragged_dot_general", "gather", "split", "div"]


@pytest.mark.parametrize(
    "row", [pytest.param(row, id=row[0], marks=[] if row[0] in QUICK else slow) for row in EXAMPLES]
)
def test_rule(row):
    check(Example(*row))


@pytest.mark.parametrize(
    "row", [("max", lambda x: lax.max(x, x), M), ("reduce_max", lambda x: (0 * x).max(1), M)]
)
def test_squares_where_entries_are_tied(row):
    example = Example(*row)
    check_squares(example, 0, example.jacobians(0))


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("sin", Entrywise(Linearity.LINEAR)),
        ("mul", Entrywise(Linearity.LINEAR)),
        ("sub", Entrywise(Linearity.LINEAR)),
        ("cumsum", Entrywise(Linearity.LINEAR)),
        ("square", SquareRoot()),
    ],
)
def test_a_wrong_rule_is_caught(name, wrong, monkeypatch):
    monkeypatch.setitem(RULES, name, wrong)
    with pytest.raises(AssertionError):
        check(Example(*next(row for row in EXAMPLES if row[0] == name)))
