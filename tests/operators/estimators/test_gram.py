import jax
import numpy as np
import pytest

import jaxdiag as jd
from tests.helpers import assert_mean, flat_rows, keys

REAL, IMAGINARY = np.random.default_rng(0).normal(size=(2, 4, 6)).astype(np.float32)


@pytest.mark.parametrize("B", [REAL, REAL + 1j * IMAGINARY], ids=["R", "C"])
def test_gram_diagonal_has_the_right_mean_and_variance(B):
    def run(key):
        def factor(v):
            return {"top": B[:3] @ v.astype(B.dtype), "last": B[3] @ v.astype(B.dtype)}

        return jd.gram_diagonal(factor, 6, key, num_probes=5)

    runs, rows = jax.vmap(run)(keys(4000)), np.asarray(B)[[3, 0, 1, 2]]
    truth = (abs(rows) ** 2).sum(1)
    pairs = np.real(rows[:, :, None] * rows[:, None, :].conj()) ** 2
    variance = 2 * (pairs.sum((1, 2)) - (abs(rows) ** 4).sum(1)) / 5
    assert flat_rows(runs.value).min() >= 0
    assert_mean(flat_rows(runs.value), truth)
    assert_mean((flat_rows(runs.value) - truth) ** 2, variance)
    assert_mean(flat_rows(runs.stderr) ** 2, variance)
