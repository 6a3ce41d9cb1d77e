"""What the other tests cannot see, since they turn the compiler's optimizations off."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

from jaxdiag._core.sampling import threefry
from tests.core.runtime import optimized
from tests.helpers import KEY, ROOT, slow

NAMES = list(optimized.CALLS)


def run_optimized(*arguments):
    child = subprocess.run(
        [sys.executable, "-m", *arguments],
        cwd=ROOT,
        env=os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0", "XLA_FLAGS": ""},
        capture_output=True,
        text=True,
        timeout=1200,
    )
    assert child.returncode == 0, child.stdout[-2000:] + child.stderr[-4000:]


@slow
@pytest.mark.optimized
@pytest.mark.parametrize("part", range(4))
def test_every_estimator_compiles_at_small_sizes(part):
    run_optimized("tests.core.runtime.optimized", *NAMES[part::4])


@slow
@pytest.mark.optimized
def test_ridge_logistic_regression_by_every_method():
    run_optimized("tests.core.runtime.ridge")


def test_the_generators_rounds_have_a_kernel_of_their_own():
    optimized.check("propagation", 30)


def test_rounds_that_fuse_with_a_broadcast_would_be_seen(monkeypatch):
    monkeypatch.setattr(threefry, "in_own_kernel", lambda make: make())

    def coins(x):
        return jnp.where(threefry.words(KEY, x[:, 0], jnp.uint32(0))[:, None] & 1, x, 0)

    options = {"xla_backend_optimization_level": 0}  # Or this would hang.
    compiled = jax.jit(coins).lower(jnp.ones((4, 30), int)).compile(options)
    assert optimized.most_paths_into_a_broadcast(compiled) > optimized.MOST_PATHS
