"""Sobol indices from tables of runs."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from SALib.sample import sobol as salib_design
from scipy import stats

import jaxdiag as jd
from tests.helpers import KEY, assert_close, flat, slow, sweep
from tests.sensitivity.test_sobol import FIRST, assert_indices
from tests.sensitivity.test_total import CUBE, ISHIGAMI, ishigami

from_samples = jd.sobol_indices_from_samples
INPUTS = {"width": jd.Uniform(0, 1), "depth": jd.Uniform(0, 1)}


def table(rows=200, seed=0):
    """Its output has the indices 0.2 and 0.8."""
    frame = pd.DataFrame(np.random.default_rng(seed).random((rows, 2)), columns=list(INPUTS))
    return frame, frame["width"] + 2 * frame["depth"]


@sweep("sampling", ["sobol", "random"])
def test_more_points_extend_fewer_and_follow_their_laws(sampling):
    laws = {"z": stats.gamma(2), "a": stats.norm([0, 5], 2), "k": stats.binom(3, 0.4)}
    few, more = (jd.sample_inputs(laws | {"held": 7}, KEY, n, sampling) for n in (100, 3000))
    assert list(more) == ["z", "a", "k", "held"] and more["held"].shape == (3000,)
    np.testing.assert_allclose(flat(few), flat(jax.tree.map(lambda x: x[:100], more)), 1e-6, 1e-6)
    assert stats.kstest(more["z"], laws["z"].cdf).pvalue > 0.01
    assert stats.kstest(more["a"][:, 1], stats.norm(5, 2).cdf).pvalue > 0.01
    counts = np.bincount(more["k"].astype(int))
    assert stats.chisquare(counts, 3000 * laws["k"].pmf(range(4))).pvalue > 0.01


def test_ishigami_from_300_runs():
    x = np.random.default_rng(0).uniform(-np.pi, np.pi, (300, 3))
    found = from_samples(x, ishigami(x.T, np), CUBE, second_order=True)
    assert_indices(found, FIRST, ISHIGAMI, 1e-5)
    assert_close(found.second_order.value[2], [ISHIGAMI[2], 0, 0], 1e-5)
    assert "the fit misses under 0.01%" in str(found) and found.num_evaluations == 300
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


@slow
def test_gradients_make_up_for_runs():
    x = jd.sample_inputs(CUBE, KEY, 64, "random")
    y, gradients = jax.vmap(jax.value_and_grad(ishigami))(x)
    with warnings.catch_warnings(action="ignore"):
        without = from_samples(x, y, CUBE).unexplained
    assert from_samples(x, y, CUBE, gradients=gradients).unexplained < without / 30
    both = jnp.stack([y, x[:, 0]], 1), jnp.stack([gradients, 0 * x + jnp.array([1, 0, 0])], 1)
    found = from_samples(x, both[0], CUBE, gradients=both[1])
    assert_close(found.total.value, np.array([ISHIGAMI, [1, 0, 0]]), 0.02)


@slow
def test_what_the_fit_misses_is_measured_and_lies_in_the_intervals():
    x, y = table(4000)
    noise = np.random.default_rng(1).normal(0, (5 / 12) ** 0.5, 4000)
    with pytest.warns(UserWarning, match=r"misses (49|5[01])% .* is noisy"):
        found = from_samples(x, y + noise, INPUTS)
    assert_close(found.first_order.value, {"width": 0.1, "depth": 0.4}, 0.06)
    assert found.total.interval()[1]["width"] > 0.6  # The noise could be an interaction of `width`.


@slow
def test_the_error_of_ranks_is_that_of_the_columns_variances():
    """The index is v/(v + w), and a uniform sample's variance has a relative variance of 0.8/N."""
    found = from_samples(*table(2000))
    assert_close(found.total.stderr["width"], 0.2 * 0.8 * (2 * 0.8 / 2000) ** 0.5, 0.1)


