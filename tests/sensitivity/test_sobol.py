import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import jaxdiag as jd
from tests.helpers import KEY, assert_close, assert_rate_at_most, flat, keys, slow, sweep
from tests.sensitivity.test_total import CUBE, ISHIGAMI, PARTS, ishigami

FIRST = np.append(PARTS[:2], 0) / PARTS.sum()
U = {"b": jd.Uniform(0, 1), "a": jd.Uniform(0, 1)}


def assert_indices(found, first, total, width):
    for estimate, exact in [(found.first_order, first), (found.total, total)]:
        low, high = (flat(end) for end in estimate.interval(0.002))
        assert np.all((low >= 0) & (low <= exact) & (exact <= high) & (high <= 1))
        assert np.abs(flat(estimate.value) - exact).max() < width
        low, high = (flat(end) for end in estimate.interval(0.05))
        assert (high - low).max() < min(10 * width, 0.2)


def of_product(relative_variances):
    whole = np.prod(1 + relative_variances)
    totals = relative_variances * whole / (1 + relative_variances)
    return relative_variances / (whole - 1), totals / (whole - 1)


def test_ishigami_spends_evaluations_on_the_inputs_that_interact(strict):
    found = jd.sobol_indices(ishigami, CUBE, KEY, num_samples=4096)
    assert_indices(found, FIRST, ISHIGAMI, 0.005)
    assert_close(found.variance, PARTS.sum(), 0.003)
    assert found.num_gradients == 4096
    assert found.num_evaluations == 8 + 4 * 4096
    assert [line.split()[0] for line in str(found).splitlines()[2:5]] == ["x[0]", "x[1]", "x[2]"]
    assert set(found.to_dataframe()["first_order_from"]) == {"gradients"}
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    with pytest.raises(ValueError, match="cannot be merged"):
        jd.merge(found.total, jax.tree.map(lambda x: x + 1, found.total))


@slow
def test_totals_are_fenced_in_where_one_pair_interacts_and_not_where_two_do():
    def f(x, second_pair):
        return jnp.sin(jnp.pi * x[0]) * x[1] ** 3 * 3 + x[2] + second_pair * x[2] * x[3]

    def run(key, second_pair):
        inputs = jd.Uniform(-np.ones(4), 1)
        total = jd.sobol_indices(f, inputs, key, num_samples=1024, args=(second_pair,)).total
        return total.value, *total.interval()

    runs = jax.jit(lambda size: jax.lax.map(lambda key: run(key, size), keys(400)))
    errors = {}
    for size in (0.0, 2.0):
        pair, own, other = 9 / 14, 1 / 3, size**2 / 9
        exact = np.array([pair, pair, own + other, other]) / (pair + own + other)
        value, low, high = runs(size)
        for misses in ((exact < low) | (exact > high)).T:
            assert_rate_at_most(misses, 0.05)
        errors[size] = np.sqrt(np.mean((value - exact) ** 2, 0))
    # The pair's totals are then 1 − S₂, as T₂ is S₂. Pick-and-freeze leaves several times as much.
    assert errors[0.0][:2].max() < 1.5 * errors[0.0][2]


@slow
@pytest.mark.parametrize("sampling", ["sobol", "random"])
def test_intervals_cover_on_a_skewed_output(sampling):
    sigmas = np.array([1, 0.7, 0.3])
    first, total = of_product(np.expm1(sigmas**2))

    def run(key):
        options = {"num_samples": 1024, "sampling": sampling}
        found = jd.sobol_indices(jnp.prod, jd.LogNormal(0, sigmas), key, **options)
        plain = jd.total_indices(jnp.prod, jd.LogNormal(0, sigmas), key, **options)
        return jnp.array([x.interval() for x in (found.first_order, found.total, plain)])

    low, high = np.moveaxis(jax.lax.map(run, keys(400)), 2, 0)
    exact = np.array([first, total, total])
    assert low.min() >= 0 and high.max() <= 1
    for misses in ((exact < low) | (exact > high)).reshape(400, -1).T:
        assert_rate_at_most(misses, 0.05)


