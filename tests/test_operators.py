import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse
from jax.extend import core

import jaxdiag as jd
from jaxdiag._core import threefry
from tests.helpers import (
    KEY,
    M,
    assert_close,
    assert_mean,
    assert_within_errors,
    flat,
    keys,
    matvec_of,
    temporary_bytes,
)


def test_a_dict_gets_the_diagonal_not_the_row_sums():
    def matvec(v):
        image = M @ jnp.concatenate([v["a"][None], v["b"]])
        return {"a": image[0], "b": image[1:]}

    found = jd.diagonal(matvec, {"a": 0.0, "b": jnp.zeros(2)}, KEY, num_probes=10_000)
    assert (found.value["a"].shape, found.value["b"].shape) == ((), (2,))
    assert_within_errors(found, np.diag(M))
    assert_close(found.stderr, np.array([1, 2**0.5, 1]) / 100, 0.03)


def test_one_probe_has_an_unknown_error():
    found = jd.diagonal(matvec_of(M), 3, KEY, num_probes=1)
    assert np.isposinf(found.stderr).all()
    assert found.converged is None


def test_gaussian_probes_on_a_diagonal_matrix():
    d = np.array([1.0, 10.0, 100.0])

    def runs(method):
        return jax.vmap(lambda k: jd.diagonal(lambda v: d * v, 3, k, num_probes=4, method=method))(
            keys(5000)
        ).value

    np.testing.assert_allclose(runs(jd.NormalizedGaussian()) / d, 1, rtol=1e-5)
    assert_mean((runs(jd.Gaussian()) / d - 1) ** 2, 2 / 4)


def test_a_complex_diagonal_is_exact_from_one_probe():
    d = jnp.array([1 + 2j, 3 - 1j])
    for like in (d, 2):
        found = jd.diagonal(lambda v: d * v, like, KEY, num_probes=1)
        np.testing.assert_array_equal(found.value, d)
        assert found.stderr.dtype == jnp.float32


def test_bfloat16_sums_do_not_stall():
    found = jd.diagonal(lambda v: v, jnp.zeros(5, jnp.bfloat16), KEY, num_probes=1000)
    np.testing.assert_array_equal(found.value, 1)


def test_a_sparse_probe_that_missed_an_entry_does_not_claim_to_know_it():
    found = jd.diagonal(lambda v: v, 200, KEY, num_probes=4, method=jd.SparseRademacher(50))
    missed = np.asarray(found.value) == 0
    assert missed.any()
    assert np.isinf(np.asarray(found.stderr)[missed]).all()


def test_a_matvec_without_a_batching_rule():
    double = core.Primitive("double")
    double.def_abstract_eval(lambda x: x)
    jax.interpreters.mlir.register_lowering(
        double, jax.interpreters.mlir.lower_fun(lambda x: 2 * x, multiple_results=False)
    )
    assert_close(jd.diagonal(double.bind, 3, KEY, num_probes=5, batch_size=1).value, np.full(3, 2))
    with pytest.raises(ValueError, match="batch_size=1"):
        jd.diagonal(double.bind, 3, KEY, num_probes=5)


def test_exact_never_holds_a_square_array():
    n = 20_000
    memory = temporary_bytes(lambda k: jd.diagonal(jnp.flip, n, k, method=jd.Exact()), KEY)
    assert memory < n * n * 4 / 100


def test_the_unrolled_generator_is_jaxs():
    np.testing.assert_array_equal(
        threefry.words(keys(1)[0], jnp.int32(0), jnp.arange(100, dtype=jnp.uint32)),
        jax.random.bits(keys(1)[0], (100,)),
    )


@pytest.mark.parametrize("seed", range(5))
def test_random_pytrees_match_their_dense_matrix(seed):
    rng = np.random.default_rng(seed)
    like = [jnp.zeros(rng.integers(1, 5, rng.integers(4))) for _ in range(rng.integers(1, 6))]
    point, unravel = jax.flatten_util.ravel_pytree(like)
    A = rng.normal(size=(len(point), len(point)))

    def matvec(v):
        return unravel(A @ jax.flatten_util.ravel_pytree(v)[0])

    assert_close(jd.diagonal(matvec, like, KEY, method=jd.Exact()).value, np.diag(A))
    probes, size = int(rng.integers(500, 900)), int(rng.integers(1, 70))
    found = jd.diagonal(matvec, like, KEY, num_probes=probes, batch_size=size)
    assert_within_errors(found, np.diag(A))


