"""Chosen entries of a vector, or of a matrix, numbered through the flattened leaves."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.vectors.places import Places
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector

Numbers = jax.Array | np.ndarray


@dataclasses.dataclass(frozen=True)
class Selection:
    """The entries A[rows, columns]. Both have the result's shape, and count from 0."""

    rows: Numbers
    columns: Numbers
    size: int  # Of the vectors.

    @classmethod
    def of(cls, rows: Any, columns: Any, size: int) -> "Selection":
        checks.count("like.size", size)
        rows = _numbers("rows", rows, size)
        columns = _numbers("columns", columns, size)
        try:
            shape = np.broadcast_shapes(rows.shape, columns.shape)
        except ValueError:
            raise ValueError(
                f"`rows` and `columns` are paired up, so their shapes must broadcast, got "
                f"{rows.shape} and {columns.shape}. For a whole block, pass `rows[:, None]`."
            ) from None
        return cls(_spread(rows, shape), _spread(columns, shape), size)

    @property
    def space(self) -> Space:
        return Space.of(jax.ShapeDtypeStruct(self.rows.shape, jnp.float32), "entries")

    def in_rows(self, image: Vector) -> jax.Array:
        return self._pick(image, self.rows)

    def in_columns(self, probe: Vector) -> jax.Array:
        return self._pick(probe, self.columns)

    def _pick(self, vector: Vector, numbers: Numbers) -> jax.Array:
        """A traced number that is out of range cannot be refused, so it gives NaN."""
        found = Places.numbered(jnp.asarray(numbers), [x.shape for x in vector]).read(vector)
        if not checks.is_traced(numbers):
            return found
        return jnp.where((numbers >= 0) & (numbers < self.size), found, jnp.nan)

    @property
    def num_columns(self) -> int:
        """How many distinct columns there are, or may be if they are traced."""
        if not checks.is_traced(self.columns):
            return len(np.unique(self.columns))
        return min(self.columns.size, self.size)

    def distinct_columns(self) -> jax.Array:
        """Traced ones are padded with −1."""
        if not checks.is_traced(self.columns):
            return jnp.asarray(np.unique(self.columns))
        return jnp.unique(self.columns, size=self.num_columns, fill_value=-1)


def _spread(numbers: Numbers, shape: tuple[int, ...]) -> Numbers:
    return (jnp if checks.is_traced(numbers) else np).broadcast_to(numbers, shape)


def _numbers(name: str, given: Any, size: int) -> Numbers:
    is_traced = any(checks.is_traced(leaf) for leaf in jax.tree.leaves(given))
    numbers = jnp.asarray(given) if is_traced else np.asarray(given)
    if numbers.size == 0:
        raise ValueError(f"`{name}` is empty. Choose at least one entry.")
    if numbers.dtype.kind not in "iu":
        raise TypeError(
            f"`{name}` must hold integers, which index the flattened vector, got "
            f"{checks.describe(numbers)}. For a mask, pass `*np.nonzero(mask)`."
        )
    if not is_traced and not -size <= int(numbers.min()) <= int(numbers.max()) < size:
        raise ValueError(
            f"`{name}` runs from {numbers.min()} to {numbers.max()}, but the vector has {size} "
            "entries, numbered from 0."
        )
    numbers = numbers.astype(np.int32)
    return numbers + (numbers < 0).astype(np.int32) * size
