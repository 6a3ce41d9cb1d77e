"""Operations that read or write at places which are known only at run time."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxdiag._programs.operations.rule import (
    AxisPairs,
    LayerRule,
    Linearity,
    Rule,
    other_axes,
    rank_of,
    register,
    same_axes,
)
from jaxdiag._programs.tracing.programs import shape_of


class Lookup(LayerRule):
    """It reads entries of a table, and may read one many times."""

    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        numbers = eqn.params["dimension_numbers"]
        from_indices = other_axes(len(shape_of(eqn.outvars[0])), numbers.offset_dims)
        if position:
            return enumerate(from_indices)
        dropped = [*numbers.collapsed_slice_dims, *numbers.operand_batching_dims]
        sliced = other_axes(rank_of(eqn, 0), dropped)
        from_batches = [from_indices[axis] for axis in numbers.start_indices_batching_dims]
        return [
            *zip(sliced, numbers.offset_dims, strict=True),  # Only whole ones keep their length.
            *zip(numbers.operand_batching_dims, from_batches, strict=True),
        ]

    def reads_one_entry(self, eqn: core.JaxprEqn, position: int) -> bool:
        return True

    def is_layer(self, eqn: core.JaxprEqn, position: int) -> bool:
        return not eqn.params["dimension_numbers"].operand_batching_dims

    def weight_gradients(
        self, eqn: core.JaxprEqn, position: int, cotangent: jax.Array, other: jax.Array
    ) -> jax.Array:
        numbers = eqn.params["dimension_numbers"]
        scatter = lax.ScatterDimensionNumbers(
            [1 + axis for axis in numbers.offset_dims],
            numbers.collapsed_slice_dims,
            numbers.start_index_map,
        )
        zeros = jnp.zeros(shape_of(eqn.invars[0]), cotangent.dtype)

        def one(indices: jax.Array, rows: jax.Array) -> jax.Array:
            mode = eqn.params["mode"]
            return lax.scatter_add(zeros, indices.astype(int), rows, scatter, mode=mode)

        by_probe = jax.vmap(jax.vmap(one, (None, 0)), (None, 0))
        return jax.vmap(by_probe)(other[:, 0, 0], cotangent)

    def reads_whole_rows(self, eqn: core.JaxprEqn) -> bool:
        """Whether it is `table[indices]`."""
        numbers = eqn.params["dimension_numbers"]
        ahead = rank_of(eqn, 1) - 1
        by_row = numbers.start_index_map == numbers.collapsed_slice_dims == (0,)
        whole = shape_of(eqn.outvars[0])[ahead:] == shape_of(eqn.invars[0])[1:]
        return by_row and whole and all(axis >= ahead for axis in numbers.offset_dims)

    def rows_read(self, eqn: core.JaxprEqn, indices: jax.Array) -> jax.Array:
        """An index that is still out of range reads no row."""
        if eqn.params["mode"] == lax.GatherScatterMode.CLIP:
            return jnp.clip(indices, 0, shape_of(eqn.invars[0])[0] - 1)
        return indices


class Scatter(Rule):
    """Its operands are an array, indices, and the updates to put there."""

    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        if position < 2:
            return [] if position else same_axes(rank_of(eqn, 0))
        numbers = eqn.params["dimension_numbers"]
        from_indices = other_axes(rank_of(eqn, 2), numbers.update_window_dims)
        dropped = [*numbers.inserted_window_dims, *numbers.operand_batching_dims]
        sliced = other_axes(rank_of(eqn, 0), dropped)
        from_batches = [from_indices[axis] for axis in numbers.scatter_indices_batching_dims]
        return [
            *zip(numbers.update_window_dims, sliced, strict=True),
            *zip(from_batches, numbers.operand_batching_dims, strict=True),
        ]

    def reads_one_entry(self, eqn: core.JaxprEqn, position: int) -> bool:
        return position == 0

    def feeds_one_entry(self, eqn: core.JaxprEqn, position: int) -> bool:
        return True


class Window(Rule):
    """It works on one box of its first operand."""

    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        return same_axes(rank_of(eqn, position))  # An axis that keeps its length is untouched.

    def reads_one_entry(self, eqn: core.JaxprEqn, position: int) -> bool:
        return True

    def feeds_one_entry(self, eqn: core.JaxprEqn, position: int) -> bool:
        return True


class DynamicSlice(Window):
    """It reads no entry twice."""


register("gather", Lookup(Linearity.LINEAR))
register("scatter scatter-add", Scatter(Linearity.LINEAR))
register("dynamic_slice", DynamicSlice(Linearity.LINEAR))
register("dynamic_update_slice", Window(Linearity.LINEAR))
