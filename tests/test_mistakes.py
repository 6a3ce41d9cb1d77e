"""The mistakes of a first attempt get an error that names the fix, before anything compiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

import jaxdiag as jd
from tests.helpers import KEY, M, matvec_of

MATVEC, X, BATCH = matvec_of(M), jnp.ones(3), (jnp.ones((4, 3)), jnp.ones(4))
INPUTS, FOUR = jd.Uniform(jnp.zeros(3), 1), {"num_probes": 4}
MANY = jd.Uniform(np.zeros(1000), 1)


def many_outputs(x):
    return jnp.outer(x, x).ravel()


def batched(*arguments):
    return arguments[-1][:, 0]


@pytest.mark.parametrize(
    ("function", "arguments", "options", "message"),
    [
        (jd.diagonal, (MATVEC, KEY, 3), FOUR, "order of the arguments"),
        (jd.diagonal, (MATVEC, 4, KEY), FOUR, "Check that `like` fits"),
        (jd.diagonal, (lambda v: np.dot(M, v), 3, KEY), FOUR, "as_operator"),
        (jd.diagonal, (splu(csc_array(M)).solve, 3, KEY), FOUR, "as_operator"),
        (jd.diagonal, (MATVEC, jnp.ones(3, int), KEY), FOUR, "Cast integers"),
        (jd.trace, (MATVEC, {}, KEY), FOUR, "it is empty"),
        (jd.trace, (MATVEC, 3, KEY), {"num_probes": 10**12}, "`num_probes`.*smaller"),
        (jd.hessian_diagonal, (X, jnp.sum, KEY), FOUR, "order of the arguments"),
        (jd.hessian_diagonal, (jnp.sum, KEY, X), FOUR, "order of the arguments"),
        (jd.hessian_diagonal, (MATVEC, X, KEY), FOUR, "Sum or average"),
        (jd.hessian_diagonal, (np.sin, X, KEY), FOUR, "with `jax.numpy`"),
        (jd.hessian_diagonal, (lambda p, b: p[0], X, KEY), FOUR | {"args": BATCH}, r"\(batch,\)"),
        (jd.gauss_newton_diagonal, (jnp.dot, X, "squared_error", BATCH, KEY), {}, "order of"),
        (jd.gauss_newton_diagonal, (batched, "squared_error", X, BATCH, KEY), {}, "one example"),
        (jd.dgsm, (INPUTS, jnp.sum, KEY), {"num_samples": 8}, "order of the arguments"),
        (jd.dgsm, (batched, INPUTS, KEY), {"num_samples": 8}, "one point"),
        (jd.dgsm, (jnp.sum, INPUTS, KEY), {"num_samples": 10**12}, "`num_samples`.*smaller"),
        (jd.dgsm, (jnp.sum, INPUTS, KEY), {"num_samples": 8, "rescale": "range"}, "'std'"),
        (jd.sobol_indices, (many_outputs, MANY, KEY), {"num_samples": 8}, "limit of 134,217,728"),
        (jd.dgsm_from_samples, (jnp.sum, np.ones((4, 2), int)), {}, "Cast integers"),
    ],
)
def test_the_error_names_the_fix(function, arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        function(*arguments, **options)


def tensor_of(module, dtype):
    """It has what JAX looks at in that library's tensors."""
    return type("Tensor", (), {"__module__": module, "shape": (3,), "dtype": dtype})()


@pytest.mark.parametrize(
    ("leaf", "fix"),
    [
        (tensor_of("torch", object()), r"x\.detach\(\)"),
        (tensor_of("keras.src.backend", "float32"), r"x\.value"),
        (tensor_of("other", np.dtype("f4")), r"np\.asarray"),
        (np.ma.masked_less(np.arange(3.0), 1), r"np\.ma\.filled"),
        (jax.new_ref(X), r"x\[\.\.\.\]"),
    ],
)
def test_another_librarys_tensor_is_named_with_its_conversion(leaf, fix):
    params = {"bias": X, "kernel": leaf}
    calls = [
        lambda: jd.hessian_diagonal(jnp.sum, params, KEY, **FOUR),
        lambda: jd.gauss_newton_diagonal(jnp.dot, "squared_error", params, BATCH, KEY),
        lambda: jd.optim.adahessian(0.1, key=KEY).init(params),
    ]
    for call in calls:
        with pytest.raises(TypeError, match=rf"params\['kernel'\].*{fix}"):
            call()
