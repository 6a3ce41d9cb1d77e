"""What users save opens again, and a long run can go on from it.

`stored/format-1.pickle` holds `results()` as release 0.1.0 made them, and `format-2.pickle` holds
`newer_results()` from 0.2.0. `added-in-0.3.pickle` holds `newest_results()`, `added-in-0.4.pickle`
holds `results_added_in_0_4()`, and `added-in-0.5.pickle` holds `checked_results()`. Never
regenerate one: a new format gets a new file, and a migration.
"""

import dataclasses
import pathlib
import pickle
import subprocess
import sys

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jaxdiag as jd
from tests.helpers import KEY, ROOT, M, assert_close, flat, matvec_of, slow

STORED = pathlib.Path(__file__).parent / "stored" / "format-1.pickle"
X = {"w": jnp.array([1.0, -2.0, 0.5])}


def loss(params):
    return jnp.sum(jnp.cos(M @ params["w"]))


def estimate(key):
    return jd.hessian_diagonal(loss, X, key, num_probes=8, method=jd.NormalizedGaussian())


def sensitivity(key):
    inputs, groups = {"w": jd.Uniform(jnp.zeros(3), 1)}, {"two": lambda x: x["w"][:2]}
    return jd.dgsm(loss, inputs, key, num_samples=8, groups=groups)


def stepped(optimizer, state=None):
    return optimizer.update(X, optimizer.init(X) if state is None else state, X, obj_fn=loss)[1]


OPTIMIZERS = {
    "adahessian": jd.optim.adahessian(0.1, key=KEY),
    "estimator": jd.optim.hessian_diagonal_fn(KEY),
}


def results():
    states = {name: stepped(optimizer) for name, optimizer in OPTIMIZERS.items()}
    return jax.device_get(
        {
            "estimate": estimate(KEY).as_format_1(),
            "sensitivity": sensitivity(KEY).as_format_1(),
            **states,
        }
    )


def newer_results():
    inputs = jd.from_salib({"names": ["a", "b"], "bounds": [[0, 1], [2, 5]]})
    return jax.device_get({
        "sensitivity": jd.dgsm(lambda x: {"y": x.prod(), "z": x}, inputs, KEY, num_samples=64),
        "function": jd.function_diagonal(jnp.log, matvec_of(M), 3, KEY, num_probes=4).as_format_1(),
        "subspace": jd.active_subspace(jnp.prod, inputs, KEY, num_samples=64, rank=1),
    })  # fmt: skip


def newest_results():
    inputs, optimizer = {"w": jd.Uniform(jnp.zeros(3), 1)}, jd.optim.scale_by_lbfgs(2, key=KEY)
    return jax.device_get({
        "calibrated": CHECKED["calibrated"](KEY).as_format_1(),
        "indices": jd.sobol_indices(lambda x: x["w"].prod(), inputs, KEY, num_samples=64),
        "lbfgs": optimizer.update(X, optimizer.init(X), X, value_fn=loss)[1],
    })  # fmt: skip


def results_added_in_0_4():
    a, b = np.random.default_rng(0).integers(3, size=(2, 64))
    return jax.device_get({
        "fit": jd.optim.minimize(lambda p: jnp.sum((p["w"] - 3) ** 2) + 1, X, KEY),
        "table": jd.sobol_indices_from_samples({"b": b, "a": a}, a * b, second_order=True),
        "auto": jd.diagonal(lambda v: 3 * v - jnp.roll(v, 1), 2000, KEY).as_format_1(),
    })  # fmt: skip


CHECKED = {
    "estimate": estimate,
    "function": lambda key: jd.function_diagonal(jnp.log, matvec_of(M), 3, key, num_probes=4),
    "calibrated": lambda key: jd.calibrate(
        estimate(KEY), jd.hessian_matvec(loss, X), key, num_entries=4
    ),
    "auto": lambda key: jd.diagonal(lambda v: 3 * v - jnp.roll(v, 1), 2000, key),
}


def checked_results():
    return jax.device_get({name: make(KEY) for name, make in CHECKED.items()})


@slow
def test_the_results_with_a_bound_on_their_bias_are_unchanged():
    stored, fresh = pickle.loads(STORED.with_stem("added-in-0.5").read_bytes()), checked_results()
    assert jax.tree.structure(stored) == jax.tree.structure(fresh)
    for name, old in stored.items():
        assert_close(old.interval(0.25), fresh[name].interval(0.25), 1e-3)


def by_flax(old, template, _):
    return flax.serialization.from_bytes(template, flax.serialization.to_bytes(old))


