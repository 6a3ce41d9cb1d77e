"""Vectors as the rows of a matrix whose columns stay in their leaves, and so on their devices."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.buffers import zeros_like_result
from jaxdiag._core.runtime.sharding import may_be_sharded
from jaxdiag._core.statistics import norms
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Vector

Sums = TypeVar("Sums")

_BLOCK = 4096  # Columns. With a hundred rows, a few such blocks fit in the cache.
_MAX_BLOCKS = 32  # In reverse mode, each block costs a pass over the whole stack.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stack:
    """Row i is `[leaf[i] for leaf in leaves]`. All have one dtype, and a single row broadcasts."""

    leaves: Vector

    def __len__(self) -> int:
        return len(self.leaves[0])

    @property
    def dtype(self) -> jnp.dtype:
        return self.leaves[0].dtype

    @property
    def width(self) -> int:
        return sum(math.prod(leaf.shape[1:]) for leaf in self.leaves)

    def each(self, function: Callable[[jax.Array], jax.Array]) -> "Stack":
        return Stack([function(leaf) for leaf in self.leaves])

    def __add__(self, other: "Stack") -> "Stack":
        return jax.tree.map(jnp.add, self, other)

    def __sub__(self, other: "Stack") -> "Stack":
        return jax.tree.map(jnp.subtract, self, other)

    def __mul__(self, other: "Stack") -> "Stack":
        return jax.tree.map(jnp.multiply, self, other)

    def conj(self) -> "Stack":
        return self.each(jnp.conj)

    def scaled(self, factors: jax.Array) -> "Stack":
        """Each row times its own factor, or all of them times one."""
        return self.each(
            lambda x: trees.scaled(x, jnp.reshape(factors, (-1,) + (1,) * (x.ndim - 1)))
        )

    def mixed(self, matrix: jax.Array) -> "Stack":
        """matrix·rows."""
        return self.each(lambda x: jnp.tensordot(matrix, x, 1, precision="highest"))

    def split(self, count: int) -> list["Stack"]:
        """Into equal runs of rows."""
        return [
            Stack(list(x)) for x in zip(*(jnp.split(x, count) for x in self.leaves), strict=True)
        ]

    def inner(self, other: "Stack") -> jax.Array:
        """rows·otherᵀ, with no conjugate."""

        def of_leaf(a: jax.Array, b: jax.Array) -> jax.Array:
            axes = list(range(1, a.ndim))
            return jnp.tensordot(a, b, (axes, axes), precision="highest")

        pairs = zip(self.leaves, other.leaves, strict=True)
        return functools.reduce(jnp.add, [of_leaf(a, b) for a, b in pairs])

    def mean(self) -> "Stack":
        return self.each(lambda x: norms.batch_sum(x)[None] / len(x))

    def variance(self) -> jax.Array:
        """The squared distances of the rows from their mean, summed."""
        gaps = (self - self.mean()).leaves
        return trees.total([norms.batch_sum(trees.abs_squared(x)) for x in gaps])

    def normalized(self) -> tuple["Stack", jax.Array]:
        """The rows divided by a power of two near their largest entry, and that power."""
        sizes = [jnp.abs(leaf) for leaf in self.leaves]
        peaks = [jnp.where(jnp.isfinite(size), size, 0).max(initial=0) for size in sizes]
        unit, inverse = norms.unit_and_inverse(functools.reduce(jnp.maximum, peaks))
        return self.scaled(inverse), unit


def by_blocks(
    function: Callable[..., tuple[Sums, list[Stack]]], *stacks: Stack
) -> tuple[Sums, list[Stack]]:
    """`function(*stacks)`, on a block of columns at a time, so that its temporaries stay small.

    It gives sums over the columns, to which a column of zeros adds nothing, and stacks in which
    each column comes from its own alone.
    """
    width = stacks[0].width
    count = min(width // _BLOCK, _MAX_BLOCKS)
    if count < 2 or [x.ndim for x in stacks[0].leaves] != [2] or may_be_sharded():
        return function(*stacks)
    size = -(-width // count)

    def of_block(number: jax.Array) -> tuple[Sums, list[Stack]]:
        # The last block reaches back to fill itself. It goes first, and its zeros are overwritten.
        is_own = jnp.arange(size, dtype=jnp.int32) >= (number + 1) * size - width

        def cut(x: jax.Array) -> jax.Array:
            return jnp.where(
                is_own[None], jax.lax.dynamic_slice_in_dim(x, number * size, size, 1), 0
            )

        return function(*jax.tree.map(cut, stacks))

    def step(
        so_far: tuple[Sums, list[Stack]], number: jax.Array
    ) -> tuple[tuple[Sums, list[Stack]], None]:
        def write(whole: jax.Array, part: jax.Array) -> jax.Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, part, number * size, 1)

        sums, parts = of_block(number)
        return (jax.tree.map(jnp.add, so_far[0], sums), jax.tree.map(write, so_far[1], parts)), None

    nothing = zeros_like_result(lambda: function(*stacks))
    return jax.lax.scan(step, nothing, jnp.arange(count, dtype=jnp.int32), reverse=True)[0]
