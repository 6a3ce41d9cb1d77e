import dataclasses

import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from tests.helpers import KEY, assert_close, flat, keys, slow

A = np.random.default_rng(0).normal(size=(24, 24)).astype(np.float32) + 3 * np.eye(
    24, dtype=np.float32
)
LIKE = {"large": jnp.zeros((4, 5)), "none": jnp.zeros(0), "one": 0.0, "small": jnp.zeros(3)}


def matvec(v):
    point, unravel = jax.flatten_util.ravel_pytree(v)
    return unravel(A @ point)


@pytest.fixture(scope="module")
def estimate():
    return jd.diagonal(matvec, LIKE, KEY, num_probes=5, method=jd.Gaussian())


def test_its_figures_are_those_of_the_dense_matrix(estimate):
    check = jax.jit(lambda e: jd.spot_check(e, matvec, KEY, num_entries=99))(estimate)
    exact = np.diag(A)
    errors = abs(flat(estimate.value) - exact)
    low, high = (flat(bound) for bound in estimate.interval(0.05))
    np.testing.assert_array_equal(check.entries, np.arange(24))
    assert_close(check.exact, exact)
    assert_close(check.median_error, np.median(errors / abs(exact)))
    assert_close(check.norm_error, np.linalg.norm(errors) / np.linalg.norm(exact))
    assert_close(check.coverage, np.mean((low <= exact) & (exact <= high)))
    assert check.nonlinearity < 1e-6


@slow
def test_entries_are_spread_over_the_leaves_and_random_within_them(estimate):
    def entries(count):
        return np.asarray(
            jax.vmap(lambda k: jd.spot_check(estimate, matvec, k, num_entries=count).entries)(
                keys(200)
            )
        )

    found = entries(7)
    assert np.all(np.diff(found) > 0)
    assert {tuple(np.histogram(row, [0, 20, 21, 24])[0]) for row in found} == {(3, 1, 3)}
    assert set(found.ravel()) == set(range(24))
    leaves = np.searchsorted([20, 21], entries(2), side="right")
    assert {tuple(row) for row in leaves} == {(0, 1), (0, 2), (1, 2)}


def test_a_biased_estimate_is_found_out_and_printed():
    d = {"w": jnp.array([[1.0, 2.0], [0.0, 0.0]]), "x": jnp.zeros(3)}

    def scale(v):
        return jax.tree.map(jnp.multiply, d, v)

    right = jd.diagonal(scale, d, KEY, method=jd.Exact())
    wrong = dataclasses.replace(right, value=jax.tree.map(lambda x: 1.25 * x, right.value))
    check = jd.spot_check(wrong, scale, KEY)
    assert_close([check.median_error, check.norm_error, check.coverage], [0.25, 0.25, 5 / 7])
    lines = str(check).splitlines()
    assert lines[2].split() == ["['w'][0,", "1]", "2", "2.5", "0"]
    assert "0.25 for the median" in lines[-2]


def test_a_nonlinear_matvec_and_a_nan_show():
    estimate = jd.diagonal(jnp.negative, 50, KEY, num_probes=2)
    assert 0.3 < jd.spot_check(estimate, lambda v: v**3, KEY).nonlinearity < 3
    assert jd.spot_check(estimate, jnp.negative, KEY).nonlinearity < 3e-7
    broken = jd.spot_check(estimate, lambda v: v.at[3].set(jnp.nan), KEY, num_entries=50)
    assert np.isnan([broken.median_error, broken.norm_error, broken.nonlinearity]).all()


@slow
@pytest.mark.parametrize("scale", [1e-25, 1e25, 1j])
def test_scale_changes_nothing(scale, strict):
    def check(scale):
        def scaled(v):
            return jnp.asarray(A * scale, v.dtype) @ v

        like = jnp.zeros(24, jnp.result_type(scale))
        found = jd.spot_check(jd.diagonal(scaled, like, KEY, num_probes=9), scaled, KEY)
        return found.median_error, found.norm_error

    assert_close(check(scale), check(1.0), 1e-4)


@slow
def test_half_precision_parameters_beside_fixed_leaves():
    def loss(p):
        return p["n"] * jnp.sum(p["w"].astype(jnp.float32) ** 2)

    params = {"w": jnp.ones(3, jnp.bfloat16), "n": 3}
    estimate = jd.hessian_diagonal(loss, params, KEY, num_probes=2, method=jd.LocalCurvature())
    check = jd.spot_check(estimate, jd.hessian_matvec(loss, params), KEY)
    assert check.exact.tolist() == [6, 6, 6]
    assert "interval is unbounded" in str(check)


def test_mistakes(estimate):
    for arguments, message in [
        ((estimate.value, matvec, KEY), "must be an `Estimate`"),
        ((estimate, A, KEY), "as_operator"),
        ((jax.tree.map(lambda x: x[None], estimate), matvec, KEY), "batch of estimates"),
        ((jd.trace(jnp.negative, 2, KEY, num_probes=2), jnp.negative, KEY), "of a trace"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            jd.spot_check(*arguments)