def by_orbax(old, template, folder):
    """Earlier releases saved the fields that their pickles hold, by their names."""
    fields = {k: v for k, v in vars(old).items() if k not in ("_law", "_source", "_roundoff")}
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "old", jax.tree.map(jnp.asarray, fields))
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "old", template.as_format_1())


def by_leaves(old, template, _):
    return from_leaves(old, template.as_format_1(), _)


@slow
@pytest.mark.parametrize("restore", [by_flax, by_orbax, by_leaves])
@pytest.mark.parametrize(
    ("name", "file"),
    list(zip(CHECKED, ["format-1", "format-2", "added-in-0.3", "added-in-0.4"], strict=True)),
)
def test_an_estimate_of_format_1_restores_whole_and_merges(name, file, restore, tmp_path):
    old = pickle.loads(STORED.with_stem(file).read_bytes())[name]
    restored = restore(old, jax.eval_shape(CHECKED[name], KEY), tmp_path)
    assert str(restored) == str(old)
    assert_close(restored.interval(0.25), old.interval(0.25), 0)
    new = CHECKED[name](jax.random.key(1))
    assert jd.merge(restored, new).num_probes == old.num_probes + new.num_probes


@slow
def test_the_results_added_in_0_4_open_and_print():
    stored, fresh = (
        pickle.loads(STORED.with_stem("added-in-0.4").read_bytes()),
        results_added_in_0_4(),
    )
    assert jax.tree.structure(stored) == jax.tree.structure(fresh)
    for old, new in zip(*map(jax.tree.leaves, (stored, fresh)), strict=True):
        assert (old.dtype, old.shape) == (new.dtype, new.shape)
    assert "It converged" in str(stored["fit"]) and "exact to rounding" in str(stored["auto"])
    assert_close(stored["fit"].params["w"], np.full(3, 3.0))
    assert_close(stored["auto"].interval(), np.full(4000, 3))
    assert_close(
        stored["table"].second_order.interval(), fresh["table"].second_order.interval(), 1e-3
    )
    assert "b × a" in str(stored["table"])


@slow
@pytest.mark.parametrize(
    "module", ["jaxdiag._statistics.calibrated", "jaxdiag._sensitivity.result"]
)
def test_a_process_that_has_not_imported_jaxdiag_finds_a_stored_module(module):
    """That is how `pickle` looks for a class."""
    subprocess.run([sys.executable, "-c", f"__import__({module!r})"], cwd=ROOT, check=True)


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(STORED.read_bytes())


def assert_same(stored, fresh):
    pairs = zip(jax.tree.leaves_with_path(stored), jax.tree.leaves_with_path(fresh), strict=True)
    for (old_path, old), (new_path, new) in pairs:
        assert (old_path, old.dtype) == (new_path, new.dtype)
        assert_close(old.astype(float), new.astype(float), 1e-4)


def test_format_1_is_unchanged(stored):
    fresh = results()
    assert_same(stored, fresh)
    for name in ("estimate", *OPTIMIZERS):
        assert jax.tree.structure(stored[name]) == jax.tree.structure(fresh[name])


@slow
@pytest.mark.parametrize(
    ("name", "make"), [("format-2", newer_results), ("added-in-0.3", newest_results)]
)
def test_later_formats_are_unchanged(name, make):
    stored, fresh = pickle.loads(STORED.with_stem(name).read_bytes()), make()
    if "calibrated" in stored:  # Its error is now that of all the entries, and has a range.
        old = stored["calibrated"]
        assert f"{old._median_error:.1%} off. `interval`" in " ".join(str(old).split())
        errors = {x: getattr(old, x) for x in ("_median_error", "_norm_error", "_scores", "stderr")}
        assert {flat(getattr(fresh["calibrated"], x)).dtype for x in errors} == {np.dtype("f4")}
        fresh["calibrated"] = dataclasses.replace(fresh["calibrated"], **errors)
    if "function" in stored:  # Its `stderr` now counts the polynomial's error.
        old = stored["function"]
        assert np.all(old.stderr <= fresh["function"].stderr + 1e-6) and old._distance > 0
        errors = {"stderr": old.stderr, "_distance": old._distance}
        fresh["function"] = dataclasses.replace(fresh["function"], **errors)
    if "lbfgs" in stored:  # A small fit's diagonal is now exact, and is renewed sooner.
        changed = {name: getattr(stored["lbfgs"], name) for name in ("diagonal", "next_refresh")}
        for name, old in changed.items():
            assert flat(getattr(fresh["lbfgs"], name)).dtype == flat(old).dtype
        fresh["lbfgs"] = fresh["lbfgs"]._replace(**changed)
    if "sensitivity" in stored:  # The gap that shows a jump is now 0, as this model is continuous.
        old, new = (x["sensitivity"]._precision.by_draw for x in (stored, fresh))
        for kept, zero in [(old.mean.jump, new.mean.jump), (old.spread.jump, new.spread.jump)]:
            assert (kept.shape, kept.dtype, zero.any()) == (zero.shape, zero.dtype, False)
        gaps = [getattr(new, x)._replace(jump=getattr(old, x).jump) for x in ("mean", "spread")]
        precision = fresh["sensitivity"]._precision._replace(by_draw=type(new)(new.count, *gaps))
        fresh["sensitivity"] = dataclasses.replace(fresh["sensitivity"], _precision=precision)
    if "indices" in stored:  # They are now exact on this model.
        old, new = stored["indices"], fresh["indices"]
        assert [x.dtype for x in jax.tree.leaves(old)] == [x.dtype for x in jax.tree.leaves(new)]
        low, high = old.total.interval(0.01)
        assert np.all((low["w"] < new.total.value["w"]) & (new.total.value["w"] < high["w"]))
        assert f"{old.total.value['w'][0]:.4f}" in str(old) and old.second_order is None
        fresh["indices"] = jax.tree.map(lambda _, kept: kept, new, old)
    assert_same(stored, fresh)
    assert jax.tree.structure(stored) == jax.tree.structure(fresh)