@slow
def test_columns_are_matched_by_name_and_text_is_left_out():
    x, y = table()
    untidy = x[["depth", "width"]].assign(
        host="node", day=pd.Timestamp("2026-01-01"), run=range(200)
    )
    found = from_samples(untidy, pd.DataFrame({"y": y, "flat": 1}), INPUTS)
    assert list(found.total.value["y"]) == list(INPUTS)
    assert_close(found.total.value["y"], {"width": 0.2, "depth": 0.8}, 1e-5)
    assert "flat is constant" in str(found)
    by_position = from_samples(x.to_numpy(), list(y), INPUTS, groups={"both": list(INPUTS)})
    assert_close(by_position.first_order.value["both"], 1, 1e-5)


@slow
def test_ranks_of_switches_counts_constants_and_a_large_offset():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"on": rng.random(999) < 0.5, "n": rng.integers(3, size=999), "one": 1.0})
    x["time"] = 1e9 + rng.random(999)
    parts = np.array([x["on"], x["n"], x["one"], 3 * (x["time"] - 1e9)], float)
    found = from_samples(x, parts.sum(0))
    assert_close(list(found.total.value.values()), parts.var(1) / parts.var(1).sum(), 0.003)


@slow
def test_rows_that_repeat_by_chance_are_independent_and_copies_are_not():
    x = np.random.default_rng(0).integers(2, size=(200, 2))
    assert_indices(from_samples(x, x[:, 0] ^ x[:, 1]), np.zeros(2), np.ones(2), 0.03)
    with pytest.raises(ValueError, match="20 independent"):
        from_samples(*(np.repeat(each.to_numpy(), 10, 0) for each in table(20)))


@slow
def test_missing_values():
    x, y = table()
    x.loc[3, "width"], y[5] = np.nan, None
    with pytest.warns(UserWarning, match="2 of the 200 rows.*drop_invalid=True"):
        assert np.isnan(flat(from_samples(x, y, INPUTS).total.value)).all()
    runs = [None if np.isnan(each) else each for each in y]
    found = from_samples(x, runs, INPUTS, drop_invalid=True)
    assert_close(found.total.value, {"width": 0.2, "depth": 0.8}, 1e-5)
    assert found.num_invalid == 2


@pytest.mark.parametrize(
    ("change", "inputs", "message"),
    [
        (lambda x: x.assign(depth=x["depth"] + x["width"]), None, "depth and width are correlated"),
        (lambda x: x.assign(depth=(x["width"] - 0.5) ** 2), None, "quadratics in their ranks"),
        (lambda x: x.assign(depth=100 * x["depth"]), INPUTS, "depth does not follow"),
    ],
)
def test_a_table_that_breaks_an_assumption_gets_no_interval(change, inputs, message):
    x, y = table()
    with pytest.warns(UserWarning) as caught:
        found = from_samples(change(x), y, inputs)
    assert message in str(caught[0].message) and message in " ".join(str(found).split())
    assert flat(found.total.interval()).tolist() == [0, 0, 1, 1]


@slow
def test_the_rows_of_a_saltelli_design_are_not_taken_for_independent():
    problem = {"num_vars": 3, "names": list("abc"), "bounds": [[-np.pi, np.pi]] * 3}
    x = salib_design.sample(problem, 64, seed=0)
    assert_indices(
        from_samples(x, ishigami(x.T, np), jd.from_salib(problem)), FIRST, ISHIGAMI, 0.01
    )
    with pytest.raises(ValueError, match=r"16 independent ones.*count as one"):
        from_samples(x[:128], x[:128, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: from_samples(x[:20], y[:20]), "too few runs: 20"),
        (lambda x, y: from_samples(x, y[:100].to_numpy()), "200 rows and `y` has 100"),
        (lambda x, y: from_samples(x, y[::-1]), "different indexes"),
        (lambda x, y: from_samples(x[["depth"]], y, INPUTS), "for the input 'width'"),
        (lambda x, y: from_samples(np.ones((200, 3)), y, INPUTS), "3 columns, for 2 inputs"),
        (lambda x, y: from_samples(x, y.astype(object).where(y.index != 7, "n/a")), "row 7 holds"),
        (lambda x, y: from_samples(x.assign(notes=np.nan), y), "notes of `x` is empty"),
        (lambda x, y: from_samples(x, y, gradients=x), "`gradients` need `inputs`"),
        (lambda x, y: jax.jit(from_samples)(x.to_numpy(), y.to_numpy()), "outside `jit`"),
    ],
)
def test_messages_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(*table())
