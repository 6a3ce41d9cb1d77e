"""Entries of a vector, by their leaf and their index in it. No count of entries can overflow."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core.runtime.sharding import with_automatic_axes
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.trees import Vector

Shapes = Sequence[tuple[int, ...]]


class Places(NamedTuple):
    """`index` has one more axis than `leaf`. A leaf of rank r uses the first r numbers along it."""

    leaf: jax.Array
    index: jax.Array  # type: ignore[assignment]

    @classmethod
    def numbered(cls, numbers: jax.Array, shapes: Shapes) -> "Places":
        """The entries that have these numbers, counting through the flattened leaves."""
        lengths = _lengths(shapes)
        starts = jnp.asarray(trees.offsets(math.prod(shape) for shape in shapes)[:-1], jnp.int32)
        leaf = jnp.searchsorted(starts, numbers, side="right", method="compare_all") - 1
        within = (numbers - starts[leaf])[..., None]
        return cls(leaf, within // _rows(_strides(lengths), leaf) % _rows(lengths, leaf))

    @classmethod
    def random(cls, key: jax.Array, shapes: Shapes, count: int) -> "Places":
        """Independent ones: each a leaf by its `chances`, and then an entry in it."""
        which, where = jax.random.split(key)
        leaf = jax.random.choice(which, len(shapes), (count,), p=jnp.asarray(chances(shapes)))
        leaf = leaf.astype(jnp.int32)
        lengths = _rows(_lengths(shapes), leaf)
        return cls(leaf, jax.random.randint(where, lengths.shape, 0, lengths, jnp.int32))

    def at(self, k: jax.Array) -> "Places":
        return Places(self.leaf[k], self.index[k])

    def within(self, joined: Joined | None) -> "Places":
        """The same entries, as places in the joined arrays."""
        if joined is None or joined.changes_nothing:
            return self
        group_of, start_of = np.zeros((2, len(joined.shapes)), int)
        for number, group in enumerate(joined.groups):
            group_of[list(group)] = number
            starts = trees.offsets(math.prod(joined.shapes[i]) for i in group)[:-1]
            start_of[list(group)] = starts if len(group) > 1 else -1
        start = _rows(start_of, self.leaf)
        strides = _rows(_strides(_lengths(joined.shapes)) * (start_of >= 0)[:, None], self.leaf)
        flat = start + (self.index * strides).sum(-1, dtype=jnp.int32)
        first = jnp.where(start >= 0, flat, self.index[..., 0])
        return Places(_rows(group_of, self.leaf), self.index.at[..., 0].set(first))

    def read(self, leaves: Vector) -> jax.Array:
        """The entries of `leaves` there."""
        joined = Joined.of(leaves)

        def pick(given: tuple[Vector, Places]) -> jax.Array:
            leaves, (number, index) = given
            found = jnp.zeros(number.shape, trees.wide_dtype(*(leaf.dtype for leaf in leaves)))
            for i, leaf in enumerate(leaves):
                if leaf.size:
                    own = leaf[tuple(index[..., axis] for axis in range(leaf.ndim))]
                    found = jnp.where(number == i, own.astype(found.dtype), found)
            return found

        return with_automatic_axes(pick, self.leaf, 0)((joined.join(leaves), self.within(joined)))

    def mask(self, shapes: Shapes) -> Vector:
        """For one place, the vector that is true there alone."""

        def of_leaf(i: int, shape: tuple[int, ...]) -> jax.Array:
            found = jnp.broadcast_to(self.leaf == i, shape)
            for axis in range(len(shape)):
                found &= jax.lax.broadcasted_iota(jnp.int32, shape, axis) == self.index[axis]
            return found

        return [of_leaf(i, shape) for i, shape in enumerate(shapes)]


def chances(shapes: Shapes) -> np.ndarray:
    """Half the draws treat the leaves alike, and half the entries, so that neither is left out."""
    sizes = np.array([float(math.prod(shape)) for shape in shapes])
    return ((sizes > 0) / np.count_nonzero(sizes) + sizes / sizes.sum()) / 2


def _lengths(shapes: Shapes) -> np.ndarray:
    """A row for each leaf, filled up with ones."""
    rank = max(1, *(len(shape) for shape in shapes))
    return np.maximum([[*shape, *[1] * (rank - len(shape))] for shape in shapes], 1)


def _strides(lengths: np.ndarray) -> np.ndarray:
    return np.cumprod(lengths[:, ::-1], 1)[:, ::-1] // lengths


def _rows(table: np.ndarray, numbers: jax.Array) -> jax.Array:
    return jnp.asarray(table, jnp.int32)[numbers]