def from_leaves(old, template, _):
    return jax.tree.structure(template).unflatten(jax.tree.leaves(old))


def from_orbax(old, template, folder):
    """Release 0.1.0 saved the fields that its pickle holds, by their names."""
    fields = {name: value for name, value in vars(old).items() if name != "_source"}
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "old", jax.tree.map(jnp.asarray, fields))
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "old", template)


@pytest.mark.parametrize("restore", [lambda old, *_: old, from_leaves, from_orbax])
@slow
def test_a_sensitivity_of_format_1_prints_and_gains_errors_by_merging(stored, restore, tmp_path):
    template = jax.eval_shape(sensitivity, KEY).as_format_1()
    old = restore(stored["sensitivity"], template, tmp_path)
    assert "leave out sampling error" in " ".join(str(old).split())
    assert_close(old.to_dataframe()["sobol_upper"].to_numpy(), stored["sensitivity"].sobol_upper)
    assert flat(old.sobol_interval()).tolist() == [0, 0, 0, 1, 1, 1]
    assert not flat(old.flags).any()
    new = sensitivity(jax.random.key(1))
    for merged in (jd.merge(old, new), jd.merge(new, old)):
        assert jax.tree.structure(merged) == jax.tree.structure(new)
        assert_close(merged.value, jd.merge(sensitivity(KEY), new).value)
        assert_close(merged._precision, new._precision)


@pytest.mark.parametrize("run", [estimate, sensitivity])
def test_a_stored_result_merges_with_a_new_one(stored, run):
    more = run(jax.random.key(1))
    resumed, unbroken = jd.merge(stored[run.__name__], more), jd.merge(run(KEY), more)
    assert_close(resumed.interval(), unbroken.interval(), 1e-4)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_stored_state_steps_on(stored, name):
    optimizer = OPTIMIZERS[name]
    resumed, unbroken = stepped(optimizer, stored[name]), stepped(optimizer, stepped(optimizer))
    for old, new in zip(jax.tree.leaves(resumed), jax.tree.leaves(unbroken), strict=True):
        assert_close(np.asarray(old, float), np.asarray(new, float), 1e-4)


def test_leaves_saved_as_plain_arrays_resume_too(tmp_path):
    def run(key):
        return jd.diagonal(matvec_of(M), 3, key, num_probes=8)

    np.savez(tmp_path / "run.npz", *jax.tree.leaves(run(KEY)))
    structure = jax.tree.structure(jax.eval_shape(run, KEY))
    with np.load(tmp_path / "run.npz") as saved:
        restored = structure.unflatten(saved.values())
    more = run(jax.random.key(1))
    assert_close(jd.merge(restored, more), jd.merge(run(KEY), more))


@slow
def test_a_stored_state_of_lbfgs_steps_on():
    state = pickle.loads(STORED.with_stem("added-in-0.3").read_bytes())["lbfgs"]
    optimizer, moved = jd.optim.scale_by_lbfgs(2, key=KEY), {"w": 0.9 * X["w"]}
    gradient = {"w": 0.5 * X["w"]}
    step, new = optimizer.update(gradient, state, moved, value_fn=loss)
    assert (new.count, new.refreshes) == (2, 1) and step["w"] @ gradient["w"] > 0
    assert_close(new.diff_params_memory["w"][0], -0.1 * X["w"])
    assert_close(new.diagonal, flat(state.diagonal))
