import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from tests.helpers import KEY, M, keys, matvec_of, slow

LIKE = {"layers": [{"w": jnp.zeros((40, 50))}], "b": jnp.zeros(30), "steps": 3}


def run(coupling, num_probes=100):
    """The diagonal is 2 in w and 5 in b. Each entry of w is coupled to one other."""

    def matvec(v):
        w = v["layers"][0]["w"]
        return {"layers": [{"w": 2 * w + coupling * w[::-1]}], "b": 5 * v["b"], "steps": None}

    return jd.diagonal(matvec, LIKE, KEY, num_probes=num_probes)


def test_a_row_for_each_leaf_with_its_size_and_its_error():
    heading, _, b, w = str(run(1.0)).splitlines()
    assert heading == "Estimate by Rademacher: 100 probes, interval proven"
    assert b.split()[:3] == ["b", "30", "5"] and float(b.split()[-1]) < 2e-5
    assert w.split()[:2] == ["layers[0].w", "40×50"]
    assert [float(x) for x in w.split()[2:]] == pytest.approx([2, 0.1, 0.05, 0.25], rel=0.03)


@pytest.mark.parametrize(("coupling", "noisy"), [(15.0, False), (30.0, True), (1e4, True)])
def test_it_says_when_the_true_values_are_below_the_error(coupling, noisy):
    text = str(run(coupling))
    assert ("exceeds the values in 1 of 2" in text) == ("LocalCurvature" in text) == noisy


def test_sums_short_arrays_and_unknown_errors():
    assert str(jd.trace(matvec_of(M), 3, KEY, method=jd.Exact())).splitlines()[2].split()[1] == "9"
    lines = str(
        jd.diagonal(lambda v: 1j * v, jnp.zeros(2, complex), KEY, num_probes=1)
    ).splitlines()
    assert lines[3].split()[:3] == ["value[1]", "0+1j", "inf"]
    assert "unknown" in lines[4]
    assert "NaN" in str(run(np.nan))


def test_results_that_cannot_be_read_still_print_in_one_line():
    def one(key):
        return jd.diagonal(matvec_of(M), 3, key, num_probes=2)

    for result in (jax.vmap(one)(keys(4)), jax.eval_shape(one, KEY), jax.tree.map(str, one(KEY))):
        assert repr(result).startswith("Estimate(by Rademacher")


def test_the_chart_names_the_leaves():
    labels = jd.plot.estimate(run(1.0)).get_xticklabels()
    assert [label.get_text() for label in labels] == ["b", "layers[0].w"]


@slow
def test_the_printed_error_is_that_of_all_the_entries_and_its_range_holds_it():
    """One large leaf is 50% off or so, and many small ones are right."""
    errors = np.linspace(0.2, 0.8, 2000, dtype="f4")
    like = [jnp.zeros(2000), *[jnp.zeros(2)] * 20]
    biased = jd.diagonal(lambda v: [(1 + errors) * v[0], *v[1:]], like, KEY, num_probes=2)
    held = []
    for key in keys(200):
        printed = " ".join(str(jd.calibrate(biased, lambda v: v, key)).split())
        low, high = map(float, re.search(r"range: ([\d.]+)% to ([\d.]+)%", printed).groups())
        held.append(low <= 49.4 <= high)
        assert 25 < low < high < 75
    assert 0.84 < np.mean(held) < 0.98


def test_the_table_of_a_deep_model_fits_a_screen():
    layer = {name: {"kernel": {"value": jnp.zeros(2)}} for name in ("query", "key", "up", "down")}
    like = {"layers": [layer] * 30, "head": {"value": jnp.zeros(2)}}
    lines = str(jd.diagonal(lambda v: v, like, KEY, num_probes=8)).splitlines()
    assert [line.split()[:2] for line in lines[2:4]] == [
        ["head", "2"],
        ["layers[*].down.kernel", "30"],
    ]
    assert len(lines) == 7


def test_a_leaf_that_is_rounding_alone_gets_no_advice():
    def matvec(v):
        return {"bias": 1e-9 * v["kernel"], "kernel": v["kernel"]}

    like = dict.fromkeys(["bias", "kernel"], jnp.zeros(50))
    assert "noise" not in str(jd.diagonal(matvec, like, KEY, num_probes=8))


def test_a_bar_says_that_it_waits_for_the_compiler(capsys):
    jax.block_until_ready(jd.diagonal(jnp.negative, 2, progress=True))
    assert capsys.readouterr().err.startswith("jaxdiag is compiling")
