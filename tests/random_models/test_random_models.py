import jax
import numpy as np
from scipy import stats

from tests.helpers import slow, sweep
from tests.random_models.check import outcome
from tests.random_models.kinds import draw, evaluate


@slow
def test_the_closed_forms_are_what_scipy_measures():
    for model in map(draw, [0, 1, 2, 3]):
        found = stats.sobol_indices(
            func=lambda x, model=model: evaluate(model.kind, x, model.arrays, np),
            n=2**14,
            dists=model.laws,
            rng=0,
        )
        exact = [model.first, model.total]
        np.testing.assert_allclose([found.first_order, found.total_order], exact, atol=0.015)


@sweep("way", ["NumPy", "table", "ranks"], quick=[])
def test_intervals_cover_and_are_not_far_too_wide(way):
    runs = [outcome(draw(seed), way, jax.random.key(seed)) for seed in range(5000, 5012)]
    is_covered, errors, half_widths, _ = (np.hstack(each) for each in zip(*runs, strict=True))
    assert is_covered.mean() >= 0.9
    assert np.median(half_widths) < 20 * np.median(np.abs(errors))
