"""Σ u∘w over the pieces for an embedding table, without writing out a table for each piece.

The arrays here are those of terms that are cut: (pieces, sides, probes, steps, …).
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag._curvature.per_example import layers
from jaxdiag._curvature.per_example.axes import aligned_axes
from jaxdiag._curvature.per_example.plan import Use
from jaxdiag._curvature.per_example.signals import side_product
from jaxdiag._vectors import trees


@dataclasses.dataclass(frozen=True)
class Lookups:
    """The few rows that each piece reads, and their gradients."""

    shape: tuple[int, ...]  # The table's.
    indices: jax.Array  # (pieces, lookups)
    is_first: jax.Array  # Whether the piece has not read that row before.
    gradients: jax.Array  # (pieces, sides, probes, lookups, …); a row's is at its first lookup.

    @classmethod
    def of(cls, use: Use, cotangent: jax.Array, indices: jax.Array | None) -> "Lookups | None":
        """None unless the use reads a few whole rows."""
        op = use.op
        if op is None or op.name != "gather" or indices is None or use.weight != use.meeting:
            return None
        numbers = op.eqn.params["dimension_numbers"]
        shape = use.graph.shape(use.weight)
        count = math.prod(indices.shape[3:-1])
        by_row = numbers.start_index_map == numbers.collapsed_slice_dims == (0,)
        whole_rows = cotangent.shape[indices.ndim - 1 :] == shape[1:]
        rows_last = all(layers.LEADING + axis >= indices.ndim - 1 for axis in numbers.offset_dims)
        if not (by_row and whole_rows and rows_last) or count**2 > math.prod(shape):
            return None
        indices = indices.reshape(len(indices), count).astype(int)
        if op.eqn.params["mode"] == jax.lax.GatherScatterMode.CLIP:
            indices = jnp.clip(indices, 0, shape[0] - 1)
        first = jnp.argmax(indices[:, :, None] == indices[:, None], 2)
        rows = trees.widen(cotangent).reshape(*cotangent.shape[:3], count, *shape[1:])
        added = jax.vmap(lambda at, x: jnp.zeros_like(x).at[:, :, at].add(x))(first, rows)
        return cls(shape, indices, first == jnp.arange(count, dtype=first.dtype)[None], added)

    def products(self) -> jax.Array:
        """For a table that has no other use."""
        products = side_product(self.gradients, 1)
        return self._added(jnp.zeros((products.shape[1], *self.shape), products.dtype), products)

    def products_with(
        self,
        layer: Use,
        cotangent: jax.Array,
        operand: jax.Array,
        to_table: Callable[[jax.Array], jax.Array],
    ) -> jax.Array | None:
        """For a table that is also the last layer, whose tokens are all independent.

        A piece's part is then (a²)ᵀ(u∘w), except in the rows that it looks up. None for any other
        layer.
        """
        class_axis = self._class_axis(layer)
        if class_axis is None or cotangent.shape[3] > 1 or operand.shape[1:3] != (1, 1):
            return None
        products = side_product(cotangent, 1)[:, None]
        squares = trees.widen(operand) ** 2
        # With the pieces in the place of steps, they are all summed in one product.
        total = to_table(layers.gradients(layer, products.swapaxes(0, 3), squares.swapaxes(0, 3)))

        def in_rows_read(cotangent: jax.Array, operand: jax.Array) -> jax.Array:
            def read(x: jax.Array, indices: jax.Array) -> jax.Array:
                return jnp.take(x, indices, layers.LEADING - 1 + class_axis, mode="clip")

            found = layers.gradients(layer, jax.vmap(read)(cotangent, self.indices), operand)
            return found if layer.weight == layer.meeting else found.mT

        together = side_product(self.gradients + in_rows_read(cotangent, operand), 1)
        change = together - in_rows_read(products, squares)[:, 0]
        found = self._added(total[0, 0], jnp.where(self.is_first[:, None, :, None], change, 0))
        # Rounding in that difference must not make a sum of squares negative.
        return jnp.maximum(found, 0) if cotangent.shape[1] == 1 else found

    def _class_axis(self, layer: Use) -> int | None:
        """The axis of a dense layer's result that runs over the table's rows."""
        op = layer.op
        if op is None or op.name != "dot_general" or len(self.shape) != 2:
            return None
        maker = next(
            (each for each in layer.graph.homes[layer.weight].ops if layer.weight in each.outputs),
            None,
        )
        as_it_is = layer.weight == layer.meeting
        transposed = (
            maker is not None
            and maker.inputs == (layer.meeting,)
            and maker.eqn.params.get("permutation") == (1, 0)
        )
        if not (layer.has_independent_rows() and (as_it_is or transposed)):
            return None
        pairs = aligned_axes(layer.graph, op, layer.position) or {}
        has_batch_axes = op.eqn.params["dimension_numbers"][1][0]
        return None if has_batch_axes else pairs.get(0 if as_it_is else 1)

    def _added(self, tables: jax.Array, rows: jax.Array) -> jax.Array:
        at = tables.at[:, self.indices]
        return at.add(rows.swapaxes(0, 1), mode="drop", wrap_negative_indices=False)
