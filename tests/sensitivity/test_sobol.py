import functools
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from SALib.test_functions import Ishigami
from scipy import stats

import jaxdiag as jd
from jaxdiag._sensitivity.expansion import greedy
from tests.helpers import KEY, assert_close, assert_rate_at_most, flat, keys, slow, sweep, thinned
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


def test_ishigami_is_exact_from_its_gradients(strict):
    found = jd.sobol_indices(ishigami, CUBE, KEY, num_samples=4096)
    assert_indices(found, FIRST, ISHIGAMI, 1e-5)
    assert_close(found.variance, PARTS.sum(), 1e-5)
    assert (found.num_gradients, found.num_evaluations, found.second_order) == (4096, 0, None)
    assert [line.split()[0] for line in str(found).splitlines()[2:5]] == ["x[0]", "x[1]", "x[2]"]
    assert set(found.to_dataframe()["first_order_from"]) == {"gradients"}
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    with pytest.raises(ValueError, match="cannot be merged"):
        jd.merge(found.total, jax.tree.map(lambda x: x + 1, found.total))


def test_a_salib_model_runs_unchanged_and_gives_second_order_indices():
    problem = jd.from_salib({"names": ["c", "b", "a"], "bounds": [[-np.pi, np.pi]] * 3})
    options = {"num_samples": 256, "second_order": True}
    with pytest.raises(ValueError, match="vectorized=True"):
        jd.sobol_indices(Ishigami.evaluate, problem, KEY, **options)
    found = jd.sobol_indices(Ishigami.evaluate, problem, KEY, vectorized=True, **options)
    assert_indices(found, FIRST, ISHIGAMI, 1e-4)
    pair = np.fliplr(np.diag([ISHIGAMI[2], 0, ISHIGAMI[2]]))
    np.testing.assert_allclose(found.second_order.value, pair, atol=1e-4)
    assert found.num_evaluations == 256 * 8
    assert "c × a        0.2437" in str(found)
    frame = found.to_dataframe()
    assert frame["second_order"].dropna().idxmax() == "c × a" and frame["total"].count() == 3
    ax = jd.plot.sobol_indices(found)
    assert ax.patches[6].get_width() == pytest.approx(ISHIGAMI[2], abs=1e-4)
    pyplot.close("all")


def stepped(x):
    """Variances of 1/4 and 1/16 for the first two inputs and their pair, and 1/12 for the last."""
    return ((x["z"] > 0.5).astype("f4") + 0.5) * ((x["y"] > 0.5).astype("f4") / 2 + 0.75) + x["x"]


STEPPED = {name: jd.Uniform(0, 1) for name in "zyx"}
STEPPED_PARTS = np.array([1 / 4, 1 / 16, 1 / 12, 1 / 64])


@sweep("mode", ["auto", "finite_difference"], quick=[])
def test_pick_and_freeze_has_no_bias_even_with_no_fit(mode, monkeypatch):
    monkeypatch.setattr(greedy, "_ROUNDS", 0)
    options = {"num_samples": 2**14, "second_order": True, "vectorized": True, "mode": mode}
    found = jd.sobol_indices(stepped, STEPPED, KEY, **options)
    z, y, x, zy = STEPPED_PARTS / STEPPED_PARTS.sum()
    assert_indices(found, np.array([x, y, z]), np.array([x, y + zy, z + zy]), 0.002)
    np.testing.assert_allclose(
        found.second_order.value, [[0, zy, 0], [zy, 0, 0], [0] * 3], atol=0.002
    )


@slow
def test_jit_gives_what_a_call_outside_it_gives_and_reports_progress(strict):
    seen = {False: [], True: []}

    def run(key, is_jitted):
        options = {"second_order": True, "progress": lambda *done: seen[is_jitted].append(done)}
        return jd.sobol_indices(stepped, STEPPED, key, num_samples=4096, batch_size=700, **options)

    bare, jitted = run(KEY, False), jax.jit(run, static_argnums=1)(KEY, True)
    for ours, theirs in zip(jax.tree.leaves(bare), jax.tree.leaves(jitted), strict=True):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    jax.effects_barrier()
    assert seen[False] == sorted(seen[False]) == sorted(seen[True])
    assert len(seen[False]) > 4 and seen[False].count((4096, 4096)) == 1


@slow
def test_the_derivative_of_an_index_in_a_models_parameter():
    def index(a):
        found = jd.sobol_indices(lambda x: a * x["a"] + x["b"], U, KEY, num_samples=1024)
        return found.first_order.value["a"]

    assert_close(jax.grad(index)(2.0), 2 * 2 / (1 + 2**2) ** 2, 0.01)


