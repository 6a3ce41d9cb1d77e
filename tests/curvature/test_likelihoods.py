"""Regressions with a learned scale or dispersion, which every term of the likelihood shares."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from jax.flatten_util import ravel_pytree
from numpyro import distributions as dist
from numpyro.infer.util import potential_energy

import jaxdiag as jd
from tests.helpers import KEY, RNG, assert_within_errors, dense_hessian, flat, sweep, thinned

pytestmark = pytest.mark.filterwarnings("error:.*falls back")

X = RNG.normal(size=(200, 5)).astype("f4")
PARAMS = {"w": 0.3 * RNG.normal(size=5).astype("f4"), "b": np.float32(1), "s": np.float32(0.7)}
COUNTS = RNG.negative_binomial(2, 2 / (2 + np.exp(X @ PARAMS["w"] + 1)))
REALS = (X @ PARAMS["w"] + 1 + 2 * RNG.normal(size=200)).astype("f4")
SHARES = jax.nn.sigmoid(REALS / 3)
# Each is a distribution, from the linear predictor and the shared parameter, and its data.
FAMILIES = {
    "negative binomial": (lambda eta, s: dist.NegativeBinomial2(jnp.exp(eta), s), COUNTS),
    "normal": (dist.Normal, REALS),
    "student": (lambda eta, s: dist.StudentT(2 + s, eta, s), REALS),
    "gamma": (lambda eta, s: dist.Gamma(s, s * jnp.exp(-eta)), COUNTS + 0.5),
    "beta": (lambda eta, s: dist.BetaProportion(jax.nn.sigmoid(eta), s), SHARES),
}


def loss_of(family):
    likelihood, observed = FAMILIES[family]

    def model():
        w = numpyro.sample("w", dist.Normal(0, 1).expand([5]))
        b = numpyro.sample("b", dist.Normal(0, 5))
        s = numpyro.sample("s", dist.HalfNormal(5))
        with numpyro.plate("rows", len(X)):
            numpyro.sample("y", likelihood(X @ w + b, s), obs=observed)

    return lambda params: potential_energy(model, (), {}, params)


@thinned
@sweep(
    "family,one_vector",
    [(name, False) for name in FAMILIES] + [("normal", True)],
    quick=[("normal", False)],
)
def test_propagation_is_no_noisier_than_plain_probes(family, one_vector):
    point, unravel = ravel_pytree(PARAMS) if one_vector else (PARAMS, lambda p: p)

    def loss(point):
        return loss_of(family)(unravel(point))

    found, plain = (
        jd.hessian_diagonal(loss, point, KEY, num_probes=256, method=method)
        for method in (jd.CurvaturePropagation(), jd.Rademacher())
    )
    assert_within_errors(found, np.diag(dense_hessian(loss, point)))
    np.testing.assert_array_less(flat(found.stderr), 2 * flat(plain.stderr))
