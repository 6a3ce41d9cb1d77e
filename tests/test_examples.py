"""The examples run, at a small size, and their answers agree with the exact ones."""

import pytest

from examples import applications, consolidation, demo, epidemic, flood, laplace, pruning, training

pytestmark = pytest.mark.slow


def test_demo():
    checks = demo.main((64, 16, 16, 10))
    assert checks["LocalCurvature"].median_error < 0.1 < checks["Rademacher"].median_error


def test_epidemic():
    result = epidemic.analyse(256)
    assert result.num_invalid == 0
    assert result.sobol_lower["contact_rate"] > result.sobol_upper["immune"]


def test_flood():
    screening, refined = flood.screen_and_refine()
    published = {"Q": 0.354, "K": 0.142, "Zv": 0.190, "Hd": 0.284, "Cb": 0.035}
    assert refined.value == pytest.approx(published, abs=0.005)
    low, high = screening.sobol_interval()
    assert all(low[name] < index < high[name] < 1.5 * index for name, index in published.items())


@pytest.mark.parametrize(
    ("task", "name", "limit"),
    [(training.images, "AdaHessian", 0.3), (training.text, "Sophia, Gauss-Newton", 3.0)],
)
def test_training(task, name, limit):
    (run,) = training.tuned_runs(task(steps=150), name, exponents=(0,), seeds=1)
    assert run.losses[-1] < limit


def test_pruning():
    found = pruning.accuracies(width=32, steps=200)
    assert found["curvature"][pruning.SHARES.index(0.5)] > 0.9


def test_laplace():
    plain, averaged = laplace.log_likelihoods(100, hidden=16)
    assert averaged > -1 and plain < averaged


def test_consolidation():
    found = consolidation.accuracies(hidden=32)
    assert sum(found["consolidation"]) > sum(found["no penalty"]) + 0.1


@pytest.mark.parametrize(
    ("example", "limit"),
    [
        (applications.subgraph_centrality, 1e-3),
        (applications.leverage_scores, 1e-8),
        (applications.posterior_variances, 2e-2),
        (applications.jacobi_preconditioner, 0.5),
        (applications.spectral_projector, 1e-4),
    ],
)
def test_applications(example, limit, x64):
    assert example() < limit
