import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.experimental.ode import odeint
from SALib.analyze import dgsm as salib_dgsm
from SALib.sample import finite_diff

import jaxdiag as jd
from examples import circuit
from tests.helpers import (
    KEY,
    assert_close,
    assert_mean,
    assert_within_errors,
    flat,
    flat_rows,
    keys,
    slow,
    sweep,
    temporary_bytes,
    thinned,
)

CUBE = jd.Uniform(-np.pi * np.ones(3), np.pi)
ISHIGAMI = np.array(
    [0.5 * (1 + 0.2 * np.pi**4 / 5 + 0.01 * np.pi**8 / 9), 24.5, 0.08 * np.pi**6 / 7]
)


def ishigami(x, xp=jnp):
    return xp.sin(x[0]) + 7 * xp.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * xp.sin(x[0])


def precise(f, inputs, **options):
    return jd.dgsm(f, inputs, KEY, num_samples=2**15, sampling="sobol", **options)


@slow
def test_ishigami(strict):
    found = precise(ishigami, CUBE, groups={"ends": lambda x: (x[0], x[2:])})
    np.testing.assert_allclose(found.value, [7.720, 24.5, 10.987], rtol=2e-3)
    assert found.variance == pytest.approx(13.845, rel=2e-3)
    total = np.array([0.558, 0.442, 0.244])
    assert np.all((found.sobol_lower < total) & (total < found.sobol_upper))
    assert found.groups["ends"]["sobol_lower"] < 0.558 < found.groups["ends"]["sobol_upper"]
    assert_close(found.groups["ends"]["value"], found.value[::2].sum())


@thinned
@pytest.mark.parametrize("sampling", ["random", "sobol"])
@slow
def test_unbiased_with_calibrated_errors_for_inputs_and_groups(sampling):
    options = {"num_samples": 256, "sampling": sampling, "groups": {"all": lambda x: x}}
    runs = jax.vmap(lambda key: jd.dgsm(ishigami, CUBE, key, **options))(keys(1000))
    value, stderr = (
        flat_rows((getattr(runs, f), runs.groups["all"][f])) for f in ("value", "stderr")
    )
    exact = np.append(ISHIGAMI, ISHIGAMI.sum())
    assert_mean(value, exact)
    assert_mean((value - exact) ** 2 - stderr**2, np.zeros(4))
    low, high = runs.interval(0.1)
    assert 0.85 < np.mean((low < ISHIGAMI) & (high > ISHIGAMI)) < 0.94


@slow
def test_sobol_sampling_is_50_times_more_accurate_on_the_circuit():
    exact = flat(circuit.quadrature(8))

    def error(sampling):
        options = {"num_samples": 4096, "sampling": sampling, "rescale": True}
        runs = jax.vmap(lambda k: jd.dgsm(circuit.voltage, circuit.INPUTS, k, **options))(keys(30))
        return np.median(np.abs(flat_rows(runs.value) - exact).max(1))

    assert error("random") > 50 * error("sobol")


@slow
def test_agrees_with_salib_on_its_points(x64):
    problem = {"num_vars": 3, "names": list("abc"), "bounds": [[-np.pi, np.pi]] * 3}
    points = finite_diff.sample(problem, 200, delta=1e-6, seed=1)
    peer = salib_dgsm.analyze(problem, points, ishigami(points.T, np), num_resamples=2)
    found = jd.dgsm_from_samples(ishigami, points[::4])
    np.testing.assert_allclose(found.value, peer["vi"], rtol=1e-4)
    np.testing.assert_allclose(found.stderr, peer["vi_std"] / np.sqrt(199), rtol=1e-4)
    assert np.isnan(found.sobol_upper).all()


@slow
def test_both_bounds_of_a_linear_model_are_its_indices():
    inputs = [
        jd.Normal(10, 2), jd.Uniform(0, 3), jd.LogNormal(0, 0.5), jd.Triangular(0, 1, 4),
        jd.TruncatedNormal(0, 2, 0, np.inf),
    ]  # fmt: skip
    variances = np.array([4, 0.75, np.expm1(0.25) * np.exp(0.25), 13 / 18, 4 - 8 / np.pi])
    found = precise(lambda x: 3 * sum(x), inputs)
    np.testing.assert_allclose(flat(found.value), 9)
    np.testing.assert_allclose(flat(found.mean_gradient), 3)
    for bound in (found.sobol_lower, found.sobol_upper):
        np.testing.assert_allclose(flat(bound), variances / variances.sum(), rtol=1e-2)


@sweep("rescale", [True, False])
def test_a_half_cosine_attains_the_uniform_poincare_constant(rescale):
    """Its index is 1. Stein's bound is 1.07 here, and a constant of (b − a)²/12 would give 0.82."""
    found = precise(lambda x: jnp.cos(np.pi * (x - 2) / 5), jd.Uniform(2, 7), rescale=rescale)
    assert found.sobol_upper == pytest.approx(1, abs=2e-3)


