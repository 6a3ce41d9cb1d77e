"""What users save opens again, and a long run can go on from it.

`stored/format-1.pickle` holds `results()` as release 0.1.0 made them. Never regenerate it: a new
format gets a new file, and a migration.
"""

import pathlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from tests.helpers import KEY, M, assert_close, matvec_of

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
    return jax.device_get({"estimate": estimate(KEY), "sensitivity": sensitivity(KEY), **states})


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(STORED.read_bytes())


def test_the_format_is_unchanged(stored):
    fresh = results()
    assert jax.tree.structure(stored) == jax.tree.structure(fresh)
    for old, new in zip(jax.tree.leaves(stored), jax.tree.leaves(fresh), strict=True):
        assert old.dtype == new.dtype
        assert_close(old.astype(float), new.astype(float), 1e-4)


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
