import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from flax import serialization

import jaxdiag as jd
from tests.helpers import KEY, RNG, assert_close, dense_hessian, flat, slow, sweep, thinned
from tests.optim.test_lbfgs import X, logistic


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_it_finds_scipys_minimum_in_any_units(x64):
    best = scipy.optimize.minimize(logistic, np.zeros(6), jac=jax.grad(logistic), tol=1e-12).x

    @jax.jit
    def run(units, scale, constant):
        def loss(w, x):
            return scale * (logistic(w * units, x) + constant)

        return jd.optim.minimize(loss, jnp.zeros(6), KEY, args=(X,), tolerance=1e-6)

    units = 10 ** RNG.uniform(-8, 8, (3, 6))
    fits = [run(*each) for each in zip(units, [1.0, 1e-30, 1e30], [0.0, 100, -1], strict=True)]
    for fit, each in zip(fits, units, strict=True):
        assert fit.converged and fit.num_steps == fits[0].num_steps and "converged" in str(fit)
        assert_close(fit.params * each, best, 1e-5)
    assert_close(fits[0].value, logistic(best), 1e-10)
    assert_close(fits[0].diagonal / units[0] ** 2, np.diag(dense_hessian(logistic, best)), 1e-4)


@jax.custom_jvp
def with_a_wrong_slope(x):
    return x


with_a_wrong_slope.defjvp(lambda x, t: (x[0], -t[0]))

# A loss, a start, and what the result must say.
FAILURES = {
    "few steps": (rosenbrock, [-1.0, 1], "out of steps"),
    "a kink": (lambda x: jnp.abs(x - np.pi).sum() + x[0] / 3, [0.0, 1], "line search"),
    "a wrong gradient": (lambda x: jnp.sum(with_a_wrong_slope(x) ** 2), [1.0, 2], "line search"),
    "a bad start": (lambda x: jnp.log(x).sum(), [-1.0, 1], "not finite"),
    "an edge": (
        lambda x: jnp.where(x[0] < 0, jnp.nan, x[0] + x[1] ** 2),
        [1.0, 1],
        "finite|search",
    ),
    "a slope beside a huge constant": (lambda x: 1e20 + x[0] + x[1] ** 2, [0.0, 1], "search|steps"),
    "a valley without end": (
        lambda x: x.sum() + (x[0] - x[1]) ** 2,
        [0.0, 1],
        "finite|search|steps",
    ),
    "an inflection": (lambda x: jnp.sum(x**3), [2.0, 1], "finite|search|steps"),
    "a plateau": (lambda x: -jnp.exp(-x @ x), [8.0, 7], "flat"),
    "no minimum": (lambda x: x[0] + x[1] ** 2, [0.0, 1], "finite|search|steps"),
}


@thinned
@sweep("name", FAILURES, quick=[])
def test_it_says_why_it_failed_and_keeps_its_best_point(name):
    loss, start, reason = FAILURES[name]
    fit = jd.optim.minimize(
        loss, jnp.array(start), KEY, max_steps=5 if name == "few steps" else 200
    )
    assert not fit.converged and any(words in str(fit) for words in reason.split("|"))
    np.testing.assert_allclose(fit.value, loss(fit.params), rtol=1e-5)
    assert not fit.value > loss(jnp.array(start))


# A loss, a start, and its least value.
TRAPS = {
    "a saddle": (lambda x: (x[0] * x[1] - 1) ** 2, [0.0, 0], 0),
    "a maximum": (lambda x: jnp.sum((x**2 - 1) ** 2), [0.0, 0], 0),
    "a ridge": (lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2, [5.0, 0], 0),
    "a huge first loss": (lambda x: jnp.sum(jnp.exp(x) - 2 * x), [40.0, 0], 4 - 4 * np.log(2)),
    "a narrow valley": (
        lambda x: 1e4 * (x[0] - x[1]) ** 2 + (x.sum() - 200) ** 2 / 100,
        [99, 97.0],
        0,
    ),
    "one huge parameter": (lambda x: (x[0] - 1e6) ** 2 + jnp.cosh(x[1] - 1), [1e6, 9.0], 1),
    "a minimum at 0": (lambda x: x[0] ** 4 + x[1] ** 2, [1.0, 1], 0),
    "the minimum itself": (lambda x: jnp.sum((x - 1) ** 2), [1.0, 1], 0),
    "an unused parameter": (lambda x: (x[0] - 1) ** 2, [0.0, 1e9], 0),
}


@thinned
@sweep("name", TRAPS, quick=[])
def test_it_stops_only_at_a_minimum(name):
    loss, start, least = TRAPS[name]
    fit = jd.optim.minimize(loss, jnp.array(start), KEY)
    assert fit.converged and abs(fit.value - least) < 1e-6


@slow
def test_a_whole_module_with_many_parameters_and_progress():
    net, seen = eqx.nn.Linear(30, 10, key=KEY), []
    x, y = RNG.normal(size=(90, 30)) * 10 ** RNG.uniform(-2, 2, 30), RNG.normal(size=(90, 10))

    def loss(params):
        return jnp.mean((params["scale"] * jax.vmap(params["net"])(x) - y) ** 2)

    params = {"net": net, "scale": 1, "name": "linear"}
    fit = jd.optim.minimize(loss, params, KEY, progress=lambda done, _: seen.append(done))
    assert fit.converged and fit.params["name"] == "linear" and fit.diagonal["scale"] is None
    assert_close(fit.value, np.linalg.lstsq(np.c_[x, np.ones(90)], y)[1].sum() / y.size)
    assert seen == list(range(1, fit.num_steps + 1))


@slow
def test_under_vmap_each_fit_stops_for_its_own_reason_and_is_stored():
    starts = jnp.array([[-1.0, 1], [1, 1], [np.nan, 0]])
    fits = jax.vmap(lambda x: jd.optim.minimize(rosenbrock, x, KEY))(starts)
    assert fits.converged.tolist() == [True, True, False] and fits.num_steps[0] > fits.num_steps[1]
    assert "1 of 3 fits: The loss or its gradient is not finite" in str(fits)
    for again in (
        pickle.loads(pickle.dumps(fits)),
        serialization.from_bytes(fits, serialization.to_bytes(fits)),
    ):
        np.testing.assert_array_equal(flat(again), flat(fits))


def test_mistakes():
    with pytest.raises(TypeError, match="scalar"):
        jd.optim.minimize(jnp.sin, jnp.ones(2), KEY)
    with pytest.raises(ValueError, match="`tolerance`"):
        jd.optim.minimize(jnp.sum, jnp.ones(2), KEY, tolerance=-1)
    with pytest.raises(ValueError, match="`max_steps`"):
        jd.optim.minimize(jnp.sum, jnp.ones(2), KEY, max_steps=0)