HALVES = {
    # Each has g, and the mean and the mean square of g(x) on [0, 1].
    "a hinge": (lambda x: jnp.maximum(x - 0.3, 0), 0.7**2 / 2, 0.7**3 / 3),
    "a ramp": (
        lambda x: jnp.clip(x - 0.3, 0, 0.3),
        0.3**2 / 2 + 0.4 * 0.3,
        0.3**3 / 3 + 0.4 * 0.09,
    ),
    "a bump": (
        lambda x: jnp.exp(-(((x - 0.37) / 0.2) ** 2)),
        *(
            s * (2 * np.pi) ** 0.5 * np.ptp(stats.norm(0.37, s).cdf([0, 1]))
            for s in (0.02**0.5, 0.1)
        ),
    ),
    "a pole": (lambda x: x**-0.35, 1 / 0.65, 1 / 0.3),
}


@thinned
@sweep("name", HALVES, quick=[])
def test_intervals_cover_an_index_of_one_half_or_the_call_warns(name):
    g, mean, square = HALVES[name]
    slope, misses = (12 * (square - mean**2)) ** 0.5, []
    for key in keys(16):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = jd.sobol_indices(lambda x: g(x["a"]) + slope * x["b"], U, key, num_samples=1024)
        low, high = found.total.interval()
        misses.append(not (low["a"] <= 0.5 <= high["a"] or caught))
        assert name == "a pole" or (high["a"] - low["a"] < 1e-3 and not caught)
    assert sum(misses) <= stats.binom(16, 0.05).ppf(0.95)


@thinned
@slow
@pytest.mark.parametrize("sampling", ["sobol", "random"])
def test_intervals_cover_on_a_skewed_output(sampling):
    sigmas = np.array([1, 0.7, 0.3])
    first, total = of_product(np.expm1(sigmas**2))
    given, options = (
        (jnp.prod, jd.LogNormal(0, sigmas)),
        {"num_samples": 1024, "sampling": sampling},
    )
    low, high = jax.lax.map(
        lambda key: jd.total_indices(*given, key, **options).interval(), keys(400)
    )
    for misses in ((total < low) | (total > high)).T:
        assert_rate_at_most(misses, 0.05)
    with warnings.catch_warnings(action="ignore"):
        runs = [jd.sobol_indices(*given, key, **options) for key in keys(8)]
    low, high = np.moveaxis([[x.first_order.interval(), x.total.interval()] for x in runs], 2, 0)
    assert low.min() >= 0 and high.max() <= 1
    exact = np.array([first, total])
    assert np.sum((exact < low) | (exact > high)) <= stats.binom(low.size, 0.05).ppf(0.95)


@sweep("call", [jd.sobol_indices, jd.total_indices], quick=[])
def test_a_heavy_tail_is_flagged(call):
    with pytest.warns(UserWarning, match="heavy tail"):
        call(lambda x: x["a"] ** -0.49 * x["b"] ** -0.49, U, KEY, num_samples=1024)


DISCRETE = {
    "n": stats.randint(1, 7),
    "on": stats.bernoulli(0.3),
    "count": stats.poisson([2.0, 40.0], loc=0.5),
    "listed": stats.rv_discrete(values=([1, 2.25, 4], [0.5, 0.4, 0.1])),
}


@sweep("mode", ["auto", "finite_difference"], quick=[])
def test_discrete_inputs(mode):
    def f(x):
        return x["n"] * x["on"] * x["count"][0] * x["count"][1] * x["listed"]

    means, variances = (
        flat({k: getattr(law, x)() for k, law in DISCRETE.items()}) for x in ("mean", "var")
    )
    with warnings.catch_warnings(action="ignore"):
        found = jd.sobol_indices(f, DISCRETE, KEY, num_samples=8192, mode=mode)
    assert_indices(found, *of_product(variances / means**2), 0.02)
    with pytest.raises(TypeError, match="`sobol_indices` takes discrete inputs"):
        jd.dgsm(f, DISCRETE, KEY, num_samples=8)


@sweep("error", [RuntimeError, KeyboardInterrupt])
def test_an_error_carries_the_finished_runs(error):
    calls = []

    def simulator(x):
        calls.append(float(x["a"]))
        if len(calls) == 3000:
            raise error("The cluster is down.")
        return {"sum": 1e9 + x["a"] + 2 * x["b"], "both": np.array([[x["a"], x["b"] ** 2]])}

    with pytest.raises(error, match="2,997 finished runs") as caught:
        jd.sobol_indices(simulator, U | {"held": 3}, KEY, num_samples=1024)
    x, y = caught.value.runs
    np.testing.assert_array_equal(x["a"], calls[2:-1])
    np.testing.assert_allclose(y["both"][:, 0, 1], x["b"] ** 2, atol=1e-15)
    found = jd.sobol_indices_from_samples(x, y, U | {"held": 3})
    assert_close(found.total.value["sum"], [0.2, 0.8], 1e-5)


@slow
def test_an_error_in_total_indices_carries_the_runs_too():
    left = list(range(500))
    with pytest.raises(IndexError) as caught:
        jd.total_indices(lambda x: float(x["a"]) + 0 * left.pop(), U, KEY, num_samples=1024)
    x, y = caught.value.runs
    assert len(y) == 500 - 2  # The first two runs only test for noise.
    np.testing.assert_allclose(x["a"], y, atol=1e-15)


