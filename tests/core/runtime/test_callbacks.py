import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._core.runtime.callbacks import call_host
from tests.helpers import KEY, assert_close, slow


@pytest.mark.parametrize("dtype", ["float64", "complex128", "int64", "float32"])
def test_wide_types_cross_whole_from_a_thread_that_lacks_the_setting(dtype, monkeypatch):
    def on_another_thread(function, shapes, *words, vmap_method):
        found = []
        thread = threading.Thread(target=lambda: found.extend(map(jnp.asarray, function(*words))))
        thread.start()
        thread.join()
        return found

    monkeypatch.setattr(jax, "pure_callback", on_another_thread)
    x = (np.arange(6).reshape(2, 3) * (2**40 + 1 / 3)).astype(dtype)
    with jax.enable_x64():
        found = call_host(lambda x: -jnp.asarray(x), x, x, vmap_method=None)
    assert found.dtype == dtype and np.array_equal(found, -x)


@slow
def test_a_numpy_model_in_a_block_of_float64():
    def model(x):
        return float(np.dot([1, 2], x))

    with jax.enable_x64():
        inputs = jd.Uniform(np.zeros(2), 1)
        slopes = jd.dgsm(model, inputs, KEY, num_samples=4096, mode="finite_difference")
        indices = jax.jit(lambda key: jd.sobol_indices(model, inputs, key, num_samples=4096))(KEY)
    assert_close(slopes.value, np.array([1, 4]), 1e-9)
    assert_close(indices.total.value, np.array([0.2, 0.8]), 1e-9)