@slow
def test_many_outputs_under_vmap_with_arguments_and_a_plot():
    def f(x, t):
        return {"series": x["a"] * t + 2 * x["b"] * t**2, "tiny": 3e-19 * (x["a"] + 2 * x["b"])}

    def run(t):
        return jd.sobol_indices(f, U, KEY, num_samples=64, args=(t,))

    both = jax.jit(jax.vmap(run))(jnp.array([[0.0, 1, 2], [0, 1, 1]]))
    assert_close(both.aggregated().total.value["a"], [5 / 73, 0.2], 1e-4)
    found = jax.tree.map(lambda x: x[0], both)
    np.testing.assert_allclose(found.first_order.value["series"]["a"], [np.nan, 0.2, 1 / 17], 1e-4)
    assert_close(found.total.value["tiny"], [0.2, 0.8], 1e-4)
    assert found.num_evaluations == 8
    assert "Aggregated over 4 outputs, of which 1 constant" in str(found)
    assert found.to_dataframe().loc["tiny"].index.tolist() == ["b", "a"]
    ax = jd.plot.sobol_indices(found, output="series[2]")
    assert_close([bar.get_width() for bar in ax.patches], [1 / 17, 16 / 17] * 2, 1e-4)
    pyplot.close("all")


HARD = {
    # Each has its first-order and total indices, and the inputs that gradients cannot serve.
    "a jump": (lambda x: x[0] + (x[1] > 0.5), [0.25, 0.75], [0.25, 0.75], [1]),
    "jumps that cancel": (lambda x: 1.0 * ((x[0] > 0.5) ^ (x[1] > 0.5)), [0, 0], [1, 1], [0, 1]),
    "a fast wave": (
        lambda x: jnp.cos(200 * np.pi * x[0]) + 6**0.5 * x[1],
        [0.5] * 2,
        [0.5] * 2,
        [0],
    ),
    "a NaN slope": (lambda x: x[0] + 2 * x[1] + jnp.sqrt(0 * x[0]), [0.2, 0.8], [0.2, 0.8], [0]),
    "a kink": (lambda x: jnp.where(x[0] > 0.5, x[0], 1 - x[0]) + x[1], [0.2, 0.8], [0.2, 0.8], []),
}


@sweep("name", HARD, quick=[])
def test_what_gradients_cannot_see(name):
    f, first, total, marked = HARD[name]
    found = jd.sobol_indices(f, jd.Uniform(np.zeros(2), 1), KEY, num_samples=8192)
    assert_indices(found, np.array(first), np.array(total), 0.01)
    ways = found.to_dataframe()["first_order_from"]
    assert np.flatnonzero(ways == "pick-and-freeze").tolist() == marked
    assert ("*: by pick-and-freeze" in str(found)) == bool(marked)


@slow
def test_groups_and_a_python_model():
    grouped = jd.sobol_indices(
        ishigami, CUBE, KEY, num_samples=8192, groups={"z": ["x[1]"], "pair": ["x[0]", "x[2]"]}
    )
    assert_indices(grouped, ISHIGAMI[:2], ISHIGAMI[:2], 0.005)
    on_host = jd.sobol_indices(lambda x: ishigami(np.asarray(x), np), CUBE, KEY, num_samples=4096)
    assert_indices(on_host, FIRST, ISHIGAMI, 0.02)
    assert on_host.num_gradients == 0 and "no derivative" in str(on_host)


@slow
def test_a_hundred_inputs_of_mixed_kinds_and_extreme_units():
    slopes = 1 / np.arange(1, 101)
    inputs = [jd.Normal(np.zeros(50), 1), jd.Uniform(np.full(50, -1e-21), 1e-21)]

    def f(x):
        return 1e18 * jnp.prod(1 + slopes * jnp.concatenate([x[0], 1e21 * x[1]]))

    found = jd.sobol_indices(f, inputs, KEY, num_samples=4096)
    assert_indices(found, *of_product(slopes**2 / np.repeat([1, 3], 50)), 0.05)
    # In such small units the uniform inputs have no bound from `dgsm`, but most normal ones do.
    assert found.num_evaluations < (50 + 15) * 4096
