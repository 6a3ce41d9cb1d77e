"""SALib's problems, simulators in plain Python, and pandas."""

import importlib.resources
import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from SALib import ProblemSpec
from SALib.analyze import dgsm as salib_dgsm
from SALib.sample import finite_diff
from SALib.test_functions import Ishigami, Sobol_G
from SALib.util import read_param_file, scale_samples
from scipy import stats

import jaxdiag as jd
from tests.helpers import KEY, assert_close, flat, slow, sweep, thinned

FD = {"mode": "finite_difference"}
KINDS = [
    ("unif", [-1, 3]),
    ("triang", [1, 3, 0.25]),
    ("norm", [5, 2]),
    ("logunif", [1e-3, 10]),
    ("truncnorm", [0, 4, 1, 2]),
    ("weibull", [1.5, 2]),
    ("lognorm", [0.5, 0.3]),
    ("triang", [3, 0.5]),
    ("weibull", [0.8, 2, 7]),
]
PROBLEM = {
    "num_vars": len(KINDS),
    "names": list("zyxwvutsr"),
    "dists": [kind for kind, _ in KINDS],
    "bounds": [bounds for _, bounds in KINDS],
}


def salib_problem(name):
    return read_param_file(
        str(importlib.resources.files("SALib") / f"test_functions/params/{name}.txt")
    )


@pytest.mark.filterwarnings("ignore:Two-value format")
def test_every_distribution_has_salibs_quantiles(strict):
    levels = np.float32([0.001, 0.3, 0.5, 0.97])[:, None] * np.ones(len(KINDS), np.float32)
    found = jax.jit(jax.vmap(lambda u: jd.from_salib(PROBLEM)._as_arrays()._draw(u)[0]))(levels)
    np.testing.assert_allclose(found, scale_samples(levels.astype(float), dict(PROBLEM)), rtol=2e-4)


@slow
def test_names_and_groups_are_kept():
    problem = ProblemSpec(salib_problem("Ishigami_groups"))
    result = jd.dgsm(
        lambda x: x @ jnp.array([1.0, 3, 2]), jd.from_salib(problem), KEY, num_samples=64
    )
    assert result.value.tolist() == [1, 9, 4]
    assert {name: group["value"] for name, group in result.groups.items()} == {
        "Group_1": 1,
        "Group_2": 13,
    }
    assert [line.split()[0] for line in str(result).splitlines()[2:5]] == ["x2", "x3", "x1"]
    assert result.to_dataframe()["value"].to_dict() == {"x1": 1, "x2": 9, "x3": 4}
    assert result.to_dataframe(groups=True)["value"].to_dict() == {"Group_1": 1, "Group_2": 13}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dists": ["beta", "unif"]}, "must be one of"),
        ({"dists": ["truncnorm", "unif"]}, "'a' needs the bounds .low, high, mean, std."),
        ({"bounds": [[0, 1], [2, 1]]}, "input 'b'"),
        ({"bounds": [[0, 1], [0, 1, 2]], "dists": ["unif", "triang"]}, "share of the width"),
        ({"dists": ["logunif", "unif"]}, "input 'a'"),
        ({"names": ["a", "a"]}, "differ"),
        ({"groups": ["g"]}, "groups"),
        ({"num_vars": 3}, "num_vars"),
    ],
)
def test_a_faulty_problem_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.from_salib({"num_vars": 2, "names": ["a", "b"], "bounds": [[0, 1], [0, 1]]} | change)


@thinned
@pytest.mark.parametrize("module", [Ishigami, Sobol_G], ids=["Ishigami", "Sobol_G"])
@slow
def test_salibs_own_problems_agree_with_salib(module):
    problem = salib_problem(module.__name__.rpartition(".")[2])
    points = finite_diff.sample(problem, 4096, delta=1e-5, seed=1)
    peer = salib_dgsm.analyze(problem, points, module.evaluate(points), num_resamples=2)

    def f(x):
        return module.evaluate(x[None])[0]

    found = jd.dgsm(f, jd.from_salib(problem), KEY, num_samples=4096, sampling="sobol", **FD)
    np.testing.assert_allclose(found.value, peer["vi"], rtol=0.03)
    poincare = np.diff(problem["bounds"]).ravel() ** 2 / np.pi**2
    np.testing.assert_allclose(poincare * found.value / found.variance, peer["dgsm"], rtol=0.03)
    assert not found.flags["jump"].any()
    same_points = jd.dgsm_from_samples(f, points[:: problem["num_vars"] + 1], **FD)
    np.testing.assert_allclose(same_points.value, peer["vi"], rtol=2e-3)


