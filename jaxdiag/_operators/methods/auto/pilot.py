"""A few exact columns of the operator, and what they show."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdiag._core.vectors.linalg import dot
from jaxdiag._operators.methods.auto.products import Array, Products

COLUMNS = 10
PRODUCTS = COLUMNS + 2  # The last two test that the products are linear.

_KEPT = 512  # Entries of each column. On a grid they reach past the nearest ones of any colour.
_OWN_NUMBER = 2**30  # No pass has it.


class Columns(NamedTuple):
    """The pilot's columns, in a unit that makes their largest entry 1. All sizes are float32.

    Attributes:
        offsets: How far each column's largest other entries lie from its diagonal one.
        sizes: The sizes of those entries.
        rest: The sum of squares of each column's remaining entries.
        gram: The squared inner products of the columns, without their diagonal entries.
        is_symmetric: Whether the square in which the columns cross their rows is nearly so.
    """

    diagonal: Array
    offsets: Array
    sizes: Array
    rest: Array
    gram: Array
    is_symmetric: Array

    @classmethod
    def of(cls, columns: Array, places: Array, unit: Array) -> "Columns":
        xp, size = columns.__array_namespace__(), columns.shape[1]
        columns = columns / unit.astype(columns.dtype)
        others = xp.where(xp.arange(size, dtype=np.int32)[None] == places[:, None], 0, columns)
        sizes = abs(others).astype(np.float32)
        largest, where = _largest(sizes, min(_KEPT, size))
        least = largest[:, -1:]
        # Of entries that are tied with the last one kept, some are not kept.
        tied = ((sizes == least).sum(1) - (largest == least).sum(1)).astype(np.float32)
        rest = xp.where(sizes < least, sizes**2, 0).sum(1) + tied * least[:, 0] ** 2
        gram = (
            abs((np.matmul if xp is np else dot)(others, others.conj().T)).astype(np.float32) ** 2
        )
        diagonal = abs(columns[np.arange(COLUMNS), places]).astype(np.float32)
        square = others[:, places]
        skew, even = (abs(square + sign * square.conj().T).sum() for sign in (-1, 1))
        return cls(
            diagonal, where - places[:, None], largest, rest, gram, xp.asarray(4 * skew <= even)
        )


def _largest(sizes: Array, count: int) -> tuple[Array, Array]:
    if not isinstance(sizes, np.ndarray):
        return jax.lax.top_k(sizes, count)
    where = np.argsort(-sizes, kind="stable")[:, :count].astype(np.int32)
    return np.take_along_axis(sizes, where, 1), where


class Pilot(NamedTuple):
    """`nonlinearity` is ‖A(u + v) − Au − Av‖, relative to the largest of the three."""

    places: Array
    images: Array
    unit: Array
    columns: Columns
    nonlinearity: Array


def take(products: Products) -> Pilot:
    """The first column is a corner of any grid, where the couplings that wrap around show.

    The others are at random, one in each of equal stretches.
    """
    xp, size = products.xp, products.size
    edges = np.append(0, np.linspace(1, size, COLUMNS)).astype(np.uint32)
    places = (products.words(_OWN_NUMBER, COLUMNS)[0] % np.diff(edges) + edges[:-1]).astype(
        np.int32
    )
    # u is all ones, and v is the first unit vector, at about u's length. A solver that stops short
    # treats so smooth and so sharp a vector differently.
    length = 2.0 ** (size.bit_length() // 2)
    heights = np.array([1] * COLUMNS + [0, length], np.float32)[:, None]
    floors = np.array([0] * COLUMNS + [1, 1], np.float32)[:, None]
    is_place = xp.arange(size, dtype=np.int32)[None] == xp.pad(places, (0, 2))[:, None]
    images = products.of_rows(xp.where(is_place, heights, 0) + floors)
    columns, (of_u, of_sum) = images[:COLUMNS], images[COLUMNS:]
    peak = abs(columns).max()
    unit = xp.where(peak > 0, peak, 1)
    terms = abs(xp.stack([of_sum - of_u - length * columns[0], of_u, of_sum])) / unit
    squares = (terms**2).sum(1).astype(np.float32)
    # Where the images of u and v cancel to 0, their rounding still has the size of the entries.
    nonlinearity = xp.sqrt(squares[0] / xp.maximum(squares[1:].max(), size))
    return Pilot(places, columns, unit, Columns.of(columns, places, unit), nonlinearity)
