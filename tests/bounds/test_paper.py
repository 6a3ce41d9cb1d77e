"""The paper's findings, at its own settings."""

import numpy as np
import pytest

import jaxdiag as jd
from examples import circuit, paper
from tests.helpers import slow, thinned


def mean_errors(methods):
    A = paper.matrix(1, 0.01)
    return [paper.probing_errors(A, method, 20).mean(0)[3:] for method in methods.values()]


@slow
def test_rademacher_ties_with_normalized_gaussian_and_beats_the_rest():
    rademacher, normalized, gaussian, sparse = mean_errors(paper.ESTIMATORS)
    np.testing.assert_allclose(normalized, rademacher, rtol=0.2)
    np.testing.assert_allclose(sparse, gaussian, rtol=0.2)
    assert np.all(gaussian > 10 * rademacher)


@slow
def test_error_grows_with_sparsity():
    assert np.all(np.diff(mean_errors(paper.SPARSITIES), axis=0) > 0)


@thinned
@pytest.mark.parametrize("number", [1, 2, 3])
@slow
def test_the_bounds_lie_just_above_the_quantile_of_the_error(number):
    A = paper.matrix(number, paper.THETAS[number][1])
    quantile = np.quantile(paper.probing_errors(A, jd.Rademacher(), 200), 0.9, axis=0)
    for sharp, limit in [(True, 1.7), (False, 3)]:
        bound = jd.bounds.normwise(A, sharp=sharp)
        ratios = [bound.error(count, 0.1) for count in paper.COUNTS] / quantile
        assert np.all(ratios > 1)
        # Bernstein's range term has faded by 256 probes.
        assert np.all(ratios[paper.COUNTS >= 256] < limit)


@slow
def test_the_dgsm_bound_lies_above_the_error_and_has_its_slope():
    bound = jd.bounds.dgsm(paper.DECAY**2 / 3, paper.DECAY.max())
    ratios = [bound.error(count, 0.1) for count in paper.COUNTS] / paper.quadratic_errors(20).mean(
        0
    )
    assert np.all((ratios > 2) & (ratios < 12))


def test_constants_of_the_linear_example():
    constants = jd.bounds.dgsm(np.array([1.0, 2, 3]) ** 2, 3).constants
    assert constants == pytest.approx({"S1": 20, "S2": 18, "d": 28 / 20, "c_max": 9, "beta": 3})


@slow
def test_quadrature_of_the_circuit_model():
    expected = [2.45550755, 1.70386681, 0.29015822, 0.10904998, 2.0375022e-7, 2.1069869e-4]
    np.testing.assert_allclose(list(circuit.quadrature().values()), expected, rtol=1e-7)
