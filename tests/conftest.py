import gc
import os

# Compiling takes most of the suite's time. This skips LLVM's passes, but not XLA's own.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

import jax
import matplotlib
import pytest

matplotlib.use("Agg")
gc.set_threshold(100_000, 50, 100)  # Tracing makes many small objects, and few cycles.


@pytest.fixture
def x64():
    # Not the context manager, which host callbacks on other threads would not see.
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    yield
    jax.clear_caches()
