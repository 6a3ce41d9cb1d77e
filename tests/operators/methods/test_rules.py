"""The rules that every method keeps. A new method is one more row of `CASES`."""

import dataclasses
import pickle
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from tests.helpers import (
    CHECKING,
    KEY,
    Counted,
    assert_close,
    assert_mean,
    flat,
    keys,
    matvec_of,
    off_diagonal_squares,
    slow,
    sweep,
    temporary_bytes,
    thinned,
)

SIZE, PROBES = 24, 12
A = np.random.default_rng(0).normal(size=(SIZE, SIZE)).astype(np.float32) / 4
A += np.diag(np.linspace(-1, 2, SIZE, dtype=np.float32))
SYMMETRIC = (A + A.T) / 2
COLORS = np.arange(SIZE) % 3
SAME_COLOR = COLORS[:, None] == COLORS


def uniform(key, shape, dtype):
    real = jnp.finfo(dtype).dtype
    return jax.random.uniform(key, shape, jnp.float32, -(3**0.5), 3**0.5).astype(real)


def independent(fourth_moment):
    return lambda A: (off_diagonal_squares(A) + (fourth_moment - 1) * abs(np.diag(A)) ** 2) / PROBES


@dataclasses.dataclass
class Case:
    method: object
    variance: Callable | None  # Of each entry, in closed form.
    probes: int = PROBES
    streams: bool = True
    fits: bool = False
    trace_bias: float = 0  # In standard deviations.

    def run(self, matvec, like=SIZE, key=KEY, verb=jd.diagonal, **options):
        return verb(matvec, like, key, num_probes=self.probes, method=self.method, **options)


CASES = {
    "Rademacher": Case(jd.Rademacher(), independent(1)),
    "Sparse": Case(jd.SparseRademacher(1.5), independent(1.5)),
    "Gaussian": Case(jd.Gaussian(), independent(3)),
    "Normalized": Case(jd.NormalizedGaussian(), lambda A: off_diagonal_squares(A) / (PROBES - 2)),
    "Custom": Case(jd.CustomProbes(uniform), independent(9 / 5)),
    "Exact": Case(jd.Exact(), lambda A: np.zeros(len(A)), probes=SIZE),
    "Coloring": Case(jd.Coloring(COLORS), lambda A: off_diagonal_squares(A * SAME_COLOR) / 4),
    "XDiag": Case(jd.XDiag(), None, streams=False, fits=True),
    "LowRank": Case(jd.LowRank(), None, streams=False, fits=True, trace_bias=0.2),
    "Streamed": Case(jd.LowRank(fit_probes=5), None, fits=True),
}

pytestmark = pytest.mark.usefixtures("strict")


# `make test` holds the default method to every rule, and every method to its mean and variance.
@pytest.fixture(params=[pytest.param(n, marks=[] if n == "Rademacher" else slow) for n in CASES])
def case(request):
    return CASES[request.param]


@pytest.mark.parametrize("name", CASES)
@sweep("field", ["real", "complex"])
def test_bias_variance_and_standard_error(name, field):
    case, matrix = CASES[name], A if field == "real" else A + 1j * A[::-1]
    like = jnp.zeros(SIZE, matrix.dtype)
    runs = jax.jit(jax.vmap(lambda key: case.run(matvec_of(matrix), like, key)))(keys(3000))
    squared_errors = np.abs(np.asarray(runs.value) - np.diag(matrix)) ** 2
    assert runs.stderr.dtype == jnp.float32
    assert_mean(runs.value, np.diag(matrix))
    if case.variance is None:
        assert 0.7 < np.mean(np.square(runs.stderr)) / squared_errors.mean() < 1.4
    else:
        assert_mean(squared_errors, case.variance(matrix))
        assert_mean(np.where(runs.stderr < 1e-5, 0, np.square(runs.stderr)), case.variance(matrix))


@thinned
def test_trace_is_the_sum_of_the_diagonal_with_its_own_error(case):
    matvec = matvec_of(SYMMETRIC)
    runs = jax.jit(jax.vmap(lambda key: case.run(matvec, key=key, verb=jd.trace)))(keys(2000))
    assert_close(runs.value[0], np.sum(case.run(matvec, key=keys(2000)[0]).value), 1e-4)
    variance = np.var(np.asarray(runs.value))
    allowed = 1e-5 + case.trace_bias * variance**0.5 / np.trace(A)
    assert_mean(runs.value, np.trace(A), rounding=allowed)
    slack = 0.15 if case.variance else 0.4
    # For a rare key, a fit reports an error that is far too large, and would decide the mean.
    reported = np.minimum(np.square(runs.stderr), 10 * variance if case.fits else np.inf)
    assert np.mean(reported) == pytest.approx(variance, rel=slack, abs=1e-9)


