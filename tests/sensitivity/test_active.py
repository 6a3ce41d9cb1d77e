import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from tests.helpers import KEY, RNG, assert_close, flat, keys, slow, sweep, temporary_bytes, thinned


def quadratic(size, eigenvalues):
    """A model of standard normal inputs, with the eigenpairs of its E[∇f·∇fᵀ]."""
    rows = np.linalg.qr(RNG.normal(size=(size, len(eigenvalues))))[0].T
    rows *= np.sign(np.take_along_axis(rows, np.abs(rows).argmax(1)[:, None], 1))
    return (
        lambda x: jnp.sum(np.float32(np.sqrt(eigenvalues)) * (np.float32(rows) @ x) ** 2) / 2,
        rows,
    )


@slow
def test_at_full_rank_it_is_the_dense_eigenproblem_of_dgsms_gradients(strict):
    inputs = {"a": jd.Uniform(np.zeros(2), 3), "b": jd.Uniform(1, 2)}
    seen = []

    def f(x):
        jax.debug.callback(lambda *x: seen.append(flat(x)), x["a"], x["b"])
        return jnp.sin(x["a"][0] * x["b"]) + x["a"][1] ** 2

    found = jd.active_subspace(f, inputs, KEY, num_samples=50, rank=3, rescale=True)
    a, c, b = np.array(seen, float).T
    gradients = np.c_[b * np.cos(a * b), 2 * c, a * np.cos(a * b)] * [1.5, 1.5, 0.5]
    values, vectors = np.linalg.eigh(gradients.T @ gradients / 50)
    assert_close(found.eigenvalues, values[::-1])
    assert_close(
        np.abs(np.c_[found.directions["a"], found.directions["b"]]), np.abs(vectors.T[::-1]), 1e-4
    )
    assert_close(found.activity_scores, jd.dgsm(f, inputs, KEY, num_samples=50, rescale=True).value)
    assert_close(found.trace, values.sum())
    assert str(found).splitlines()[5].startswith("a[1]")


@thinned
@pytest.mark.parametrize(("size", "sampling"), [(6, "random"), (6, "sobol"), (300, "random")])
@slow
def test_the_errors_are_the_true_ones(size, sampling):
    eigenvalues = 4.0 ** -np.arange(min(size, 40))
    f, rows = quadratic(size, eigenvalues)

    def run(key):
        inputs = jd.Normal(np.zeros(size), 1)
        return jd.active_subspace(f, inputs, key, num_samples=512, rank=2, sampling=sampling)

    runs = jax.lax.map(run, keys(200))
    signs = np.sign(np.sum(runs.directions * rows[:2], 2, keepdims=True))
    for value, stderr, exact in [
        (runs.eigenvalues, runs.eigenvalues_stderr, eigenvalues[:2]),
        (runs.directions * signs, runs.directions_stderr, rows[:2]),
        (runs.activity_scores, runs.activity_scores_stderr, eigenvalues[:2] @ rows[:2] ** 2),
    ]:
        assert np.mean(stderr**2) / np.mean((value - exact) ** 2) == pytest.approx(1, abs=0.35)


@sweep("scale", [1.0, 1e-12, 1e12])
def test_a_ridge_among_many_inputs_and_its_plot(scale):
    w = np.float32(quadratic(500, [1])[1][0])
    found = jd.active_subspace(
        lambda x: scale * jnp.tanh(w @ x), jd.Normal(np.zeros(500), 1), KEY, num_samples=300, rank=2
    )
    assert_close(found.directions[0], w, 1e-4)
    assert found.eigenvalues[1] < 1e-5 * found.eigenvalues[0]
    place, value = jd.plot.active_subspace(found)[1].lines[0].get_data()
    assert_close(value / scale, np.tanh(place), 1e-4)


@slow
def test_memory_is_linear_in_the_inputs():
    def memory(size):
        inputs = jd.Normal(np.zeros(size), 1)
        return temporary_bytes(
            lambda key: jd.active_subspace(jnp.var, inputs, key, num_samples=999, rank=2), KEY
        )

    assert memory(400_000) < 11 * memory(40_000)


@slow
def test_a_python_model_and_a_nan():
    inputs = jd.Uniform(-np.ones(2), 1)
    options = {"num_samples": 16, "rank": 1, "mode": "finite_difference"}
    assert_close(
        jd.active_subspace(lambda x: np.dot([3, 4], x), inputs, KEY, **options).directions,
        [0.6, 0.8],
    )
    assert np.isnan(
        jd.active_subspace(lambda x: jnp.log(x[0]), inputs, KEY, num_samples=16, rank=1).eigenvalues
    ).all()


@pytest.mark.parametrize(
    ("change", "message"), [({"rank": 3}, "`rank`"), ({"f": jnp.sin}, "one number")]
)
def test_mistakes_name_the_fix(change, message):
    arguments = {
        "f": jnp.sum,
        "inputs": jd.Uniform(np.zeros(2), 1),
        "key": KEY,
        "num_samples": 8,
        "rank": 1,
    }
    with pytest.raises((TypeError, ValueError), match=message):
        jd.active_subspace(**arguments | change)
