"""Colourings of grids, points and meshes, with normal probes, and after a low-rank fit."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.spatial

import jaxdiag as jd
from tests.helpers import (
    KEY,
    RNG,
    assert_close,
    assert_mean,
    assert_rate_at_most,
    keys,
    matvec_of,
    slow,
    sweep,
)


def nearest_within_a_colour(points, colors):
    return min(scipy.spatial.distance.pdist(points[colors == c]).min() for c in set(colors))


@pytest.mark.parametrize(
    ("shape", "count"), [((40,), 7), ((12, 14), 13), ((12, 14), 12), ((3, 40), 10), ((6, 6, 6), 7)]
)
def test_no_lattice_spreads_a_grids_colours_further(shape, count):
    points = np.indices(shape).reshape(len(shape), -1).T
    lattices = itertools.product(range(count), repeat=len(shape))
    best = max(nearest_within_a_colour(points, points @ a % count) for a in lattices)
    coloring = jd.Coloring.grid(shape, count)
    assert coloring.num_colors == count
    assert nearest_within_a_colour(points, coloring.colors) == best


def test_scattered_points_of_one_colour_are_far_apart():
    points = RNG.random((2000, 2))
    colors = jd.Coloring.from_points(points, 50).colors
    # The 40 points of a colour would be 0.17 apart in a honeycomb, and about 0.003 at random.
    assert nearest_within_a_colour(points, colors) > 0.06
    assert jd.Coloring.from_points([[0, 0], [0, 0], [1, 1]], 5).num_colors == 3


CELLS = scipy.spatial.Delaunay(RNG.random((30, 2))).simplices


def assembled(unknowns):
    A = np.zeros((30 * unknowns,) * 2, "f4")
    for cell in CELLS:
        own = (cell[:, None] * unknowns + np.arange(unknowns)).ravel()
        A[np.ix_(own, own)] += RNG.normal(size=(len(own),) * 2)
    return A


@sweep("layout", ["rows", "scalars", "flat", "leaves"])
def test_a_mesh_is_exact_with_any_number_of_unknowns(layout):
    A = assembled(1 if layout == "scalars" else 3)
    method = jd.Coloring.from_elements(CELLS, unknowns_per_node=3 if layout == "flat" else 1)

    def matvec(v):
        if layout != "leaves":
            return (A @ v.ravel()).reshape(v.shape)
        y = (A @ jnp.column_stack(v).ravel()).reshape(30, 3)
        return [y[:, :2], y[:, 2]]

    likes = {"rows": jnp.zeros((30, 3)), "leaves": [jnp.zeros((30, 2)), jnp.zeros(30)]}
    found = jd.diagonal(matvec, likes.get(layout, len(A)), KEY, method=method)
    assert_close(jnp.column_stack(found.value) if layout == "leaves" else found.value, np.diag(A))
    assert found.num_probes <= len(A) // 4


def test_cells_of_several_sizes():
    expected = [0, 1, 2, 3, 0]
    assert jd.Coloring.from_elements([[0, 1, 2, 3], [2, 3, 4]]).colors.tolist() == expected
    padded = np.array([[0, 1, 2, 3], [2, 3, 4, -1]])
    assert jd.Coloring.from_elements(padded).colors.tolist() == expected


def test_normal_probes_have_students_law_from_two_sweeps():
    A, colors = RNG.normal(size=(6, 6)).astype("f4"), np.arange(6) % 2
    method = jd.Coloring(colors, jd.NormalizedGaussian())

    def runs(sweeps):
        return jax.vmap(
            lambda key: jd.diagonal(matvec_of(A), 6, key, method=method, num_probes=2 * sweeps)
        )(keys(8000))

    low, high = runs(2).interval(0.1)
    misses = ((np.diag(A) < low) | (np.diag(A) > high))[:, 0]
    assert_rate_at_most(misses, 0.1)
    assert_rate_at_most(~misses, 0.9)
    within = np.sum(A**2 * (colors[:, None] == colors), 1) - np.diag(A) ** 2
    assert_mean((runs(10).value - np.diag(A)) ** 2, within / 8)


@slow
def test_a_colouring_after_a_fit_beats_either_alone():
    gaps = np.abs(np.arange(400)[:, None] - np.arange(400))
    A = (np.exp(-gaps / 2) + 30).astype("f4")
    coloring = jd.Coloring.grid(400, 20, probes=jd.NormalizedGaussian())

    def run(method):
        return jd.diagonal(matvec_of(A), 400, KEY, method=method, num_probes=200)

    both = run(jd.LowRank(40, coloring))
    assert both.proven and both.num_probes == 200
    errors = [np.linalg.norm(x.value - 31) for x in (both, run(jd.LowRank(40)), run(coloring))]
    assert errors[0] < min(errors[1:]) / 1.2
    low, high = both.interval()
    assert np.mean((low < 31) & (high > 31)) > 0.91


def test_methods_that_were_pickled_before_they_had_probes():
    for method in (jd.Coloring([0, 1]), jd.LowRank(4)):
        old = pickle.loads(pickle.dumps(method))
        del vars(old)["probes"]
        assert old == method


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jd.Coloring([0, 1], jd.Gaussian()), "NormalizedGaussian"),
        (lambda: jd.Coloring.grid((4, 0), 2), "`shape`"),
        (lambda: jd.Coloring.from_points([np.nan, 1], 2), "NaN"),
        (lambda: jd.Coloring.from_elements(np.ones((2, 3))), "node numbers"),
        (lambda: jd.LowRank(probes=jd.Coloring([0])), "`fit_probes` too"),
        (lambda: jd.LowRank(4, jd.XDiag()), "plain probes or a `Coloring`"),
        (
            lambda: jd.diagonal(jnp.flip, 90, KEY, method=jd.Coloring.from_elements(CELLS)),
            "unknowns_per_node",
        ),
    ],
)
def test_mistakes_name_the_fix(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
