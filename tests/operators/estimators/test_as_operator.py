import types

import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse

import jaxdiag as jd
from tests.helpers import KEY, M, assert_close, matvec_of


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
        lambda A: sparse.BCOO.fromdense(A, nse=9),
        lambda A: sparse.BCOO.fromdense(A, n_batch=1),
        lambda A: sparse.BCOO.fromdense(A, n_dense=1),
        lambda A: types.SimpleNamespace(shape=A.shape, dtype="float64", matvec=A.dot),
        lambda A: lineax.MatrixLinearOperator(jnp.asarray(A)),
    ],
)
def test_as_operator(convert):
    A = M + np.triu(M, 1)
    found = jd.diagonal(*jd.as_operator(convert(A)), KEY, num_probes=9)
    assert_close(found.value, jd.diagonal(matvec_of(A), 3, KEY, num_probes=9).value)
