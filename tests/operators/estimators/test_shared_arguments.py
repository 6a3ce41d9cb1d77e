"""Every public call is held to the arguments that it shares with the others."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxdiag as jd
from tests.helpers import KEY, M, assert_close, assert_mean, assert_within_errors, keys, slow

CALLS = {name: getattr(jd, name) for name in jd.__all__ if inspect.isfunction(getattr(jd, name))}
PARAMETERS = {name: inspect.signature(call).parameters for name, call in CALLS.items()}
ON_OPERATORS = [name for name in CALLS if {"matvec", "factor"} & PARAMETERS[name].keys()]
DEFAULTS = {"args": (), "reduce": None, "batch_size": None, "axis_name": None, "progress": None}

# How to make each default call on the operator 2·M, and what it should give.
ON_TWICE_M = {
    "diagonal": (lambda f, **o: jd.diagonal(f, 3, KEY, **o), 2 * np.diag(M)),
    "trace": (lambda f, **o: jd.trace(f, 3, KEY, **o), 2 * np.trace(M)),
    "adaptive_diagonal": (lambda f, **o: jd.adaptive_diagonal(f, 3, KEY, **o), 2 * np.diag(M)),
    "entries": (lambda f, **o: jd.entries(f, 3, KEY, [0, 2], [1, 2], **o), [2, 8]),
    "gram_diagonal": (lambda f, **o: jd.gram_diagonal(f, 3, KEY, **o), 4 * np.diag(M @ M)),
    "inverse_diagonal": (
        lambda f, **o: jd.inverse_diagonal(f, 3, KEY, **o),
        np.diag(np.linalg.inv(2 * M)),
    ),
    "function_diagonal": (
        lambda f, **o: jd.function_diagonal(jnp.log, f, 3, KEY, **o),
        np.diag(scipy.linalg.logm(2 * M.astype(float))),
    ),
}
CHECKS = {"calibrate", "spot_check"}


def scaled(v, factor):
    return factor * (M @ v)


@pytest.mark.parametrize("name", CALLS)
def test_an_argument_means_the_same_everywhere(name):
    parameters = PARAMETERS[name]
    for shared in DEFAULTS.keys() & parameters.keys():
        assert parameters[shared].kind is inspect.Parameter.KEYWORD_ONLY
        assert parameters[shared].default == DEFAULTS[shared]
    counts = {"num_probes", "num_samples", "num_entries", "max_probes"}
    if counts & parameters.keys() and name != "sample_inputs":  # That one runs no function.
        assert {"batch_size", "axis_name", "progress"} <= parameters.keys()
        assert {"args", "argnums"} & parameters.keys()  # A transform's function takes its own.
    if name.endswith("diagonal"):
        assert "reduce" in parameters


def test_every_call_on_an_operator_is_tried():
    assert set(ON_OPERATORS) == ON_TWICE_M.keys() | CHECKS


@pytest.mark.parametrize("name", ON_TWICE_M)
def test_the_default_call_takes_args_and_reduce(name):
    call, expected = ON_TWICE_M[name]
    assert_close(call(scaled, args=(2.0,)).value, expected, 1e-4)
    if name.endswith("diagonal"):
        assert_close(call(scaled, args=(2.0,), reduce=jnp.sum).value, expected.sum(), 1e-4)
    with pytest.raises(TypeError, match="must be a tuple"):
        call(scaled, args=2.0)


def test_the_checks_take_args():
    estimate = jd.diagonal(scaled, 3, args=(1.0,))
    assert_close(jd.spot_check(estimate, scaled, KEY, args=(2.0,)).norm_error, 0.5)
    assert "50.0% off" in str(jd.calibrate(estimate, scaled, KEY, args=(2.0,)))


def ring(v, shift=3.0):
    return shift * v - jnp.roll(v, 1) - jnp.roll(v, -1)


EIGENVALUES = 3 - 2 * np.cos(2 * np.pi * np.arange(300) / 300)


@slow
def test_default_calls_above_the_exact_size():
    assert_within_errors(jd.gram_diagonal(ring, 300, KEY), np.full(300, 11.0))
    assert_close(jd.function_diagonal(jnp.square, ring, 300, KEY).value, np.full(300, 11.0))
    found = jd.entries(ring, 300, KEY, np.arange(300), np.arange(300))
    assert_within_errors(found, np.full(300, 3.0))


@slow
def test_a_log_determinant_with_its_error_bar_and_its_gradient():
    def log_determinant(shift, key):
        options = {"args": (shift,), "spectrum": (0.5, 6), "num_probes": 16, "reduce": jnp.sum}
        found = jd.function_diagonal(jnp.log, ring, 300, key, **options)
        return found.value, found

    run = functools.partial(jax.grad(log_determinant, has_aux=True), 3.0)
    slopes, found = jax.lax.map(run, keys(400))
    exact = np.log(EIGENVALUES).sum()
    assert_mean(found.value, exact)
    assert_mean(slopes, (1 / EIGENVALUES).sum())
    assert_mean(found.stderr**2, 2 * 300 * np.log(EIGENVALUES).var() / 16)
    low, high = found.interval()
    assert 0.92 < np.mean((low < exact) & (exact < high)) < 0.98
