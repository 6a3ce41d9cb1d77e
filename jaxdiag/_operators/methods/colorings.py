"""Colours for the entries of a pattern, a grid, a cloud of points or a mesh, found on the host."""

import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse
from jax.typing import ArrayLike

from jaxdiag import _checks as checks
from jaxdiag._core.vectors.matrices import Matrix, as_coo, check_square

_NEIGHBOURS = 8  # Times the number of colours: how many of the nearest points are looked at.
_WORK = 2**24  # The most pairs of points, or of a lattice and a step, to hold at one time.


def of_pattern(pattern: Matrix, distance: int) -> np.ndarray:
    check_square(np.shape(pattern), "pattern")
    nonzero = as_coo(pattern).tocsr() != 0
    steps = nonzero + nonzero.T + scipy.sparse.eye_array(nonzero.shape[0], dtype=bool, format="csr")
    near = steps
    for _ in range(distance - 1):
        pairs_before = near.nnz
        near = near @ steps
        if near.nnz == pairs_before:
            break
    return _greedy(scipy.sparse.tril(near, -1, format="csr"))


def _greedy(earlier: scipy.sparse.csr_array) -> np.ndarray:
    """Gives each row in turn the first colour that none of its earlier neighbours has."""
    neighbours = memoryview(earlier.indices)
    colors: list[int] = []  # Colour c is held as the bit 2ᶜ, so that sets of them are integers.
    for start, stop in itertools.pairwise(earlier.indptr.tolist()):
        taken = 0
        for j in neighbours[start:stop]:
            taken |= colors[j]
        colors.append(~taken & (taken + 1))  # The lowest bit that is not set.
    return np.fromiter((bit.bit_length() - 1 for bit in colors), np.int32)


def of_cells(cells: Any) -> np.ndarray:
    if checks.is_traced(cells):
        raise TypeError("`cells` is traced. Make the `Coloring` outside `jit`, or with NumPy.")
    if hasattr(cells, "shape"):
        table = np.asarray(cells)
        nodes, lengths = table.ravel(), np.full(len(table), table.shape[-1] * (table.ndim == 2))
    else:
        nodes, lengths = (
            np.array([x for cell in cells for x in cell]),
            np.array(list(map(len, cells))),
        )
    if nodes.dtype.kind not in "iu" or not 0 < lengths.sum() == len(nodes) or nodes.max() < 0:
        raise TypeError(
            f"`cells` must list each cell's node numbers, got {checks.describe(cells)}."
        )
    owners = np.repeat(np.arange(len(lengths)), lengths)
    real = nodes >= 0
    incidence = scipy.sparse.csr_array((real[real], (owners[real], nodes[real])))
    return of_pattern(incidence.T @ incidence, 1)


def of_grid(shape: list[int], num_colors: int) -> np.ndarray:
    """The point x gets the colour a·x mod c, for the a whose shortest steps within a colour are
    longest."""
    if num_colors >= math.prod(shape):
        return np.arange(math.prod(shape)).reshape(shape)
    steps = _shortest_steps(shape, _NEIGHBOURS * num_colors)
    axes, most = len(shape), max(_WORK // len(steps), 1)
    if num_colors**axes <= most:
        multipliers = np.indices((num_colors,) * axes).reshape(axes, -1).T
    else:
        multipliers = np.random.default_rng(0).integers(num_colors, size=(most, axes))
        multipliers[:, np.argmax(shape)] = 1  # So that no colour is left out.
    # So high a power lets the shortest step decide, and the number of such steps break ties.
    crowding = (multipliers @ steps.T % num_colors == 0) @ (steps**2).sum(1) ** -12.0
    return np.tensordot(multipliers[crowding.argmin()], np.indices(shape), 1) % num_colors


def _shortest_steps(shape: list[int], count: int) -> np.ndarray:
    steps = np.zeros((1, 0), int)
    for length in shape:
        reach = min(length - 1, count // 2)
        along = np.arange(-reach, reach + 1)
        squares = (steps**2).sum(1)[:, None] + along**2
        old, new = np.divmod(np.argsort(squares, None, "stable")[: count + 1], len(along))
        steps = np.column_stack([steps[old], along[new]])
    return steps[1:]


def of_points(points: ArrayLike, num_colors: int) -> np.ndarray:
    from scipy.spatial import KDTree

    places = checks.on_host(np.asarray(points) if isinstance(points, list | tuple) else points)
    if (
        places is None
        or places.ndim not in (1, 2)
        or places.dtype.kind not in "iuf"
        or not places.size
    ):
        raise TypeError(
            "`points` must be real coordinates of shape (n, dimensions), which are not traced, got "
            f"{checks.describe(points)}."
        )
    if not np.isfinite(places).all():
        raise ValueError("`points` holds a NaN or an infinity. Give every entry a place.")
    places = places.reshape(len(places), -1)
    tree, count = KDTree(places), min(_NEIGHBOURS * num_colors, len(places))
    colors = np.full(len(places), num_colors)  # One more, for a point that has none yet.
    uses = np.zeros(num_colors)
    # In the tree's order the coloured points grow as a front, which packs the colours tightly.
    for chunk in np.array_split(tree.indices, -(-len(places) * count // _WORK)):
        for point, near in zip(
            chunk, tree.query(places[chunk], range(1, count + 1))[1], strict=True
        ):
            ranks = np.full(num_colors + 1, count)
            np.minimum.at(ranks, colors[near], np.arange(count))
            colors[point] = np.argmax(ranks[:-1] - uses / len(places))
            uses[colors[point]] += 1
    return colors
