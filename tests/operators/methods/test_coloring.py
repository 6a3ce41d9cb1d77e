import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import jaxdiag as jd
from tests.helpers import KEY, M, assert_close, matvec_of


@pytest.mark.parametrize("bandwidth", [0, 1, 4])
def test_banded_matrices_are_exact(bandwidth):
    A = np.tril(np.triu(np.random.default_rng(0).normal(size=(101, 101)), -bandwidth), bandwidth)
    found = jd.diagonal(matvec_of(A), 101, KEY, method=jd.Coloring.banded(101, bandwidth))
    assert found.num_probes == bandwidth + 1
    assert_close(found.value, np.diag(A))
    assert np.isinf(found.stderr).all()


@pytest.mark.parametrize("seed", range(6))
def test_nearby_entries_differ_in_colour(seed):
    pattern = scipy.sparse.random_array((120, 120), density=0.015, rng=seed)
    distance, dense = 1 + seed % 3, pattern.toarray()
    near = np.linalg.matrix_power(dense + dense.T + np.eye(120), distance) > 0
    method = jd.Coloring.from_pattern(pattern, distance)
    assert ((method.colors[:, None] == method.colors) & near).sum() == 120
    assert method.num_colors <= near.sum(1).max()
    for form in (dense, sparse.BCOO.from_scipy_sparse(pattern)):
        assert jd.Coloring.from_pattern(form, distance) == method


def test_colours_in_a_pytree_with_any_labels():
    def matvec(v):
        image = M @ jnp.append(v["a"], v["b"])
        return {"a": image[0], "b": image[1:]}

    like = {"a": 0.0, "b": jnp.zeros(2)}
    for colors in ({"a": 7, "b": np.array([-1, 7])}, {"a": 0, "b": [1, 0]}, [0, 1, 0]):
        found = jd.diagonal(matvec, like, KEY, num_probes=5, method=jd.Coloring(colors))
        assert found.num_probes == 4
        assert_close(found.value, [2, 3, 4])
    with pytest.raises(ValueError, match="one integer for each"):
        jd.diagonal(matvec, like, KEY, method=jd.Coloring({"a": [0, 1], "b": 0}))


def test_mistakes():
    with pytest.raises(ValueError, match="needs 3 products"):
        jd.diagonal(matvec_of(M), 3, KEY, num_probes=2, method=jd.Coloring([0, 1, 2]))
    with pytest.raises(ValueError, match="one integer for each"):
        jd.diagonal(matvec_of(M), 3, KEY, method=jd.Coloring([0, 1]))
    with pytest.raises(TypeError, match="from_pattern"):
        jd.Coloring(M)
    with pytest.raises(TypeError, match="traced"):
        jax.jit(jd.Coloring)(jnp.arange(3))
    with pytest.raises(ValueError, match="`pattern` must be"):
        jd.Coloring.from_pattern(M[:2])
