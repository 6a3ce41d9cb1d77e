"""Seeds 0 to 79 set the optimizer's constants, so these take others."""

import jax
import numpy as np
import pytest

import jaxdiag as jd
from tests.helpers import KEY, slow, thinned
from tests.random_fits.check import compare
from tests.random_fits.kinds import KINDS

SEEDS = range(100, 120)


@thinned
@slow
@pytest.mark.parametrize("name", KINDS)
def test_it_solves_what_optax_solves_at_about_its_cost_or_less(name, x64):
    ours, theirs, shortfall = np.array(list(compare(KINDS[name], SEEDS))).T
    if KINDS[name].is_convex:
        assert shortfall.max() < 1e-9 and (ours / theirs).max() <= 1.3
    else:  # Either may find the lower of two minima, and by a longer way.
        assert np.sum(shortfall > 1e-5) <= np.sum(shortfall < -1e-5) + 1
        assert np.exp(np.log(ours / theirs).mean()) <= 1.3


@thinned
@slow
@pytest.mark.parametrize("name", ["quadratic, both", "Poisson, raw", "hyperparameters", "decay"])
def test_minimize_converges_in_float32_to_what_the_dense_hessian_confirms(name):
    kind = KINDS[name]
    problems = [kind.draw(np.random.default_rng(seed)) for seed in SEEDS]
    starts, data = jax.tree.map(lambda *x: np.stack(x).astype("f4"), *problems)
    fits = jax.vmap(lambda x, args: jd.optim.minimize(kind.loss, x, KEY, args=args))(starts, data)
    assert fits.converged.all()
    with jax.enable_x64():
        wide = jax.tree.map(lambda x: np.asarray(x, float), (fits.params, *data))
        gradients, hessians = (
            np.asarray(jax.jit(jax.vmap(order(kind.loss)))(*wide))
            for order in (jax.grad, jax.hessian)
        )
    for g, H, value in zip(gradients, hessians, np.asarray(fits.value), strict=True):
        assert np.sum(np.linalg.solve(np.linalg.cholesky(H), g) ** 2) / 2 < 1e-4 * abs(value)
