import pickle

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._core.vectors.places import Places
from tests.helpers import KEY, RNG, assert_close, flat, keys, slow

TRUTH = {"small": RNG.lognormal(size=8).astype("f4"), "large": RNG.normal(size=200).astype("f4")}
# A biased estimate with no noise: that of another diagonal matrix.
OTHER = {name: x + RNG.standard_t(3, x.shape).astype("f4") / 3 for name, x in TRUTH.items()}


def matvec_of(diagonal, scale=1.0):
    return lambda v: jax.tree.map(lambda d, x: scale * d * x, diagonal, v)


def calibrated(key=KEY, scale=1.0, **options):
    biased = jd.diagonal(matvec_of(OTHER, scale), TRUTH, KEY, num_probes=2)
    return jd.calibrate(biased, matvec_of(TRUTH, scale), key, **options)


@pytest.mark.parametrize(("count", "delta", "expected"), [(9, 0.1, 0.9), (9, 0.29, 0.8)])
def test_it_covers_exactly_the_share_that_it_should(count, delta, expected):
    """With no ties it is ⌈(1 − δ)(m + 1)⌉/(m + 1), and one run's share has a beta law."""
    runs = jax.vmap(lambda key: calibrated(key, num_entries=count))(keys(4000))
    low, high = runs.interval(delta)
    shares = [np.mean((low[n] <= 1e-6 + x) & (x <= high[n] + 1e-6)) for n, x in TRUTH.items()]
    allowed = 4.5 * np.sqrt(expected * (1 - expected) / (count + 2) / 4000)
    chances = np.array([1 / 2 + 8 / 208, 1 / 2 + 200 / 208]) / 2
    ties = chances[0] ** 2 / 8  # Two draws may be of one entry, and a tie counts as covered.
    assert expected - allowed < chances @ shares < expected + ties + allowed


def test_the_value_stays_and_the_table_shows_the_measured_error():
    found = jax.jit(calibrated)(KEY)
    assert_close(found.value, OTHER)
    assert not found.proven and found.num_probes == 2
    assert "64 exact entries, interval calibrated" in str(found)
    doubled = jd.calibrate(jd.diagonal(lambda v: 3 * v, 5), lambda v: 2 * v, KEY)
    assert "the median one of all is 50.0% off (90% range: 49.0% to 50.1%)" in str(doubled)


@slow
def test_many_small_leaves_do_not_crowd_out_the_one_that_has_most_entries():
    truth = [np.ones(2000, "f4"), *[np.ones(2, "f4")] * 20]
    errors = RNG.uniform(0.2, 1.5, 2000).astype("f4")
    biased = jd.diagonal(matvec_of([1 + errors, *truth[1:]]), truth, KEY, num_probes=2)
    runs = jax.vmap(lambda key: jd.calibrate(biased, matvec_of(truth), key))(keys(200))
    # About 32 of the 64 entries fall in the large leaf. The rank of their median has this spread.
    ranks = np.searchsorted(np.sort(errors), runs._median_error) / 2000
    assert np.sqrt(np.mean((ranks - 0.5) ** 2)) < 1.3 * 0.5 / np.sqrt(32)


def test_stderr_counts_the_measured_bias():
    found = calibrated()
    low, high = map(flat, found.interval())
    assert_close(flat(found.stderr), (high - low) / 4, 1e-4)


def test_too_few_entries_give_no_bound():
    with pytest.warns(UserWarning, match="num_entries=100"):
        low, high = calibrated().interval(0.01)
    assert np.isneginf(flat(low)).all() and np.isposinf(flat(high)).all()
    with pytest.raises(ValueError, match="share of the entries"):
        calibrated().interval(simultaneous=True)


@slow
def test_it_is_scale_free():
    for scale in (1e-12, 1e12):
        assert_close(
            flat(calibrated(scale=scale).interval()) / scale, calibrated().interval(), 1e-4
        )


@slow
def test_zeros_one_probe_and_nan():
    zero = jd.diagonal(lambda v: 0 * v, 5, KEY, num_probes=1)
    assert_close(jd.calibrate(zero, lambda v: 0 * v, KEY).interval(), np.zeros(10))
    assert np.isposinf(jd.calibrate(zero, lambda v: v, KEY).interval()[1]).all()
    one = jd.diagonal(lambda v: v, 5, KEY, num_probes=1)
    broken = jd.calibrate(one, lambda v: v.at[0].multiply(jnp.nan), KEY)
    assert np.isnan(broken.interval(0.5)[1]).all()


@slow
def test_it_is_stored_whole_and_dropped_by_a_merge():
    found, other = calibrated(), calibrated(keys(1)[0])
    saved = flax.serialization.to_bytes(found)
    for restored in pickle.loads(pickle.dumps(found)), flax.serialization.from_bytes(other, saved):
        assert_close(restored.interval(), found.interval(), 0)
    doubled = jax.tree.map(lambda x: 2 * x, found)
    for merged in jd.merge(found, doubled), jd.merge(found, doubled, weights=[1, 2]):
        assert type(merged) is jd.Estimate


def test_places_agree_with_the_numbers_of_the_flattened_entries():
    leaves = [jnp.arange(6.0).reshape(2, 3), jnp.zeros((0, 2)), jnp.float32(6), jnp.arange(7.0, 9)]
    shapes = [x.shape for x in leaves]
    places = Places.numbered(jnp.arange(9), shapes)
    assert places.read(leaves).tolist() == list(range(9))
    assert flat(places.at(4).mask(shapes)).tolist() == np.eye(9)[4].tolist()
    drawn = np.bincount(Places.random(KEY, shapes, 9000).read(leaves).astype(int))
    expected = (np.array([500] * 6 + [3000] + [1500] * 2) + 1000) / 2
    assert np.all(np.abs(drawn - expected) < 4 * expected**0.5)
