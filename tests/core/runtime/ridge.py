"""Ridge logistic regression on real data, by every method: `python -m tests.core.runtime.ridge`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer

import jaxdiag as jd
from tests.helpers import KEY, assert_within_errors

METHODS = [
    (jd.CurvaturePropagation(), 2000),
    (jd.LocalCurvature(), 2000),
    (jd.Rademacher(), 4000),
    (jd.SparseRademacher(3), 8000),
    (jd.Gaussian(), 8000),
    (jd.NormalizedGaussian(), 4000),
    (jd.CustomProbes(lambda key, shape, dtype: jax.random.rademacher(key, shape, dtype)), 4000),
    (jd.Coloring(np.arange(30) % 10), 4000),
    (jd.LowRank(), 20),
    (jd.LowRank(fit_probes=10), 1000),
    (jd.XDiag(), 50),
    (jd.Exact(), None),
]


def main():
    x, y = load_breast_cancer(return_X_y=True)
    x = (x - x.mean(0)) / x.std(0)

    def loss(w):
        return optax.sigmoid_binary_cross_entropy(x @ w, y).mean() + 0.05 * w @ w

    w = 0.1 * jnp.sin(jnp.arange(30.0))
    truth = np.diag(jax.hessian(loss)(w))
    for method, probes in METHODS:
        print(method, flush=True)
        found = jd.hessian_diagonal(loss, w, KEY, num_probes=probes, method=method)
        assert_within_errors(found, truth)
    for method, _ in METHODS[:2]:  # These two have no noise here.
        found = jd.hessian_diagonal(loss, w, KEY, num_probes=4, method=method)
        np.testing.assert_allclose(found.value, truth, rtol=1e-4)


if __name__ == "__main__":
    main()
