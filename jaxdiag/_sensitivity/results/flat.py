"""Trees like the inputs, with their entries along one last axis."""

import dataclasses
import math

import jax
import jax.numpy as jnp

from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import PyTree


@dataclasses.dataclass(frozen=True)
class Flat:
    """`like` is such a tree, whose leaves have `leading` axes of outputs first."""

    like: PyTree
    leading: int

    def join(self, tree: PyTree) -> jax.Array:
        """A leaf of `tree` may leave out the axes of the outputs."""
        given = jax.tree.leaves(tree)

        def rows(x: jax.Array, like: jax.Array) -> jax.Array:
            outputs, inputs = like.shape[: self.leading], like.shape[self.leading :]
            whole = jnp.broadcast_to(trees.widen(jnp.asarray(x), *given), like.shape)
            return whole.reshape(*outputs, math.prod(inputs))

        pairs = zip(given, jax.tree.leaves(self.like), strict=True)
        return jnp.concatenate([rows(x, like) for x, like in pairs], -1)

    def split(self, joined: jax.Array) -> PyTree:
        leaves, structure = jax.tree.flatten(self.like)
        pieces = trees.unflatten(joined, [leaf.shape[self.leading :] for leaf in leaves])
        if trees.is_inexact(joined):
            pieces = [x.astype(leaf.dtype) for x, leaf in zip(pieces, leaves, strict=True)]
        return jax.tree.unflatten(structure, pieces)
