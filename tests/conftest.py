import tests.quick_compiles  # noqa: F401

# isort: split
import itertools

import jax
import matplotlib
import numpy as np
import pytest

from jaxdiag._runtime import compiled
from tests.helpers import RNG

matplotlib.use("Agg")


def _restart_data(seed):
    RNG.bit_generator.state = np.random.default_rng(seed).bit_generator.state


def pytest_collectstart():
    _restart_data(0)


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects the tests.
def pytest_collection_modifyitems(items):
    for _, cases in itertools.groupby(items, lambda item: item.nodeid.partition("[")[0]):
        for place, case in enumerate(cases):
            if place % 3 and {"thinned", "slow"} <= {mark.name for mark in case.iter_markers()}:
                case.add_marker("long")


@pytest.fixture(autouse=True)
def _same_data_in_any_order():
    """Workers take tests in an order that changes from run to run."""
    _restart_data(1)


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
