"""Tables as people write and save them. One that could mean two things is refused."""

import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdiag as jd
from tests.helpers import KEY, assert_close

pytestmark = pytest.mark.filterwarnings("error")

PROBLEM = {"names": ["a", "b", "c"], "bounds": [[1, 2], [3, 5], [4, 9]]}
FRAME = pd.DataFrame(PROBLEM["bounds"], columns=["low", "high"])


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize("key", ["Dists", " dists", "DISTS "])
def test_the_case_and_spaces_of_a_key_do_not_count(key):
    problem = {"Names": ["a", "b"], "Bounds": [[0, 1], [2, 3]], key: ["unif", " Norm"]}
    assert jd.from_salib(problem).high.tolist() == [1, np.inf]
    assert jd.from_salib(PROBLEM | {"Groups": ["g", "g", "h"]}).groups == ("g", "g", "h")


def test_an_unknown_key_is_named():
    with pytest.warns(UserWarning, match='"distributions", which is ignored. Rename it "dists"'):
        jd.from_salib(PROBLEM | {"distributions": ["norm"] * 3})


@pytest.mark.parametrize(
    "bounds",
    [
        read(FRAME.to_csv()),
        read(FRAME.set_axis(["from", "to"], axis=1).to_csv()),
        read(FRAME.set_axis(list("abc")).iloc[::-1].to_csv()),
        FRAME.reset_index(),
        FRAME[["high", "low"]],
        pd.DataFrame({"Min": FRAME.low, "nominal": FRAME.mean(axis=1), "Max": FRAME.high}),
        pd.Series({"c": [4, 9], "a": [1, 2], "b": [3, 5]}),
        [[1, 2, np.nan], [3, 5, 0], [4, 9, None]],
        ["1,2", "3; 5", "(4.0, 9.0)"],
    ],
)
def test_bounds_are_read_by_their_labels(bounds):
    found = jd.from_salib(PROBLEM | {"bounds": bounds})
    assert np.transpose([found.low, found.high]).tolist() == PROBLEM["bounds"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"bounds": [[1, 1.5, 2], [3, 4, 5], [4, 6, 9]]}, "nominal values"),
        ({"bounds": read(FRAME.to_csv()).to_numpy()}, "row numbers"),
        ({"bounds": read(FRAME.to_csv()).to_numpy(), "dists": ["norm"] * 3}, "row numbers"),
        ({"bounds": ["0,5 1,5"] * 3}, "comma"),
        ({"bounds": ["0,5;1,5"] * 3}, "comma"),
        ({"bounds": ["0,5,1,5"] * 3}, "comma"),
        ({"bounds": ["1,000, 2,000"] * 3}, "comma"),
        ({"dists": ["unif"] * 3, "Dists": ["norm"] * 3}, "differ only in case"),
        ({"dists": pd.Series(["unif"] * 3, list("abd"))}, "'d', which is not in"),
    ],
)
def test_what_could_mean_two_things_is_refused(change, cause):
    with pytest.raises(ValueError, match=cause):
        jd.from_salib(PROBLEM | change)


@pytest.mark.parametrize(
    ("groups", "expected"),
    [
        (["g", "", " "], ("g", "b", "c")),
        (["g", "g ", "h"], ("g", "g", "h")),
        (pd.Series({"c": "h", "a": "g", "b": "g"}), ("g", "g", "h")),
    ],
)
def test_groups(groups, expected):
    assert jd.from_salib(PROBLEM | {"groups": groups}).groups == expected


@pytest.mark.parametrize("container", [pd.Series, dict])
def test_distributions_are_matched_by_name(container):
    dists = container({"c": "norm", "a": "unif", "b": "unif"})
    assert jd.from_salib(PROBLEM | {"dists": dists}).high.tolist() == [2, 5, np.inf]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2\n3,-\n5,6", "'b'.*row 1 holds '-'"),
        ('a,b\n1,2\n3,"1,000"\n5,6', "'b'.*row 1 holds '1,000'"),
        ("a,b\nm,kg\n1,2\n3,4", "'a'.*'m'.*row of units"),
        ("a;b\n1;2\n3;4", "sep=';'"),
        ("a\tb\n1\t2\n3\t4", r"sep='\\t'"),
    ],
)
def test_a_column_that_is_not_numbers_is_named_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        jd.dgsm_from_samples(lambda x: x["a"] * x["b"], read(text))


def test_a_column_that_f_does_not_ask_for_is_named_if_it_is_mostly_numbers():
    table = read("a,b,site\n1,2,north\n3,-,south\n5,6,east")
    with pytest.warns(UserWarning, match="'b'.*row 1") as caught:
        assert jd.dgsm_from_samples(lambda x: sum(x.values()), table).value == {"a": 1}
    assert len(caught) == 1


def test_masked_entries_are_invalid_points():
    points = np.ma.masked_equal([[1.0, 2], [-999, 5], [3, 4]], -999)
    found = jd.dgsm_from_samples(jnp.prod, points, drop_invalid=True)
    assert found.num_invalid == 1
    assert_close(found.value, [10.0, 5.0])


def test_rescaling_by_the_deviation():
    inputs = {"a": jd.Uniform(0, 6), "b": jd.Normal(0, 2)}
    found = jd.dgsm(lambda x: x["a"] + x["b"], inputs, KEY, num_samples=64, rescale="std")
    assert_close(found.value, [3.0, 4.0])
    assert "standard deviations" in str(found)
