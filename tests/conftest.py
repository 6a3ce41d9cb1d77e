import tests.quick_compiles  # noqa: F401

# isort: split
import itertools
import re

import jax
import matplotlib
import numpy as np
import pytest

from jaxdiag._core.runtime import compiled
from tests.helpers import RNG

matplotlib.use("Agg")

PEERS = "diffrax|equinox|flax|keras|lineax|matfree|networkx|numpyro|orbax|SALib"


def _restart_data(seed):
    RNG.bit_generator.state = np.random.default_rng(seed).bit_generator.state


def pytest_addoption(parser):
    parser.addoption(
        "--without-peers", action="store_true", help="Skip what imports a peer that is missing."
    )


def _skipped_if_it_lacks_a_peer(report, config):
    missing = report.failed and re.search(f"No module named '({PEERS})", str(report.longrepr))
    if missing and config.getoption("--without-peers"):
        report.outcome, report.longrepr = "skipped", (report.fspath, 0, f"Needs {missing[1]}.")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _skipped_if_it_lacks_a_peer((yield), collector.config)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _skipped_if_it_lacks_a_peer((yield), item.config)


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
