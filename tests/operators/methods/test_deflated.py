"""`LowRank(fit_probes)`. `test_rules.py` holds it to what every method keeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from tests.helpers import (
    CHECKING,
    KEY,
    RNG,
    Counted,
    assert_close,
    assert_rate_at_most,
    flat,
    keys,
    matvec_of,
    slow,
    thinned,
)


def spectrum(eigenvalues):
    basis = np.linalg.qr(RNG.normal(size=(len(eigenvalues),) * 2))[0]
    return np.float32((basis * eigenvalues) @ basis.T)


@slow
def test_a_decaying_spectrum_stops_with_a_guarantee_within_200_products():
    A = spectrum(np.arange(1.0, 1001) ** -2)
    counted = Counted()
    found = jd.adaptive_diagonal(
        lambda v: A @ counted(v), 1000, KEY, rtol=0.05, max_probes=10**6, method=jd.LowRank(50)
    )
    assert found.converged
    assert found._description.proven  # The counter hides the products on the host.
    assert counted.vectors - found.num_probes in CHECKING and found.num_probes <= 200
    assert_close(found.value, np.diag(A), 0.05)


@thinned
@pytest.mark.parametrize("rank", [3, 60], ids=["only rounding is left", "full rank"])
@slow
def test_simultaneous_intervals_hold(rank):
    eigenvalues = np.where(np.arange(60) < rank, (-0.8) ** np.arange(60), 0)
    A = spectrum(eigenvalues)

    def misses(key):
        found = jd.diagonal(matvec_of(A), 60, key, num_probes=400, method=jd.LowRank(12))
        low, high = found.interval(0.1, simultaneous=True)
        return jnp.any((np.diag(A) < low) | (np.diag(A) > high))

    assert_rate_at_most(jax.lax.map(misses, keys(700)), 0.1)


@slow
def test_leaves_of_any_shape_and_field_share_one_fit():
    u = {"a": RNG.normal(size=(70, 80)) * 1j, "b": RNG.normal(size=7) + 0j, "c": np.array(2 + 1j)}
    u = jax.tree.map(jnp.asarray, u)

    def matvec(v):
        along = sum(jnp.vdot(u[name], v[name]) for name in u)
        return {name: 3 * v[name] + along * u[name] for name in u}

    found = jd.diagonal(matvec, u, KEY, num_probes=24, method=jd.LowRank(16))
    assert_close(found.value, 3 + np.abs(flat(u)) ** 2, 1e-3)


@slow
def test_runs_with_their_own_fits_merge_and_report_every_product():
    A, seen = spectrum(0.5 ** np.arange(40)), []
    options = {"num_probes": 30, "method": jd.LowRank(10), "batch_size": 10}
    first = jd.diagonal(matvec_of(A), 40, KEY, progress=lambda *p: seen.append(p), **options)
    assert seen == [(10, 30), (20, 30), (30, 30)]
    merged = jd.merge(first, jd.diagonal(matvec_of(A), 40, jax.random.key(1), **options))
    assert merged.proven
    assert merged.num_probes == 60
    with pytest.raises(ValueError, match="different methods"):
        jd.merge(first, jd.diagonal(matvec_of(A), 40, KEY, num_probes=30, method=jd.LowRank()))


def test_mistakes_name_the_fix():
    with pytest.raises(ValueError, match="includes the 8 `fit_probes`"):
        jd.diagonal(lambda v: v, 20, KEY, num_probes=8, method=jd.LowRank(8))
    with pytest.raises(ValueError, match="`fit_probes` must be at least 2"):
        jd.LowRank(0)
    with pytest.raises(ValueError, match="max_bytes"):
        jd.diagonal(lambda v: v, 10**8, KEY, num_probes=200, method=jd.LowRank(100))
