"""`sobol_interval`, and the flags that say when derivatives cannot be trusted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxdiag as jd
from benchmarks.models import MODELS, exact_indices
from jaxdiag._core.statistics.shape import Shape
from tests.helpers import (
    KEY,
    assert_close,
    assert_mean,
    flat,
    flat_rows,
    keys,
    slow,
    sweep,
    thinned,
)

SQUARE = jd.Uniform(np.zeros(2), 1)
STEPS = {"n": jd.Uniform(1, 4), "b": jd.Uniform(0, 1)}


def steps(x):
    return 10 * jnp.floor(x["n"]) + x["b"]


def repeated(f, inputs, count=400, **options):
    return jax.lax.map(lambda key: jd.dgsm(f, inputs, key, **options), keys(count))


@slow
def test_a_linear_model_whose_bounds_are_tight_is_covered():
    runs = repeated(lambda x: x[0] + 3 * x[1], SQUARE, num_samples=256)
    low, high = runs.sobol_interval()
    exact = np.array([0.1, 0.9])
    assert np.all((low >= 0) & (low <= high) & (high <= 1))
    assert np.all(np.mean((low <= exact) & (exact <= high), 0) >= 0.92)
    assert np.all(np.mean(high - low, 0) < 0.45 * exact * [1.5, 1])
    assert not flat(runs.flags).any()


@slow
def test_each_stored_error_is_the_true_one():
    """For f = x³ + z, with a uniform x and a normal z."""
    inputs = [jd.Uniform(0, 1), jd.Normal(50, 0.2)]
    runs = repeated(lambda x: x[0] ** 3 + x[1], inputs, 2000, num_samples=500, batch_size=100)
    found = runs._precision.by_draw
    stderr = jax.vmap(lambda each: each.stderr())(found)
    assert_mean(found.mean.jump, np.zeros(2), rounding=0)
    assert_mean(found.mean.covariance * 500 / 499, np.array([3 / 40 * 12**0.5, 0.2]))
    for name in ("variance", "stein_gradient", "stein_square", "jump"):
        true, reported = np.std(getattr(found.mean, name), 0), np.mean(getattr(stderr, name), 0)
        np.testing.assert_allclose(reported, true, rtol=0.08, atol=1e-6)


@sweep("seed", range(3))
def test_merged_shapes_match_scipy(seed):
    rng = np.random.default_rng(seed)
    x = np.float32(1e15 * (30 + rng.gamma(2, size=(200, 2))))
    cut = rng.integers(1, 199)
    found = Shape.of(x[:cut]).plus(Shape.of(x[cut:]))
    assert_close(found.skewness, scipy.stats.skew(x.astype(float)), 1e-3)
    assert_close(found.kurtosis, scipy.stats.kurtosis(x.astype(float), fisher=False), 1e-3)


@thinned
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("sampling", ["random", "sobol"])
@slow
def test_coverage_on_the_standard_models(name, sampling):
    model = MODELS[name]
    exact = exact_indices(model, 15)
    runs = repeated(model.f, model.inputs, 200, num_samples=1024, sampling=sampling)
    low, high = (flat_rows(end) for end in runs.sobol_interval())
    assert np.mean((low <= exact) & (exact <= high), 0)[exact > 0.001].min() >= 0.92
    assert flat_rows(runs.flags["jump"]).any(1).mean() <= 0.01
    if name == "Borehole" and sampling == "random":  # Its second input matters only near one end.
        assert np.mean(runs.flags["few_samples"][1]) > 0.95


@sweep("sampling", ["random", "sobol"])
def test_an_input_behind_a_threshold_is_flagged_and_ranks_first(sampling, strict):
    @jax.jit
    def run(key):
        result = jd.dgsm(steps, STEPS, key, num_samples=2048, sampling=sampling)
        return result, result.flags, result.sobol_interval()

    result, flags, (low, high) = run(KEY)
    assert flags["jump"] == {"n": True, "b": False}
    assert np.isnan(result.sobol_upper["n"])
    assert high["n"] == 1
    assert 0.7 < low["n"] < 8 / 9  # The share of a staircase that a line explains.
    assert result.sobol_upper["b"] < 0.002
    assert low["b"] < 0.00125 < high["b"] < 0.04  # It allows for a step in b that is not flagged.
    lines = str(result).splitlines()
    assert lines[2].startswith("n ")
    assert lines[2].endswith("jump")
    assert "sobol_indices" in str(result)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x: 1000 + x[0] + x[1] + 0.3 * (x[1] > 0.4), [False, True]),
        (lambda x: 0.1 * x.sum() + (jnp.abs(x[0] - 0.5) > 0.25), [True, True]),
        (lambda x: 1000 + jnp.abs(x[0] - 0.3) + jnp.maximum(x[0], x[1]), [False, False]),
        (lambda x: 1e-15 * (x[0] + (x[1] > 0.5)), [False, True]),
    ],
    ids=["on a slope", "two that cancel", "kinks", "tiny"],
)
@slow
def test_jumps_are_told_from_kinks(f, expected):
    flags = repeated(f, SQUARE, 50, num_samples=4096).flags["jump"]
    assert np.all(flags == np.array(expected))


@slow
def test_a_measure_that_few_samples_carry_is_flagged_and_not_bounded():
    runs = repeated(lambda x: jax.nn.relu(x[0] - 0.99) + x[1], SQUARE, 100, num_samples=64)
    assert 0.3 < np.mean(runs.value[:, 0] == 0) < 0.7
    assert np.all(runs.flags["few_samples"] == np.array([True, False]))
    assert np.all(runs.sobol_interval()[1][:, 0] == 1)
    assert "Add samples" in " ".join(str(jax.tree.map(lambda x: x[0], runs)).split())


@slow
def test_an_output_that_is_constant_up_to_rounding_has_no_indices():
    def f(x):
        return {"one": jax.nn.softmax(x).sum(), "first": jax.nn.softmax(x)[0]}

    result = jd.dgsm(f, jd.Normal(np.zeros(5), 1), KEY, num_samples=512)
    assert result.flags["constant"] == {"one": True, "first": False}
    for field in (result.sobol_lower, result.sobol_upper, *result.sobol_interval()):
        assert np.isnan(field["one"]).all()
        assert np.isfinite(field["first"]).all()
    assert "one is constant up to rounding" in str(result)
    assert (
        "no variance" in jd.plot.sensitivity(result, sobol=True, output="one").texts[0].get_text()
    )


@slow
def test_the_table_and_the_chart_show_the_interval():
    model = MODELS["Ishigami"]
    result = jd.dgsm(
        model.f, model.inputs, KEY, num_samples=4096, groups={"ends": ["x[0]", "x[2]"]}
    )
    low, high = (flat(end) for end in result.sobol_interval())
    rows = [line.split() for line in str(result).splitlines()[2:5]]
    assert [row[0] for row in rows] == ["x[0]", "x[1]", "x[2]"]
    assert_close([[float(row[3]), float(row[5])] for row in rows], np.c_[low, high], 5e-3)
    bars = [bar.get_width() for bar in jd.plot.sensitivity(result, sobol=True).patches]
    assert_close(bars, np.r_[high[::-1], low[::-1]])
    assert_close(result.sobol_interval(groups=True), [low[0] + low[2], 1])


@slow
def test_batches_change_nothing_and_merging_narrows_the_interval():
    def run(key=KEY, **options):
        return jd.dgsm(lambda x: 9 + x[0] + x[1] ** 2, SQUARE, key, num_samples=300, **options)

    one = run()
    assert_close(run(batch_size=7).sobol_interval(), one.sobol_interval(), 1e-4)
    merged = jd.merge(*(run(key) for key in keys(4)))
    assert_close(
        merged._precision.by_draw.stderr().variance,
        one._precision.by_draw.stderr().variance / 2,
        0.15,
    )
    assert np.all(
        np.diff(merged.sobol_interval(), axis=0) < 0.7 * np.diff(one.sobol_interval(), axis=0)
    )


@slow
def test_a_step_too_small_to_flag_stays_inside_its_interval():
    def f(x):
        return jnp.sin(6 * x[0]) + 0.01 * x[1] + 0.1 * (x[1] > 0.2)

    found = jd.dgsm(f, jd.Uniform(np.zeros(2), 1), KEY, num_samples=256)
    assert not found.flags["jump"][1]
    assert found.sobol_upper[1] < 0.1**2 * 0.2 * 0.8 / found.variance < found.sobol_interval()[1][1]
