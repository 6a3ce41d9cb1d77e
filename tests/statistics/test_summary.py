import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from tests.helpers import KEY, M, keys, matvec_of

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
    assert b.split() == ["b", "30", "5", "0", "0"]
    assert w.split()[:2] == ["layers[0].w", "40×50"]
    assert [float(x) for x in w.split()[2:]] == pytest.approx([2, 0.1, 0.05], rel=0.02)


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