def test_sobol_sampling_takes_its_degrees_of_freedom_from_the_replicates():
    found = jd.dgsm(jnp.exp, jd.Uniform(0, 1), KEY, num_samples=64, sampling="sobol", replicates=4)
    low, high = found.interval(0.05)
    assert (high - low) / 2 / found.stderr == pytest.approx(scipy.stats.t.isf(0.025, 3), rel=2e-3)


@slow
def test_the_lower_bound_holds_where_the_common_one_fails():
    found = precise(lambda x: 1 / x, jd.Uniform(0.1, 0.4))
    assert (found.sobol_lower, found.sobol_upper) == pytest.approx((0.88, 1.29), abs=0.01)


@sweep("mode", ["forward", "reverse"])
def test_output_axes_come_first(mode, strict):
    found = jd.dgsm(
        lambda x: (x[0] + 2 * x[1], 3 * x[1]),
        jd.Uniform([0, 0], 1),
        KEY,
        num_samples=4096,
        mode=mode,
    )
    np.testing.assert_array_equal(found.value, [[1, 4], [0, 9]])
    np.testing.assert_allclose(found.sobol_upper, [[0.2, 0.8], [0, 1]], rtol=0.1)


@sweep("seed", range(3))
def test_random_linear_maps_between_random_shapes(seed):
    rng = np.random.default_rng(seed)
    outputs, shape = (tuple(rng.integers(1, 4, rng.integers(3))) for _ in range(2))
    W = rng.normal(size=outputs + shape)
    inputs = {"x": jd.Uniform(np.zeros(shape), 6), "y": jd.Uniform(0, 1), "fixed": 2.0}
    found = jd.dgsm(
        lambda p: jnp.tensordot(W, p["x"], len(shape)) + p["fixed"] * p["y"], inputs, KEY,
        num_samples=50, rescale=True,
    )  # fmt: skip
    np.testing.assert_allclose(found.value["x"], 9 * W**2, rtol=1e-5)
    np.testing.assert_array_equal(found.value["y"], np.ones(outputs, np.float32), strict=True)
    assert found.value["fixed"] is None


@sweep("f", [jnp.sqrt, jnp.log])
def test_invalid_samples_are_counted_and_dropped_only_on_request(f):
    found = jd.dgsm(f, jd.Uniform(-1, 1), KEY, num_samples=1000)
    assert np.isnan(found.value)
    assert abs(found.num_invalid - 500) < 4 * 16


@slow
def test_dropping_equals_leaving_the_samples_out():
    x = np.random.default_rng(0).uniform(-1, 1, 300)
    dropped = jd.dgsm_from_samples(jnp.sqrt, x, drop_invalid=True, batch_size=2)
    squares = 1 / (4 * x[x > 0])
    assert (dropped.num_samples, dropped.num_invalid) == (300, np.sum(x < 0))
    assert_close(dropped.value, squares.mean())
    assert_close(dropped.stderr, squares.std(ddof=1) / np.sqrt(len(squares)))
    assert_close(dropped.variance, np.sqrt(x[x > 0]).var(ddof=1))
    assert np.isnan(jd.dgsm_from_samples(jnp.sqrt, -abs(x), drop_invalid=True).value)
    assert np.isnan(precise(jnp.sqrt, jd.Uniform(-1, 1), drop_invalid=True).sobol_upper)


def test_a_constant():
    found = jd.dgsm(lambda x: 0.1, jd.Uniform(0, 1), KEY, num_samples=100)
    assert found.value == found.variance == 0
    assert np.isnan([found.sobol_lower, found.sobol_upper]).all()


@slow
def test_a_quantile_function_without_constants_loses_only_the_bounds():
    def quantile(u):
        return -jnp.log1p(-u)

    inputs = [jd.FromQuantile(quantile, 2), jd.FromQuantile(quantile, poincare=4)]
    found = precise(lambda x: jnp.sum(x[0] ** 2) + x[1], inputs)
    np.testing.assert_allclose(flat(found.value), [8, 8, 1], rtol=0.01)
    assert np.isnan(found.sobol_upper[0]).all()
    assert found.sobol_upper[1] == pytest.approx(4 / found.variance)


def with_odeint(z):
    return odeint(lambda y, t, z: -z * y, jnp.ones(2), jnp.array([0.0, 1.0]), z, rtol=1e-6)[-1]


def with_diffrax(z):
    term = diffrax.ODETerm(lambda t, y, z: -z * y)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, jnp.ones(2), z).ys[-1]


def with_while_loop(z):
    return jax.lax.while_loop(
        lambda s: s[0] < 4, lambda s: (s[0] + 1, s[1] * jnp.exp(-z / 4)), (0, 1.0)
    )[1]


