"""Σ u∘w over the microbatches for an embedding table, without writing out a table for each.

The arrays here have the shape (microbatches, sides, probes, steps, …).
"""

import dataclasses
import math

import jax
import jax.numpy as jnp

from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import ArrayMap
from jaxdiag._curvature.backprop.cotangents import side_product
from jaxdiag._curvature.backprop.layers import Layer
from jaxdiag._curvature.backprop.weights import Weights
from jaxdiag._programs.operations.lookup import Lookup
from jaxdiag._programs.operations.rule import LEADING
from jaxdiag._programs.operations.shape import Transpose


@dataclasses.dataclass(frozen=True)
class RowsRead:
    """The few rows that each microbatch looks up, and their gradients."""

    shape: tuple[int, ...]  # The table's.
    indices: jax.Array  # (microbatches, lookups)
    is_first: jax.Array  # Whether the microbatch has not read that row before.
    gradients: jax.Array  # (microbatches, sides, probes, lookups, …), at each row's first lookup.

    @classmethod
    def of(cls, layer: Layer, cotangent: jax.Array, indices: jax.Array) -> "RowsRead | None":
        """None unless the layer reads a few whole rows."""
        rule, eqn, shape = layer.op.rule, layer.op.eqn, layer.weight_shape
        if not isinstance(rule, Lookup) or layer.weight != layer.shared_ancestor:
            return None
        count = math.prod(indices.shape[3:-1])
        if not rule.reads_whole_rows(eqn) or count**2 > math.prod(shape):
            return None
        indices = rule.rows_read(eqn, indices.reshape(len(indices), count).astype(int))
        first = jnp.argmax(indices[:, :, None] == indices[:, None], 2)
        rows = trees.widen(cotangent).reshape(*cotangent.shape[:3], count, *shape[1:])
        added = jax.vmap(lambda at, x: jnp.zeros_like(x).at[:, :, at].add(x))(first, rows)
        return cls(shape, indices, first == jnp.arange(count, dtype=first.dtype)[None], added)

    def products(self) -> jax.Array:
        """For a table that has no other use."""
        products = side_product(self.gradients, 1)
        return self._added(jnp.zeros((products.shape[1], *self.shape), products.dtype), products)

    def class_axis(self, head: Layer, weights: Weights) -> int | None:
        """The axis of a dense layer's result that runs over the table's rows.

        None unless its weight is the table or its transpose, and all its rows are independent.
        """
        op, weight = head.op, weights[head.weight]
        if not (op.is_matrix_product and len(self.shape) == 2 and head.has_independent_rows()):
            return None
        as_it_is = head.weight == head.shared_ancestor
        transposed = (
            weight.parent == head.shared_ancestor
            and weight.maker is not None
            and weight.maker.is_a(Transpose)
            and weight.maker.aligned_axes(0) == {0: 1, 1: 0}
        )
        pairs = op.aligned_axes(head.position) or {}
        has_batch_axes = not head.input_axes().keys().isdisjoint(pairs.values())
        if has_batch_axes or not (as_it_is or transposed):
            return None
        return pairs.get(0 if as_it_is else 1)

    def products_with(
        self,
        head: Layer,
        class_axis: int,
        cotangent: jax.Array,
        inputs: jax.Array,
        to_table: ArrayMap,
    ) -> jax.Array:
        """For a table that is also the last layer.

        A microbatch's part is then (a²)ᵀ(u∘w), except in the rows that it looks up.
        """
        products = side_product(cotangent, 1)[:, None]
        squares = trees.widen(inputs) ** 2
        # Move the microbatches to the axis of steps, which is summed, so that one matmul adds them.
        total = to_table(head.weight_gradients(products.swapaxes(0, 3), squares.swapaxes(0, 3)))

        def in_rows_read(cotangent: jax.Array, inputs: jax.Array) -> jax.Array:
            def read(x: jax.Array, indices: jax.Array) -> jax.Array:
                return jnp.take(x, indices, LEADING - 1 + class_axis, mode="clip")

            found = head.weight_gradients(jax.vmap(read)(cotangent, self.indices), inputs)
            return found if head.weight == head.shared_ancestor else found.mT

        together = side_product(self.gradients + in_rows_read(cotangent, inputs), 1)
        change = together - in_rows_read(products, squares)[:, 0]
        found = self._added(total[0, 0], jnp.where(self.is_first[:, None, :, None], change, 0))
        # Rounding in that difference must not make a sum of squares negative.
        return jnp.maximum(found, 0) if cotangent.shape[1] == 1 else found

    def _added(self, tables: jax.Array, rows: jax.Array) -> jax.Array:
        at = tables.at[:, self.indices]
        return at.add(rows.swapaxes(0, 1), mode="drop", wrap_negative_indices=False)
