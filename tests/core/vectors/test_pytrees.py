import jax.flatten_util
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd
from jaxdiag._core.vectors import trees
from tests.helpers import KEY, M, assert_close, assert_within_errors, sweep


def test_a_dict_gets_the_diagonal_not_the_row_sums():
    def matvec(v):
        image = M @ jnp.concatenate([v["a"][None], v["b"]])
        return {"a": image[0], "b": image[1:]}

    found = jd.diagonal(matvec, {"a": 0.0, "b": jnp.zeros(2)}, KEY, num_probes=10_000)
    assert (found.value["a"].shape, found.value["b"].shape) == ((), (2,))
    assert_within_errors(found, np.diag(M))
    assert_close(found.stderr, np.array([1, 2**0.5, 1]) / 100, 0.03)


@sweep("seed", range(5))
def test_random_pytrees_match_their_dense_matrix(seed):
    rng = np.random.default_rng(seed)
    like = [jnp.zeros(rng.integers(1, 5, rng.integers(4))) for _ in range(rng.integers(1, 6))]
    point, unravel = jax.flatten_util.ravel_pytree(like)
    A = rng.normal(size=(len(point), len(point))) + 2 * np.eye(len(point))

    def matvec(v):
        return unravel(A @ jax.flatten_util.ravel_pytree(v)[0])

    assert_close(jd.diagonal(matvec, like, KEY, method=jd.Exact()).value, np.diag(A))
    probes, size = int(rng.integers(20_000, 30_000)), int(rng.integers(1, 70))
    found = jd.diagonal(matvec, like, KEY, num_probes=probes, batch_size=size)
    assert_within_errors(found, np.diag(A))


def test_flattening_widens_and_can_be_undone(strict):
    leaves = [jnp.full((2, 1), 1.5, jnp.bfloat16), jnp.zeros((0, 3)), jnp.float32(1e-7)]
    joined = trees.flatten(leaves)
    np.testing.assert_array_equal(joined, np.float32([1.5, 1.5, 1e-7]), strict=True)
    rows = trees.unflatten(jnp.stack([joined, 2 * joined]), [leaf.shape for leaf in leaves])
    assert [leaf.shape for leaf in rows] == [(2, 2, 1), (2, 0, 3), (2,)]
    np.testing.assert_array_equal(rows[0][1], [[3], [3]])