@slow
def test_named_scalars_of_several_families_give_what_their_laws_say():
    inputs = {f"x{i}": [jd.Uniform(0, i), jd.Normal(0, i)][i % 2] for i in range(1, 13)}
    found = jd.sobol_indices(lambda x: float(sum(x.values())), inputs, KEY, num_samples=128)
    variances = np.array([i * i / [12, 1][i % 2] for i in range(1, 13)])
    assert_close(list(found.total.value.values()), variances / variances.sum(), 1e-5)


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
    assert found.num_evaluations == 0
    assert "Aggregated over 4 outputs, of which 1 constant" in str(found)
    assert found.to_dataframe().loc["tiny"].index.tolist() == ["b", "a"]
    ax = jd.plot.sobol_indices(found, output="series[2]")
    assert_close([bar.get_width() for bar in ax.patches], [1 / 17, 16 / 17] * 2, 1e-4)
    ax = jd.plot.sobol_indices(found, output="series", times=[0, 1, 2])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [np.nan, 0.8, 16 / 17], 1e-4)
    with pytest.raises(ValueError, match="name one series"):
        jd.plot.sobol_indices(found, times=[0, 1, 2])
    pyplot.close("all")


@jax.custom_vjp
def with_no_gradient(x):
    return x


with_no_gradient.defvjp(lambda x: (x, None), lambda _, g: (0 * g,))

HARD = {
    # Each has its first-order and total indices, and whether gradients leave them in doubt.
    "a jump": (lambda x: x[0] + (x[1] > 0.5), [0.25, 0.75], [0.25, 0.75], True),
    "jumps that cancel": (lambda x: 1.0 * ((x[0] > 0.5) ^ (x[1] > 0.5)), [0, 0], [1, 1], True),
    "a fast wave": (
        lambda x: jnp.cos(200 * np.pi * x[0]) + 6**0.5 * x[1],
        [0.5] * 2,
        [0.5] * 2,
        True,
    ),
    "a wrong gradient": (
        lambda x: x[0] + 2 * with_no_gradient(x[1]),
        [0.2, 0.8],
        [0.2, 0.8],
        False,
    ),
    "a NaN slope": (lambda x: x[0] + 2 * x[1] + jnp.sqrt(0 * x[0]), [0.2, 0.8], [0.2, 0.8], False),
    "a kink": (
        lambda x: jnp.where(x[0] > 0.5, x[0], 1 - x[0]) + x[1],
        [0.2, 0.8],
        [0.2, 0.8],
        False,
    ),
}


@sweep("name", HARD, quick=[])
def test_what_gradients_cannot_see(name):
    f, first, total, is_marked = HARD[name]
    found = jd.sobol_indices(f, jd.Uniform(np.zeros(2), 1), KEY, num_samples=8192)
    assert_indices(found, np.array(first), np.array(total), 0.01)
    assert ("pick-and-freeze" in set(found.to_dataframe()["total_from"])) == is_marked
    assert ("*: the gradients left" in str(found)) == is_marked


def test_pairs_of_groups_that_overlap_are_refused():
    def pairs(key, second):
        groups = {"p": ["x[0]", "x[1]"], "q": second}
        return jd.sobol_indices(
            ishigami, CUBE, key, num_samples=8, groups=groups, second_order=True
        )

    for second in (["x[1]"], lambda x: x[1:]):
        call = functools.partial(pairs, second=second)
        for run in (call, jax.jit(call)):
            with pytest.raises(ValueError, match="'p' and 'q' share an input"):
                run(KEY)
    with pytest.raises(ValueError, match="depend on a traced value"):
        jax.jit(lambda i: pairs(KEY, lambda x: x[i]))(1)


@slow
def test_groups_and_a_python_model():
    grouped = jd.sobol_indices(
        ishigami, CUBE, KEY, num_samples=8192, groups={"z": ["x[1]"], "pair": ["x[0]", "x[2]"]}
    )
    assert_indices(grouped, ISHIGAMI[:2], ISHIGAMI[:2], 1e-5)
    on_host = jd.sobol_indices(lambda x: ishigami(np.asarray(x), np), CUBE, KEY, num_samples=4096)
    assert_indices(on_host, FIRST, ISHIGAMI, 1e-5)
    assert on_host.num_gradients == 0 and "no derivative" in str(on_host)


@slow
def test_a_hundred_inputs_of_mixed_kinds_and_extreme_units():
    slopes = 0.6 / np.arange(1, 101)
    inputs = [jd.Normal(np.zeros(50), 1), jd.Uniform(np.full(50, -1e-21), 1e-21)]

    def f(x):
        return 1e18 * jnp.prod(1 + slopes * jnp.concatenate([x[0], 1e21 * x[1]]))

    found = jd.sobol_indices(f, inputs, KEY, num_samples=4096)
    assert_indices(found, *of_product(slopes**2 / np.repeat([1, 3], 50)), 0.05)
    assert found.num_evaluations < 30 * 4096
