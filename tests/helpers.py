import contextlib
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

ROOT = pathlib.Path(__file__).parent.parent
KEY = jax.random.key(0)
RNG = np.random.default_rng(0)  # conftest.py restarts it for each module and each test.
M = np.array([[2.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 4.0]], np.float32)
CHECKING = (4, 8)  # The products that measure the others' error.


slow = pytest.mark.slow
long = pytest.mark.long
thinned = pytest.mark.thinned


def sweep(names, values, quick=None):
    """`parametrize`, where `make test` takes only the values in `quick`: by default, the first."""
    values = list(values)

    def case(value):
        arguments = value if "," in names else [value]
        is_quick = value is values[0] if quick is None else value in quick
        return pytest.param(*arguments, marks=[] if is_quick else [slow])

    return pytest.mark.parametrize(names, [case(value) for value in values])


def keys(count, seed=1):
    return jax.random.split(jax.random.key(seed), count)


def matvec_of(A):
    return lambda v: jnp.asarray(A, v.dtype) @ v


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def flat_rows(tree):
    """One row for each run of a vmapped result."""
    return np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(tree)])


def off_diagonal_squares(A):
    return (np.abs(A - np.diag(np.diag(A))) ** 2).sum(1)


def dense_hessian(loss, params):
    point, unravel = ravel_pytree(params)
    return np.asarray(jax.jit(jax.hessian(lambda x: loss(unravel(x))))(point))


def assert_close(actual, expected, rtol=1e-5):
    """Compares each leaf of `actual`, relative to its own largest expected entry.

    A leaf that should be 0, or is a sum of squared rounding errors, takes the size of the whole.
    """

    def size(x):
        return np.max(np.abs(x[np.isfinite(x)]), initial=0)

    found, wanted = flat(actual), flat(expected)
    wanted = np.broadcast_to(wanted, found.shape)
    edges = np.cumsum([np.size(leaf) for leaf in jax.tree.leaves(actual)])[:-1]
    for x, y in zip(np.split(found, edges), np.split(wanted, edges), strict=True):
        scale = size(y) if size(y) > 1e-12 * size(wanted) else size(wanted)
        np.testing.assert_allclose(x, y, rtol=0, atol=rtol * scale)


def assert_mean(runs, expected, sigmas=4.5, rounding=1e-5):
    """The runs along axis 0 average to `expected`, within their own standard error."""
    runs = np.asarray(runs, np.result_type(runs.dtype, np.float64))
    allowed = sigmas * runs.std(0, ddof=1) / np.sqrt(len(runs)) + rounding * np.abs(expected).max()
    np.testing.assert_array_less(np.abs(runs.mean(0) - expected), allowed + 1e-300)


def is_sharp(estimate, expected, sigmas=5):
    """Whether the errors are so small that a wrong constant would show."""
    allowed, size = sigmas * flat(estimate.stderr).astype(float), np.abs(expected)
    return allowed.max() <= size.max() / 2 and np.linalg.norm(allowed) <= np.linalg.norm(size) / 3


def assert_within_errors(estimate, expected, sigmas=5, rounding=1e-5):
    allowed = sigmas * flat(estimate.stderr).astype(float) + rounding * np.abs(expected).max()
    assert is_sharp(estimate, expected, sigmas), "The estimate is too noisy to check. Add probes."
    np.testing.assert_array_less(np.abs(flat(estimate.value) - expected), allowed + 1e-300)


def assert_rate_at_most(misses, delta):
    """It never lets a rate pass that is 3 points too high, as 92% is for a 95% interval."""
    deviation = np.sqrt(delta * (1 - delta) / len(misses))
    assert 2.5 * deviation <= 0.03, "There are too few trials to check this rate. Add keys."
    assert np.mean(misses) <= delta + min(4 * deviation, 0.03)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that XLA compiles."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def switched_on(flags):
    before = {flag: jax.config.values[flag] for flag in flags if flag in jax.config.values}
    try:
        for flag in before:
            jax.config.update(flag, True)
        yield
    finally:
        for flag, value in before.items():
            jax.config.update(flag, value)


def temporary_bytes(function, *args):
    return jax.jit(function).lower(*args).compile().memory_analysis().temp_size_in_bytes


class Counted:
    """Counts the vectors that pass through, at run time."""

    def __init__(self):
        self.vectors = 0

    def __call__(self, v):
        def note(batch):
            self.vectors += batch.size // v.size
            return np.asarray(batch)

        like = jax.ShapeDtypeStruct(v.shape, v.dtype)
        return jax.pure_callback(note, like, v, vmap_method="expand_dims")