@thinned
@pytest.mark.parametrize("solve", [with_odeint, with_diffrax, with_while_loop])
@slow
def test_solvers_that_support_only_one_mode(solve):
    assert_within_errors(
        jd.dgsm(solve, jd.Uniform(0, 1), KEY, num_samples=500), (1 - np.exp(-2)) / 2
    )


@thinned
@pytest.mark.parametrize("sampling", ["random", "sobol"])
@slow
def test_batch_size_and_scale_change_nothing(sampling):
    def run(scale=1.0, **options):
        return jd.dgsm(
            lambda x: scale * ishigami(x), CUBE, KEY, num_samples=64, sampling=sampling, **options
        )

    expected = run()
    for scale, size in ((1e-12, 1), (1e12, 3)):
        found = run(scale, batch_size=size)
        assert_close(np.asarray(found.stderr) / scale**2, expected.stderr, 1e-4)
        assert_close(found.sobol_upper, expected.sobol_upper)


@slow
def test_merged_runs_equal_one_run():
    x = {"x": np.random.default_rng(0).normal(size=(50, 3)), "label": np.arange(50)}

    def run(rows):
        samples = jax.tree.map(lambda column: column[rows], x)
        return jd.dgsm_from_samples(lambda p: p["label"] * ishigami(p["x"]), samples)

    merged, whole = jd.merge(run(slice(20)), run(slice(20, 50))), run(slice(50))
    for field in ("value", "stderr", "mean_gradient", "variance", "num_samples"):
        assert_close(getattr(merged, field), getattr(whole, field))
    squares = (x["label"][:, None] * jax.vmap(jax.grad(ishigami))(x["x"])) ** 2
    assert_close(whole.value, squares.mean(0))


@slow
def test_jit_and_grad_through_distributions():
    def measure(law):
        return precise(lambda x: x**2, law).value  # 4·high²/3

    assert jax.jit(jax.grad(measure))(jd.Uniform(0.0, 3.0)).high == pytest.approx(8, rel=1e-4)


@slow
def test_a_million_inputs_in_flat_memory():
    def run(key, count):
        return jd.dgsm(
            lambda x: 2 * x.sum(), jd.Normal(jnp.zeros(10**6), 1), key, num_samples=count
        )

    found = run(KEY, 4)
    assert np.all(found.value == 4)
    assert "999,980 more inputs" in str(found)
    assert temporary_bytes(lambda k: run(k, 10**6), KEY) <= temporary_bytes(
        lambda k: run(k, 10), KEY
    )


@slow
def test_the_table_and_charts_rank_by_name():
    inputs = {"a": jd.Uniform(0, 100), "pump": {"b": jd.Uniform([0, 0], 1)}}
    found = jd.dgsm(
        lambda x: x["a"] + x["pump"]["b"] @ jnp.array([2.0, 3]), inputs, KEY, num_samples=99
    )
    names = ["a", "pump.b[1]", "pump.b[0]"]
    assert [line.split()[0] for line in str(found).splitlines()[2:5]] == names
    ax = jd.plot.sensitivity(found)
    assert [label.get_text() for label in ax.get_yticklabels()] == names[::-1]
    assert [bar.get_width() for bar in ax.patches] == [4, 9, 1]
    estimate = jd.diagonal(lambda v: v + v[::-1], 4, KEY, num_probes=50)
    band = jd.plot.estimate(estimate).collections[0].get_paths()[0].vertices[:, 1]
    assert_close(band.max(), estimate.interval(0.05)[1].max())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sampling": "sobol", "num_samples": 1000}, "Use 512 or 1024"),
        ({"sampling": "sobol", "inputs": jd.Uniform(np.zeros(30_000), 1)}, "at most 21,201"),
        ({"sampling": "halton"}, "`sampling`"),
        ({"num_samples": 10**12}, "`num_samples`"),
        ({"inputs": np.ones((5, 3))}, "dgsm_from_samples"),
        ({"inputs": {}}, "no distribution"),
        ({"inputs": jd.Normal(0, 1), "rescale": True}, "unbounded"),
        ({"f": lambda x: {"y": x > 0}}, "total_indices"),
        ({"inputs": scipy.stats.poisson(3)}, "not a continuous"),
        ({"inputs": scipy.stats.gamma}, "its parameters"),
        ({"inputs": scipy.stats.gamma(-1)}, "does not accept"),
        ({"inputs": {"names": ["a"], "bounds": [[0, 1]]}}, "from_salib"),
        ({"step": 0.01}, "finite_difference"),
        ({"f": lambda x: np.sin(x)}, "NumPy.*finite_difference"),
        ({"f": lambda X: X[:, 0]}, "one point"),
        ({"groups": {"g": ["a"]}}, "`groups` must map"),
        ({"key": 1}, "`key`"),
    ],
)
def test_mistakes_name_the_fix(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.dgsm(**{"f": jnp.sum, "inputs": CUBE, "key": KEY, "num_samples": 64} | change)