@thinned
def test_batch_size_changes_nothing(case):
    expected = case.run(matvec_of(A))
    for size in (1, 5):
        assert_close(case.run(matvec_of(A), batch_size=size).value, expected.value)
        errors = case.run(matvec_of(A), batch_size=size).stderr
        np.testing.assert_allclose(errors, expected.stderr, 1e-4, 1e-5 * np.abs(A).max())


def test_scale_changes_nothing_else(case):
    expected = case.run(matvec_of(A))
    for scale in (1e-30, 1e-12, 1e12, 1e30):
        found = case.run(matvec_of(A * np.float32(scale)))
        assert_close(np.asarray(found.value, float) / scale, expected.value, 1e-4)
        errors = np.asarray(found.stderr, float) / scale  # Their rounding changes with the digits.
        np.testing.assert_allclose(errors, expected.stderr, 1e-4, 1e-5 * np.abs(A).max())


def test_pytrees_keep_their_structure_and_sums_are_wide(case, x64):
    like = {
        "half": jnp.zeros((2, 5), jnp.bfloat16), "single": jnp.zeros(13, jnp.float32),
        "python": 1.0, "empty": jnp.zeros((0, 2), jnp.float32), "step": 3, "nothing": None,
    }  # fmt: skip

    def matvec(v):
        assert (v["half"].dtype, v["single"].dtype, v["step"]) == (jnp.bfloat16, jnp.float32, 3)
        return jax.tree.map(lambda x: 2 * x, v)

    found = case.run(matvec, like)
    for field in (found.value, found.stderr):
        assert field["step"] is None
        assert jax.tree.map(lambda x: (x.shape, x.dtype.name), field) == {
            "half": ((2, 5), "float32"), "single": ((13,), "float32"), "python": ((), "float64"),
            "empty": ((0, 2), "float32"), "step": None, "nothing": None,
        }  # fmt: skip
    assert abs(flat(found.value).mean() - 2) < 0.7


def test_jit_scan_and_legacy_keys_agree_with_a_bare_call(case):
    traces = []

    @jax.jit
    def scanned(matrices, key):
        traces.append(None)
        return jax.lax.scan(lambda _, B: (None, case.run(matvec_of(B), key=key)), None, matrices)[1]

    scanned(np.stack([A.T, A.T]), jax.random.PRNGKey(5))
    found = scanned(np.stack([A.T, A]), jax.random.PRNGKey(0))
    assert len(traces) == 1
    assert_close(found.value[1], case.run(matvec_of(A)).value)


def test_bare_calls_compile_once_and_are_never_stale(case, caplog):
    first = case.run(matvec_of(A))
    with jax.log_compiles():
        second = case.run(matvec_of(2 * A))
    assert "Compiling" not in caplog.text
    assert_close(second.value, 2 * np.asarray(first.value))


def test_gradient_matches_a_difference(case, x64):
    if case.fits:
        pytest.skip("The low-rank methods hold their fit fixed; test_low_rank.py checks that.")

    def objective(t):
        found = case.run(lambda v: A.astype(float) @ v + t * (A.T.astype(float) @ v))
        return jnp.sum(found.value**2) + jnp.sum(found.stderr)

    both = jax.jit(jax.value_and_grad(objective))
    difference = (both(0.3 + 1e-6)[0] - both(0.3 - 1e-6)[0]) / 2e-6
    assert_close(both(0.3)[1], difference)


def test_nan_reaches_the_result(case):
    found = case.run(lambda v: (A @ v).at[3].multiply(jnp.nan))
    assert np.isnan(found.value[3])
    assert np.isnan(found.stderr[3])


def test_the_budget_is_kept_and_reported(case):
    counted = Counted()
    if isinstance(case.method, jd.XDiag):  # A callback has no adjoint.
        case = dataclasses.replace(case, method=jd.XDiag(symmetric=True))
    found = jax.block_until_ready(case.run(lambda v: SYMMETRIC @ counted(v), batch_size=5))
    assert counted.vectors - found.num_probes in CHECKING and found.num_probes <= case.probes


def test_memory_does_not_grow_with_the_probes(case):
    if not case.streams:
        pytest.skip("The low-rank methods hold their sketch.")

    def memory(probes):
        longer = dataclasses.replace(case, probes=probes)
        return temporary_bytes(lambda key: longer.run(matvec_of(A), key=key, batch_size=4), KEY)

    assert memory(24_000) <= memory(240)


def test_methods_are_frozen_hashable_values(case):
    copy = pickle.loads(pickle.dumps(case.method))
    assert copy == case.method
    assert hash(copy) == hash(case.method)
    with pytest.raises(dataclasses.FrozenInstanceError):
        copy.s = 2


@thinned
def test_hessian_diagonal_is_the_diagonal_of_the_hessian(case):
    found = case.run(lambda x: x @ SYMMETRIC @ x / 2, jnp.zeros(SIZE), verb=jd.hessian_diagonal)
    assert_close(found.value, case.run(matvec_of(SYMMETRIC)).value, 1e-4)
