"""Simulators, units and data as they come."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxdiag as jd
from tests.helpers import KEY, assert_close, flat, slow, sweep

U = {"a": jd.Uniform(0, 1), "b": jd.Uniform(0, 1)}
CALLS = {
    "total_indices": lambda *args, **options: jd.total_indices(*args, sampling="sobol", **options),
    "sobol_indices": lambda *args, **options: jd.sobol_indices(*args, **options).total,
}


def linear(x):
    return x["a"] + 2 * x["b"]


def totals(call, f, inputs=U, **options):
    return CALLS[call](f, inputs, KEY, num_samples=1024, **options)


@slow
@pytest.mark.parametrize(
    ("call", "f"),
    [
        ("total_indices", lambda x: 3e-19 * linear(x)),
        ("total_indices", lambda x: 1e18 * linear(x)),
        ("total_indices", lambda x: 1e7 + float(linear(x))),
        ("sobol_indices", lambda x: 1e-60 * float(linear(x))),
    ],
    ids=["small", "large", "offset", "beyond float32"],
)
def test_units_change_nothing(call, f):
    assert_close(totals(call, f).value, [0.2, 0.8], 0.01)


@slow
def test_a_tail_at_one_point_does_not_set_the_scale():
    found = totals("total_indices", lambda x: np.exp(-600 * float(x["a"] - 1) ** 2))
    assert_close(found.value, [1, 0], 0.1)


@slow
def test_dgsm_sees_no_jump_in_small_units_and_keeps_a_large_offset():
    small = U | {"a": jd.Uniform(1e-21, 3e-21)}
    for f, inputs in [(lambda x: 3e-19 * linear(x), U), (lambda x: 5e20 * x["a"] + x["b"], small)]:
        found = jd.dgsm(f, inputs, KEY, num_samples=1024)
        assert not flat(found.flags["jump"]).any()
        assert "do not fit their type" in str(found)
    found = jd.dgsm(lambda x: 1e7 + linear(x), U, KEY, num_samples=1024, mode="finite_difference")
    assert_close(found.sobol_upper, [0.2, 0.8], 0.1)


def test_inputs_keep_the_order_in_which_they_are_written():
    def model(x):
        (width, height), depth = x["z"].values(), x["depth"]
        return 3 * width + 2 * height + depth

    frame = pd.DataFrame({"width": [1, 2], "height": [3, 4]})
    found = jd.dgsm_from_samples(model, {"z": frame, "depth": [1.0, 2.0]})
    assert found.value == {"z": {"width": 9, "height": 4}, "depth": 1}
    by_name = jd.dgsm_from_samples(lambda height, width, k: k * width, frame, args=(3,))
    assert by_name.to_dataframe()["value"].to_dict() == {"width": 9, "height": 0}
    assert list(by_name.to_dataframe().index) == list(by_name.value) == ["width", "height"]


@sweep("call, wrap", [("total_indices", jnp.asarray), ("sobol_indices", float)], quick=[])
def test_positional_models_get_the_users_order(call, wrap):
    inputs = {"width": jd.Uniform(0, 1), "height": jd.Uniform(0, 1)}
    found = totals(call, lambda x: wrap((lambda w, h: 10 * w + h)(*x.values())), inputs)
    assert found.value == pytest.approx({"width": 100 / 101, "height": 1 / 101}, abs=0.01)
    assert [line.split()[0] for line in str(found).splitlines()[2:4]] == ["width", "height"]


@slow
def test_a_simulators_noise_is_measured_and_not_frozen():
    rng = np.random.default_rng(0)

    def noisy(x):
        return x["a"] + rng.normal(0, 0.5) * x["b"]

    inputs = U | {"unused": jd.Uniform(0, 1)}
    with pytest.warns(UserWarning, match="two runs at one point differ"):
        found = jd.sobol_indices(noisy, inputs, KEY, num_samples=8192)
    np.testing.assert_allclose([*flat(found.total.value), found.noise], [0.5, 0, 0, 0.5], atol=0.04)
    assert "is f's own noise" in str(found)
    with (
        pytest.warns(UserWarning, match="two runs"),
        pytest.warns(UserWarning, match=r"share 0\.[45]"),
    ):
        plain = jd.total_indices(noisy, inputs, KEY, num_samples=8192)
    np.testing.assert_allclose(flat(plain.value), [0.5, 0, 0], atol=0.05)
    with pytest.warns(UserWarning, match="frozen at one draw"):
        jd.dgsm(noisy, inputs, KEY, num_samples=8)


def fails_now_and_then(failure):
    def simulator(x):
        return failure() if float(x["a"] + x["b"]) * 1e4 % 1 < 0.005 else linear(x)

    return simulator


@slow
@pytest.mark.parametrize(
    ("call", "failure"), [("total_indices", lambda: np.ma.masked), ("sobol_indices", lambda: None)]
)
def test_failed_runs_are_counted_and_lose_nothing(call, failure):
    said = r"in \d+ of the 1,024 samples.*drop_invalid=True.*a 0\.(2|19)\d*, b 0\.(8|79)"
    with pytest.warns(UserWarning, match=said):
        assert np.isnan(flat(totals(call, fails_now_and_then(failure)).value)).all()
    assert_close(
        totals(call, fails_now_and_then(failure), drop_invalid=True).value, [0.2, 0.8], 0.02
    )


@slow
def test_errors_and_nans_in_jax_can_be_dropped_too():
    with pytest.warns(UserWarning, match="raised ZeroDivisionError"):
        found = totals("total_indices", fails_now_and_then(lambda: 1 / 0), drop_invalid=True)
    assert_close(found.value, [0.2, 0.8], 0.02)

    def holed(x):
        return jnp.stack([jnp.where(linear(x) * 1e3 % 1 < 0.005, jnp.nan, linear(x)), x["a"]])

    with pytest.warns(UserWarning, match="drop_invalid"):
        np.testing.assert_allclose(totals("sobol_indices", holed).value["a"], [np.nan, 1], 0.02)
    assert_close(totals("sobol_indices", holed, drop_invalid=True).value["a"], [0.2, 1], 0.02)


@slow
def test_a_constant_output_spoils_no_row_of_the_table():
    t = jnp.arange(3.0)
    text = str(totals("total_indices", lambda x: x["a"] * t + 2 * x["b"] * t**2))
    assert "nan" not in text and "left out of the medians" in text


@pytest.mark.parametrize(
    "samples",
    [
        pd.DataFrame({0: pd.Series([1, 3.0], dtype=object), 1: [2, 4]}),
        {0: [1, 3], 1: [2.0, 4.0]},
        [[1, 2], [3, 4]],
    ],
)
@slow
def test_samples_whose_meaning_is_plain(samples):
    assert flat(jd.dgsm_from_samples(lambda x: x[0] * x[1], samples).value).tolist() == [10, 5]


@slow
def test_samples_whose_meaning_is_not():
    with pytest.warns(UserWarning, match="np.stack"):
        jd.dgsm_from_samples(sum, [np.ones(2), np.ones(2)])
    with pytest.raises(ValueError, match="no rows"):
        jd.dgsm_from_samples(linear, pd.DataFrame({"a": [], "b": []}))
    frame = pd.DataFrame({"a": [1, 2, np.nan], "b": [1, 2, np.nan]})
    assert "drop_invalid=True" in str(jd.dgsm_from_samples(linear, frame))
    with pytest.warns(UserWarning, match=r"samples\['notes'\]` is empty"):
        jd.dgsm_from_samples(linear, frame.assign(notes=np.nan), mode="finite_difference")


PROBLEM = {"names": list("abc"), "bounds": [[0, 1], [0, 2], [0, 3]]}


@pytest.mark.parametrize(
    "changes",
    [
        {"num_vars": "3"},
        {"bounds": [["0", "1"], "0, 2", "[0 3]"]},
        {"bounds": {"c": (0, 3), "a": (0, 1), "b": (0, 2)}},
        {"bounds": pd.DataFrame({"low": [0, 0, 0], "high": [1, 2, 3]})},
        {"bounds": pd.DataFrame({"b": [0, 2], "a": [0, 1], "c": [0, 3]})},
        {"names": None, "bounds": pd.DataFrame(PROBLEM["bounds"], index=list("abc"))},
    ],
)
def test_salib_bounds_in_other_forms(changes):
    found = jd.from_salib(PROBLEM | changes)
    assert (found.names, found.high.tolist()) == (tuple("abc"), [1, 2, 3])


@pytest.mark.parametrize(
    "groups", [["g", None, None], ["g", np.nan, np.nan], {"g": ["a"]}, {"a": "g"}]
)
def test_an_input_with_no_salib_group_stands_alone(groups):
    assert jd.from_salib(PROBLEM | {"groups": groups}).groups == ("g", "b", "c")


@pytest.mark.parametrize("key", ["dist", "group"])
def test_a_misspelled_salib_key_is_named(key):
    with pytest.warns(UserWarning, match=f'"{key}", which is ignored'):
        jd.from_salib(PROBLEM | {key: ["unif"] * 3})


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: x["a"], r"read 'a' as `x\[0\]`"),
        (lambda a, b: a, "needs the arguments a, b"),
        (lambda x: "high", "Encode a label"),
        (lambda x: 1j * x[0], "real and imaginary parts"),
    ],
)
def test_messages_name_the_cause(f, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.total_indices(f, jd.from_salib(PROBLEM), KEY, num_samples=8)


@slow
def test_a_name_with_dollar_signs_stays_text():
    found = jd.dgsm(lambda x: sum(x.values()), {"price in $ or US$": U["a"]}, KEY, num_samples=8)
    for formulas in (False, True):
        (label,) = jd.plot.sensitivity(found, formulas=formulas).get_yticklabels()
        assert label.get_parse_math() is formulas
    pyplot.close("all")
