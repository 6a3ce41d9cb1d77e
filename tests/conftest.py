import tests.quick_compiles  # noqa: F401

# isort: split
import jax
import matplotlib
import pytest

from jaxdiag._runtime import compiled

matplotlib.use("Agg")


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


@pytest.fixture
def monkeypatch(monkeypatch):
    """A bare call that recurs does not run our code again, and so would not see a patch."""
    compiled._cached_jit.cache_clear()
    yield monkeypatch
    compiled._cached_jit.cache_clear()