@slow
def test_finite_differences_match_derivatives_at_any_scale_and_stay_in_the_support():
    inputs = {
        "rate": stats.loguniform(1e-12, 1e-6),
        "level": jd.Uniform(1e4, 1e4 + 1),
        "shares": jd.Triangular(0, np.array([0, 1.0]), 1),
        "fixed": 2,
    }
    calls, reports = [], []

    def model(x, xp=jnp):
        parts = xp.log(x["rate"]), (x["level"] - 1e4) ** 3, (x["shares"] ** x["fixed"]).sum()
        return {"sum": sum(parts), "parts": xp.stack(parts)}

    def simulator(x):
        calls.append(None)
        assert 0.999e-12 < x["rate"] < 1.001e-6
        assert 1e4 <= x["level"] <= 1e4 + 1
        assert np.all((x["shares"] >= 0) & (x["shares"] <= 1))
        return model(x | {"rate": math.exp(math.log(x["rate"]))}, np)

    exact = jd.dgsm(model, inputs, KEY, num_samples=128)
    found = jd.dgsm(
        simulator, inputs, KEY, num_samples=128, progress=lambda *p: reports.append(p), **FD
    )
    np.testing.assert_allclose(flat(found.value), flat(exact.value), rtol=2e-3)
    assert found.value["parts"]["shares"].shape == (3, 2)
    assert len(calls) == 2 + 128 * 5
    assert reports == [(done, 128) for done in range(2, 129, 2)]


@slow
def test_a_float32_model_gets_a_step_that_it_can_resolve_also_under_jit():
    def f(x):
        return np.sin(np.float32(x) - np.float32(100))

    law = jd.Uniform(100, 103)
    found = jax.jit(lambda key: jd.dgsm(f, law, key, num_samples=512, **FD))(KEY)
    assert_close(
        found.value, jd.dgsm(lambda x: jnp.sin(x - 100), law, KEY, num_samples=512).value, 1e-2
    )


def test_a_simulators_own_error_is_raised_with_its_point():
    def f(x):
        return 1 / int(x < 0.9)

    with pytest.raises(ZeroDivisionError, match=r"failed at 0\.9"):
        jd.dgsm(f, jd.Uniform(0, 1), KEY, num_samples=64, **FD)


@slow
def test_runs_that_fail_with_nan_are_counted_and_can_be_dropped():
    def f(x):
        return math.nan if x > 0.75 else 2 * x

    found = jd.dgsm(f, jd.Uniform(0, 1), KEY, num_samples=400, drop_invalid=True, **FD)
    assert_close(found.value, 4)
    assert abs(found.num_invalid - 100) < 35
    assert found.sobol_interval() == (0, 1)


@sweep("mode", ["auto", "finite_difference"])
def test_a_dataframe_goes_in_and_one_comes_out(mode):
    frame = pd.DataFrame({
        "a": [1, 2], "b": pd.array([3.0, 4.0], "Float64"), "site": ["x", "y"], "on": [True, True],
        "day": pd.to_datetime(["2020-01-01", "2020-01-02"]), "kind": pd.Categorical([1, 1]),
    })  # fmt: skip
    result = jd.dgsm_from_samples(lambda x: x["a"] * x["b"] * x["on"] * x["kind"], frame, mode=mode)
    assert_close(jd.dgsm_from_samples(jnp.square, frame["a"], mode=mode).value, 10, 1e-2)
    table = result.to_dataframe()
    assert table["value"].to_dict() == pytest.approx({"a": 12.5, "b": 2.5})
    assert (table["sobol_low"].tolist(), table["sobol_high"].tolist()) == ([0, 0], [1, 1])


@slow
def test_a_dict_of_outputs_is_each_of_them_alone():
    inputs = {"a": jd.Uniform(np.zeros(2), 1), "b": jd.Normal(0, 1)}
    parts = {"y": lambda x: x["a"][0] * x["b"], "z": lambda x: jnp.outer(x["a"], x["a"])}
    options = {"num_samples": 256, "groups": ["a"]}
    both = jd.dgsm(lambda x: {name: f(x) for name, f in parts.items()}, inputs, KEY, **options)
    for name, f in parts.items():
        alone = jd.dgsm(f, inputs, KEY, **options)
        assert jax.tree.map(np.shape, both.value[name]) == jax.tree.map(np.shape, alone.value)
        for field in ("value", "stderr", "variance", "sobol_lower"):
            assert_close(getattr(both, field)[name], getattr(alone, field))
        assert_close(both.sobol_interval()[1][name], alone.sobol_interval()[1])
        assert_close(both.groups["a"]["value"][name], alone.groups["a"]["value"])
    assert both.to_dataframe().loc[("z[0, 1]", "a[1]"), "value"] == both.value["z"]["a"][0, 1, 1]


@slow
def test_importing_jaxdiag_imports_no_optional_library():
    code = "import sys, jaxdiag; print({'pandas', 'flax', 'matplotlib', 'tqdm'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
