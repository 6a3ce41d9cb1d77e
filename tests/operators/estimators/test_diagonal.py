import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from tests.helpers import (
    KEY,
    M,
    assert_close,
    assert_mean,
    keys,
    matvec_of,
    temporary_bytes,
)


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


def test_complex_probes_are_conjugated():
    def phases(key, shape, dtype):
        return jnp.exp(2j * np.pi * jax.random.uniform(key, shape))

    d = jnp.array([1 + 2j, 3 - 1j])
    found = jd.diagonal(lambda v: d * v, d, KEY, num_probes=3, method=jd.CustomProbes(phases))
    assert_close(found.value, d)


def test_a_sparse_probe_that_missed_an_entry_does_not_claim_to_know_it():
    found = jd.diagonal(lambda v: v, 200, KEY, num_probes=4, method=jd.SparseRademacher(50))
    missed = np.asarray(found.value) == 0
    assert missed.any()
    assert np.isinf(np.asarray(found.stderr)[missed]).all()


def test_exact_never_holds_a_square_array():
    n = 20_000
    memory = temporary_bytes(lambda k: jd.diagonal(jnp.flip, n, k, method=jd.Exact()), KEY)
    assert memory < n * n * 4 / 100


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
        ({"num_probes": None, "method": jd.Rademacher()}, "`num_probes` is required"),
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
