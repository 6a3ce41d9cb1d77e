import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.flatten_util import ravel_pytree

import jaxdiag as jd
from tests.helpers import (
    KEY,
    RNG,
    Counted,
    assert_close,
    assert_mean,
    assert_rate_at_most,
    keys,
    matvec_of,
    slow,
    sweep,
)

A = np.float32(RNG.normal(size=(12, 12)))
ROWS, COLUMNS = np.array([0, 3, 3, 11, 5]), np.array([1, 3, 7, 0, 7])

pytestmark = pytest.mark.usefixtures("strict")


@sweep("field", ["real", "complex"])
def test_bias_variance_and_interval(field):
    matrix = A if field == "real" else A + 1j * A[::-1]
    like = jnp.zeros(12, matrix.dtype)
    runs = jax.vmap(
        lambda key: jd.entries(matvec_of(matrix), like, key, ROWS, COLUMNS, num_probes=20)
    )(keys(3000))
    exact = matrix[ROWS, COLUMNS]
    variance = (np.sum(np.abs(matrix[ROWS]) ** 2, 1) - np.abs(exact) ** 2) / 20
    assert_mean(runs.value, exact)
    assert_mean(np.abs(np.asarray(runs.value) - exact) ** 2, variance)
    assert_mean(np.square(runs.stderr), variance)
    assert runs.proven
    low, high = (np.asarray(x).real for x in runs.interval(0.1, simultaneous=True))
    assert_rate_at_most(np.any((exact.real < low) | (exact.real > high), 1), 0.1)


@pytest.mark.parametrize(
    "method",
    [jd.NormalizedGaussian(), jd.Gaussian(), jd.Coloring(np.arange(12) % 2), jd.LowRank(4)],
    ids=lambda method: type(method).__name__,
)
@slow
def test_other_methods_are_unbiased_with_true_errors(method):
    # A strong low-rank part, which is Hermitian only as a complex matrix.
    u = RNG.normal(size=12) + 1j * RNG.normal(size=12)
    matrix = np.complex64(A / 10 + np.outer(u, u.conj()))

    def run(key):
        like = jnp.zeros(12, matrix.dtype)
        return jd.entries(matvec_of(matrix), like, key, ROWS, COLUMNS, num_probes=16, method=method)

    runs = jax.vmap(run)(keys(2000))
    assert_mean(runs.value, matrix[ROWS, COLUMNS])
    errors = np.abs(np.asarray(runs.value) - matrix[ROWS, COLUMNS]) ** 2
    assert_mean(errors - np.square(runs.stderr), np.zeros(5))


def test_a_colouring_that_separates_each_row_recovers_a_sparse_matrix():
    S = scipy.sparse.random_array((60, 60), density=0.04, random_state=0, dtype=np.float32)
    method = jd.Coloring.from_pattern(S, distance=2)
    found = jd.entries(*jd.as_operator(S), KEY, S.row, S.col, method=method)
    assert found.num_probes < 30
    assert_close(found.value, S.data)


def test_exact_takes_one_product_for_each_column_of_a_block_of_a_pytree():
    like = {"a": jnp.zeros((2, 4)), "b": jnp.zeros(4), "steps": 3}
    unravel = ravel_pytree({"a": like["a"], "b": like["b"]})[1]
    counted = Counted()

    def matvec(v):
        return unravel(A @ counted(ravel_pytree([v["a"], v["b"]])[0])) | {"steps": None}

    block = np.array([2, 7, -1])
    found = jd.entries(matvec, like, KEY, block[:, None], block, method=jd.Exact())
    assert_close(found.value, A[np.ix_(block, block)])
    assert found.value.shape == (3, 3)
    assert (found.num_probes, counted.vectors) == (3, 3 + 4)


@sweep("method", [jd.Exact(), jd.Rademacher()])
def test_traced_indices_and_nan_for_one_out_of_range(method):
    def run(rows, columns):
        return jd.entries(matvec_of(A), 12, KEY, rows, columns, num_probes=12, method=method).value

    found = jax.jit(run)(np.array([3, 3, -1, 12, 0]), np.array([7, 7, 0, 0, -13]))
    assert_close(found[:3], run([3, 3, 11], [7, 7, 0]))
    assert np.isnan(found[3:]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rows": [0, 12]}, "`rows` runs from 0 to 12"),
        ({"columns": [0.0, 1.0]}, "`columns` must hold integers"),
        ({"rows": np.array([True, False])}, "nonzero"),
        ({"rows": []}, "empty"),
        ({"rows": [0, 1, 2]}, r"rows\[:, None\]"),
        ({"method": jd.XDiag()}, "fit_probes"),
        ({"method": jd.LowRank()}, "fit_probes"),
    ],
)
def test_mistakes_name_the_fix(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.entries(
            lambda v: v, 12, KEY, **{"rows": [0, 1], "columns": [1, 2]} | change, num_probes=4
        )