def test_large_and_small_leaves_together():
    d = {"large": jnp.arange(5000.0), "small": jnp.arange(3.0), "tiny": jnp.float32(7)}
    for method in (jd.Rademacher(), jd.NormalizedGaussian()):
        found = jd.diagonal(
            lambda v: jax.tree.map(jnp.multiply, d, v), d, KEY, num_probes=7, method=method
        )
        np.testing.assert_allclose(flat(found.value), flat(d), rtol=1e-5)


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        jnp.asarray,
        lambda A: A.astype(int).tolist(),
        sparse.BCOO.fromdense,
        sparse.BCSR.fromdense,
        scipy.sparse.csr_matrix,
        scipy.sparse.dia_array,
        scipy.sparse.linalg.aslinearoperator,
        lambda A: lineax.MatrixLinearOperator(jnp.asarray(A)),
    ],
)
def test_as_operator(convert):
    A = M + np.triu(M, 1)
    found = jd.diagonal(*jd.as_operator(convert(A)), KEY, num_probes=9)
    assert_close(found.value, jd.diagonal(matvec_of(A), 3, KEY, num_probes=9).value)


def test_progress_is_reported_and_costs_nothing_when_absent():
    seen = []

    def run(key, progress=None):
        return jd.diagonal(matvec_of(M), 3, key, num_probes=10, batch_size=4, progress=progress)

    run(KEY, lambda done, total: seen.append((done, total)))
    jax.effects_barrier()
    assert seen == [(4, 10), (8, 10), (10, 10)]
    assert "callback" not in str(jax.make_jaxpr(run)(KEY))


GOOD = {"matvec": matvec_of(M), "like": 3, "key": KEY, "num_probes": 4}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"matvec": lambda v: v[:2]}, r"output of `matvec`.*shape \(3,\)"),
        ({"matvec": lambda v: {"a": v}}, "output of `matvec`"),
        ({"matvec": M}, "as_operator"),
        ({"matvec": lambda v: np.dot(M, v)}, "NumPy"),
        ({"like": {}}, "`like` has no floating-point entries"),
        ({"like": jnp.arange(3)}, "Cast integers"),
        ({"like": (3,)}, "ShapeDtypeStruct"),
        ({"like": KEY, "key": 3}, "order of the arguments"),
        ({"key": 0}, r"jax.random.key\(seed\)"),
        ({"key": keys(2)}, "single key"),
        ({"num_probes": None}, "`num_probes` is required"),
        ({"num_probes": 0}, "`num_probes` must be at least 1"),
        ({"num_probes": -3}, "`num_probes` must be at least 1"),
        ({"num_probes": 2.5}, "`num_probes` must be an int"),
        ({"num_probes": 10**12}, "`num_probes`.*limit"),
        ({"num_probes": 2, "method": jd.Exact()}, "Exact needs 3 products"),
        ({"batch_size": 0}, "`batch_size`"),
        ({"method": jd.Gaussian}, "Call it"),
        ({"method": "gaussian"}, "`method` must be"),
        ({"method": jd.CustomProbes(lambda key, shape, dtype: 1.0)}, "output of `sample`"),
        ({"axis_name": "probes"}, "shard_map"),
    ],
)
def test_mistakes_name_the_argument(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.diagonal(**GOOD | change)


def test_other_mistakes():
    with pytest.raises(TypeError, match="`num_probes` is traced"):
        jax.jit(lambda n: jd.diagonal(**GOOD | {"num_probes": n}))(4)
    with pytest.raises(ValueError, match="`s` must be finite and at least 1"):
        jd.SparseRademacher(0.5)
    with pytest.raises(ValueError, match="square"):
        jd.as_operator(np.ones((2, 3)))
