import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from benchmarks.models import MODELS
from tests.helpers import (
    KEY,
    assert_close,
    assert_mean,
    assert_within_errors,
    flat,
    keys,
    slow,
    sweep,
    temporary_bytes,
    thinned,
)

ishigami = MODELS["Ishigami"].f
CUBE = jd.Uniform(-np.pi * np.ones(3), np.pi)
# The variances of x₁ alone, x₂ alone, and x₁ with x₃.
PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)])
ISHIGAMI = np.array([PARTS[0] + PARTS[2], PARTS[1], PARTS[2]]) / PARTS.sum()


@sweep("sampling", ["random", "sobol"])
def test_ishigami_with_calibrated_errors(sampling, strict):
    def run(key):
        return jd.total_indices(ishigami, CUBE, key, num_samples=2048, sampling=sampling)

    runs = jax.lax.map(run, keys(600))
    assert_mean(runs.value, ISHIGAMI, rounding=1e-3)
    assert_mean((runs.value - np.float32(ISHIGAMI)[None]) ** 2 - runs.stderr**2, np.zeros(3))


def test_a_threshold_chosen_groups_and_outputs_of_any_type():
    def f(x):
        return {"y": 10 * jnp.floor(x["n"]) + x["b"][0], "fails": x["n"] > 3}

    inputs = {"n": jd.Uniform(1, 4), "b": jd.Uniform(np.zeros(2), 1)}
    groups = {"n": ["n"], "b": lambda x: x["b"], "unused": ["b[1]"], "all": ["n", "b"]}
    found = jd.total_indices(f, inputs, KEY, num_samples=4096, groups=groups)
    exact = {"n": [1, 800 / 801], "b": [0, 1 / 801], "unused": [0, 0], "all": [1, 1]}
    assert_within_errors(found, flat(exact))
    assert found.stderr["n"]["y"] < 2e-3
    assert found.stderr["unused"]["y"] == 1 / 4096


@slow
def test_a_python_model_gives_what_its_jax_twin_does_in_as_many_evaluations():
    calls = []

    def simulator(x):
        value = ishigami(x, math) if x[0] > -9 else 0
        calls.append(None)
        return value

    found = jd.total_indices(simulator, CUBE, KEY, num_samples=100, groups=["x[2]"])
    twin = jd.total_indices(ishigami, CUBE, KEY, num_samples=100)
    assert_close(found.value["x[2]"], twin.value[2], 1e-4)
    assert len(calls) == 2 + 8 + 100 * 3  # Two show that it has no noise, and eight fix its units.


@thinned
@sweep("seed", range(3))
@slow
def test_random_linear_maps_at_any_scale_and_batch_size(seed):
    rng = np.random.default_rng(seed)
    W, scale = rng.normal(size=(2, 5)), 10.0 ** rng.choice([-12, 12])
    options = {"num_samples": 3000, "batch_size": int(rng.integers(1, 999))}
    found = jd.total_indices(lambda x: scale * (W @ x), jd.Normal(np.zeros(5), 1), KEY, **options)
    assert_within_errors(found, flat(W**2 / np.sum(W**2, 1, keepdims=True)))
    assert np.all(found.stderr < 0.05)


@slow
def test_a_salib_problems_groups_are_the_default():
    problem = {"names": list("abc"), "bounds": [[-np.pi, np.pi]] * 3, "groups": ["g", "h", "g"]}
    options = {"num_samples": 2**14, "sampling": "sobol"}
    grouped = jd.total_indices(ishigami, jd.from_salib(problem), KEY, **options)
    assert grouped.value == pytest.approx({"g": ISHIGAMI[0], "h": ISHIGAMI[1]}, abs=0.01)
    each = jd.total_indices(ishigami, jd.from_salib(problem), KEY, groups={}, **options)
    assert_close(each.value, ISHIGAMI, 0.02)


@slow
def test_a_constant_or_a_nan_has_no_index_and_memory_is_flat():
    def run(key, count=64):
        def f(x):
            return jax.nn.softmax(x).sum(), jnp.log(x[0]), x[0]

        return jd.total_indices(f, CUBE, key, num_samples=count, batch_size=16)

    assert np.isnan(run(KEY).value).all(1).tolist() == [True, True, False]
    assert temporary_bytes(lambda key: run(key, 10**6), KEY) < 1.1 * temporary_bytes(run, KEY)
