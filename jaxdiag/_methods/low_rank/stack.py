"""Vectors as the rows of a matrix whose columns stay in their leaves, and so on their devices."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag._statistics import norms
from jaxdiag._vectors import trees
from jaxdiag._vectors.trees import Vector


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
        return trees.total([trees.abs_squared(x) for x in (self - self.mean()).leaves])

    def normalized(self) -> tuple["Stack", jax.Array]:
        """The rows divided by a power of two near their largest entry, and that power."""
        sizes = [jnp.abs(leaf) for leaf in self.leaves]
        peaks = [jnp.where(jnp.isfinite(size), size, 0).max(initial=0) for size in sizes]
        unit, inverse = norms.unit_and_inverse(functools.reduce(jnp.maximum, peaks))
        return self.scaled(inverse), unit
