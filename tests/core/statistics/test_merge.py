import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from tests.helpers import KEY, M, assert_close, keys, matvec_of, slow


def recorded_runs(method, counts):
    """Runs on M, and every probe that they used."""
    probes = []

    def matvec(v):
        jax.debug.callback(lambda z: probes.append(np.array(z, float)), v)
        return M @ v

    def recorded(key, count, method):
        probes.clear()
        run = jd.diagonal(matvec, 3, key, num_probes=count, method=method)
        jax.effects_barrier()
        return run, list(probes)

    # Only the vectors that check the products recur in a run of other probes.
    others = recorded(KEY, 2, jd.Gaussian())[1]
    runs, kept = [], []
    for key, count in zip(keys(len(counts)), counts, strict=True):
        run, seen = recorded(key, count, method)
        runs.append(run)
        kept.extend(z for z in seen if not any(np.allclose(z, other) for other in others))
    return runs, np.array(kept)


def test_merged_runs_have_the_statistics_of_all_their_samples():
    runs, Z = recorded_runs(jd.Rademacher(), (1, 7, 1, 20))
    merged, samples = jd.merge(*runs), Z * (Z @ M)
    assert merged.num_probes == 29
    assert_close(merged.value, samples.mean(0))
    assert_close(merged.stderr, samples.std(0, ddof=1) / np.sqrt(29))


def test_merged_normalized_runs_are_one_regression():
    runs, Z = recorded_runs(jd.NormalizedGaussian(), (1, 7, 20))
    merged, weight = jax.jit(jd.merge)(*runs), (Z * Z).sum(0)
    slope = (Z * (Z @ M)).sum(0) / weight
    assert_close(merged.value, slope)
    assert_close(merged.stderr, np.sqrt(((Z @ M - slope * Z) ** 2).sum(0) / (27 * weight)))


@slow
def test_vmapped_results_merge_index_by_index():
    def run(key):
        return jd.diagonal(matvec_of(M), 3, key, num_probes=5)

    merged = jd.merge(jax.vmap(run)(keys(2, 1)), jax.vmap(run)(keys(2, 2)))
    assert_close(merged.stderr[1], jd.merge(run(keys(2, 1)[1]), run(keys(2, 2)[1])).stderr)


def test_probes_add_nothing_to_an_exact_result():
    exact, probed = jd.diagonal(matvec_of(M), 3), jd.diagonal(matvec_of(M), 3, KEY, num_probes=8)
    for merged in jd.merge(exact, probed), jd.merge(probed, exact):
        assert_close(merged.interval(), np.tile(np.diag(M), 2))
        assert merged.num_probes == 11 and "by Exact" in str(merged)
    with pytest.raises(ValueError, match="different methods"):
        jd.merge(jd.inverse_diagonal(matvec_of(M), 3), probed)


def test_unlike_results_are_refused():
    def run(like=3, method=jd.Rademacher()):
        return jd.diagonal(jnp.negative, like, KEY, num_probes=2, method=method)

    with pytest.raises(ValueError, match="different methods"):
        jd.merge(run(), run(method=jd.Gaussian()))
    with pytest.raises(ValueError, match="same structure"):
        jd.merge(run(), run(4))
    with pytest.raises(TypeError, match=r"merge\(\*estimates\)"):
        jd.merge([run(), run()])
    with pytest.raises(ValueError, match="at least one"):
        jd.merge()
