"""The examples run, at a small size, and their answers agree with the exact ones."""

import jax
import jax.numpy as jnp
import pytest
from matplotlib import pyplot

import jaxdiag as jd
from examples import (
    applications,
    consolidation,
    deblurring,
    demo,
    epidemic,
    figures,
    flood,
    laplace,
    posterior,
    preconditioner,
    pruning,
    training,
)
from tests import pages
from tests.helpers import KEY, assert_close

pytestmark = pytest.mark.slow


def test_the_demo_runs_the_blocks_that_the_readme_tests(capsys, monkeypatch):
    cells = pages.cells(pages.ROOT / "README.md")
    assert [code for _, code in demo.examples()] == [cell["code"] for cell in cells]
    monkeypatch.setattr(demo, "examples", lambda: [("A", "x = 6"), ("B", "print(x * 7)")])
    demo.main()
    assert capsys.readouterr().out.endswith("    print(x * 7)\n42\n")


def test_epidemic():
    result = epidemic.analyse(256)
    assert result.num_invalid == 0
    assert result.sobol_lower["contact_rate"] > result.sobol_upper["immune"]


def test_flood():
    found = jd.sobol_indices(flood.overflow, flood.INPUTS, KEY, num_samples=1024).total.value
    published = {"Q": 0.354, "K": 0.142, "Zv": 0.190, "Hd": 0.284, "Cb": 0.035}
    assert {name: found[name] for name in published} == pytest.approx(published, abs=0.005)


def test_posterior(x64):
    mode, (_, losses) = posterior.by_lbfgs(jd.optim.lbfgs(key=KEY), 600)
    newton = jnp.linalg.solve(jax.hessian(posterior.loss)(mode), jax.grad(posterior.loss)(mode))
    assert losses[-1] - posterior.loss(mode - newton) < 1e-6
    variances = 1 / jd.hessian_diagonal(posterior.loss, mode).value
    # So short a chain's efficiency is mostly chance. The condition number is what sets its mean.
    hessian, deviations = jax.hessian(posterior.loss)(mode), jnp.sqrt(variances)
    scaled = hessian * jnp.outer(deviations, deviations)
    assert jnp.linalg.cond(scaled) < 1e-4 * jnp.linalg.cond(hessian)
    assert 0 < posterior.efficiency(mode, variances, adapts=False, draws=100) < 1000


def test_figures_go_where_git_ignores_them(monkeypatch, tmp_path):
    monkeypatch.setattr(figures, "ROOT", tmp_path)
    monkeypatch.delenv("FIGURES", raising=False)
    figures.save(pyplot.figure(), "blank")
    assert [path.parts[-3:] for path in tmp_path.rglob("*.png")] == [
        ("build", "figures", "blank.png")
    ]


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


def test_preconditioner():
    problem = preconditioner.Problem.random(side=40)
    estimate = jd.diagonal(problem.stiffness, problem.size, KEY)
    assert_close(estimate.value, jnp.diag(jax.vmap(problem.stiffness)(jnp.eye(problem.size))))
    plain, scaled = (preconditioner.residuals(problem, d) for d in (1, estimate.value))
    assert 3 * len(scaled) < len(plain)


def test_deblurring():
    estimate, exact = deblurring.variances(deblurring.observed_pixels())
    assert estimate.converged
    assert jnp.median(jnp.abs(estimate.value / exact - 1)) < 0.02
