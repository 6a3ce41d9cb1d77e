"""A few exact columns of the operator, and what they show."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._methods.base import Request
from jaxdiag._sampling import threefry
from jaxdiag._sampling.stream import each_row
from jaxdiag._vectors import trees
from jaxdiag._vectors.linalg import dot
from jaxdiag._vectors.trees import ArrayMap

COLUMNS = 10
PRODUCTS = COLUMNS + 2  # The last two test that the products are linear.

_KEPT = 512  # Entries of each column. On a grid they reach past the nearest ones of any colour.
_OWN_COUNTER = np.uint32(0xC000_0000)  # No probe has this number.


class Columns(NamedTuple):
    """The pilot's columns, in a unit that makes their largest entry 1. All sizes are float32.

    Attributes:
        offsets: How far each column's largest other entries lie from its diagonal one.
        sizes: The sizes of those entries.
        rest: The sum of squares of each column's remaining entries.
        gram: The squared inner products of the columns, without their diagonal entries.
    """

    diagonal: jax.Array
    offsets: jax.Array
    sizes: jax.Array
    rest: jax.Array
    gram: jax.Array

    @classmethod
    def of(cls, columns: jax.Array, places: jax.Array, unit: jax.Array) -> "Columns":
        size = columns.shape[1]
        columns = trees.scaled(columns, 1 / unit)
        is_diagonal = jnp.arange(size, dtype=jnp.int32)[None] == places[:, None]
        others = jnp.where(is_diagonal, 0, columns)
        sizes = jnp.abs(others).astype(jnp.float32)
        largest, where = jax.lax.top_k(sizes, min(_KEPT, size))
        rest = jnp.where(sizes < largest[:, -1:], sizes**2, 0).sum(1)
        gram = trees.abs_squared(dot(others, others.conj().T)).astype(jnp.float32)
        diagonal = jnp.abs(columns[np.arange(COLUMNS), places]).astype(jnp.float32)
        # Of entries that are tied with the last one kept, some are in neither count.
        tied = (sizes == largest[:, -1:]).sum(1) - (largest == largest[:, -1:]).sum(1)
        rest += tied.astype(jnp.float32) * largest[:, -1] ** 2
        return cls(diagonal, where - places[:, None], largest, rest, gram)


class Pilot(NamedTuple):
    """`nonlinearity` is ‖A(u + v) − Au − Av‖, relative to the largest of the three."""

    places: jax.Array
    images: jax.Array
    unit: jax.Array
    columns: Columns
    nonlinearity: jax.Array


def take(apply: ArrayMap, size: int, request: Request) -> Pilot:
    """The first column is a corner of any grid, where the couplings that wrap around show.

    The others are at random, one in each of equal stretches.
    """
    edges = np.linspace(1, size, COLUMNS).astype(np.uint32)
    lengths = np.append(1, np.diff(edges)).astype(np.uint32)
    words = threefry.words(request.key, jnp.asarray(_OWN_COUNTER), jnp.arange(COLUMNS, dtype="u4"))
    places = (words % lengths + np.append(0, edges[:-1]).astype(np.uint32)).astype(jnp.int32)
    # u is all ones, and v is the first unit vector, at about u's length. A solver that stops short
    # treats so smooth and so sharp a vector differently.
    length = 2.0 ** (size.bit_length() // 2)
    heights = np.array([1] * COLUMNS + [0, length], np.float32)[:, None]
    is_place = jnp.arange(size, dtype=jnp.int32)[None] == jnp.pad(places, (0, 2))[:, None]
    vectors = jnp.where(is_place, heights, 0) + (heights != 1).astype(np.float32)
    images = each_row(apply, vectors, request.schedule.batch_size)
    columns, (of_u, of_sum) = images[:COLUMNS], images[COLUMNS:]
    peak = jnp.abs(columns).max()
    unit = jnp.where(peak > 0, peak, 1)
    terms = trees.scaled(jnp.stack([of_sum - of_u - length * columns[0], of_u, of_sum]), 1 / unit)
    squares = trees.abs_squared(terms).sum(1).astype(jnp.float32)
    # Where the images of u and v cancel to 0, their rounding still has the size of the entries.
    nonlinearity = jnp.sqrt(squares[0] / jnp.maximum(squares[1:].max(), size))
    return Pilot(places, columns, unit, Columns.of(columns, places, unit), nonlinearity)
