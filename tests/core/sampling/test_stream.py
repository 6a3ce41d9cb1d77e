import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

import jaxdiag as jd
from jaxdiag._core.sampling import threefry
from tests.helpers import KEY, M, assert_close, flat, keys, matvec_of


def test_bfloat16_sums_do_not_stall():
    found = jd.diagonal(lambda v: v, jnp.zeros(5, jnp.bfloat16), KEY, num_probes=1000)
    np.testing.assert_array_equal(found.value, 1)


def test_a_matvec_without_a_batching_rule():
    double = core.Primitive("double")
    double.def_abstract_eval(lambda x: x)
    jax.interpreters.mlir.register_lowering(
        double, jax.interpreters.mlir.lower_fun(lambda x: 2 * x, multiple_results=False)
    )
    assert_close(jd.diagonal(double.bind, 3, KEY, num_probes=5, batch_size=1).value, np.full(3, 2))
    with pytest.raises(ValueError, match="batch_size=1"):
        jd.diagonal(double.bind, 3, KEY, num_probes=5)


def test_the_unrolled_generator_is_jaxs():
    np.testing.assert_array_equal(
        threefry.words(keys(1)[0], jnp.int32(0), jnp.arange(100, dtype=jnp.uint32)),
        jax.random.bits(keys(1)[0], (100,)),
    )


def test_large_and_small_leaves_together():
    d = {"large": jnp.arange(5000.0), "small": jnp.arange(3.0), "tiny": jnp.float32(7)}
    for method in (jd.Rademacher(), jd.NormalizedGaussian()):
        found = jd.diagonal(
            lambda v: jax.tree.map(jnp.multiply, d, v), d, KEY, num_probes=7, method=method
        )
        np.testing.assert_allclose(flat(found.value), flat(d), rtol=1e-5)


def test_progress_is_reported_and_costs_nothing_when_absent():
    seen = []

    def run(key, progress=None):
        return jd.diagonal(matvec_of(M), 3, key, num_probes=10, batch_size=4, progress=progress)

    run(KEY, lambda done, total: seen.append((done, total)))
    jax.effects_barrier()
    assert seen == [(4, 10), (8, 10), (10, 10)]
    assert "callback" not in str(jax.make_jaxpr(run)(KEY))
