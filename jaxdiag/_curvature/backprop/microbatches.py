"""A weight's gradient for each microbatch, such as each example, and the sum of their products."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.buffers import zeros_like_result, zeros_of
from jaxdiag._core.runtime.sharding import (
    may_be_sharded,
    num_shards,
    varying_like,
    with_automatic_axes,
)
from jaxdiag._core.statistics.norms import batch_sum, sum_over
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import ArrayMap
from jaxdiag._curvature.backprop.cotangents import side_product
from jaxdiag._curvature.backprop.layers import Layer
from jaxdiag._curvature.backprop.tables import RowsRead
from jaxdiag._curvature.backprop.weights import Weights
from jaxdiag._programs.dataflow.graph import Environment, Op
from jaxdiag._programs.operations.entrywise import Entrywise
from jaxdiag._programs.operations.rule import LEADING, LayerRule
from jaxdiag._programs.operations.shape import Identity
from jaxdiag._programs.tracing import compat
from jaxdiag._programs.tracing.programs import Operands

_ROOM = 2**21  # The entries that the microbatches' gradients may take at one time.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LazyGradient:
    """A layer's gradient, as the two arrays that it is made of: for `x @ w`, the cotangent and x.

    Both have axes for the sides and the probes, which may have length 1, ahead of their own. Each
    scan that it leaves puts one more axis ahead of those, for its steps.

    Attributes:
        cotangent: That of the layer's result. For a scale or a bias, that of the weight's copies.
        input: The other operand, if the layer's rule needs it.
        written_out: Whether `cotangent` is already the gradients, of shape
            (sides, probes, microbatches, …).
    """

    layer: Layer = dataclasses.field(metadata={"static": True})
    cotangent: jax.Array
    input: jax.Array | None = None
    written_out: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, layer: Layer, operands: Operands, probes: jax.Array) -> "LazyGradient":
        """From the random cotangents of the layer's result."""
        op, position = layer.op, layer.position
        if op.is_a(LayerRule):
            return cls(layer, probes, jnp.asarray(operands[1 - position])[None, None])
        if not op.is_a(Entrywise):  # Its result is the copies.
            return cls(layer, probes)

        def with_copies(copies: jax.Array) -> jax.Array:
            return op.apply([*operands[:position], copies, *operands[position + 1 :]])[0]

        weight = jnp.asarray(operands[position])
        copies = weight + zeros_of(layer.graph.types[op.outputs[0]]).astype(weight.dtype)
        return cls(layer, jax.vmap(jax.vmap(jax.vjp(with_copies, copies)[1]))(probes)[0])

    @property
    def size(self) -> int:
        return sum(x.size for x in jax.tree.leaves(self))

    def split(self) -> "LazyGradient":
        """With arrays of shape (microbatches, sides, probes, steps, …)."""
        layer, count = self.layer, self.layer.microbatches
        if self.written_out:
            rank = 1 + len(layer.weight_shape)
            return dataclasses.replace(self, cotangent=_split(self.cotangent, rank, 0, count))
        cotangent = _split(self.cotangent, len(layer.op.result_shape()), layer.axis, count)
        if self.input is None:
            return LazyGradient(layer, cotangent)
        rank = len(layer.op.operand_shape(1 - layer.position))
        axis = layer.input_axes()[layer.axis]
        return LazyGradient(layer, cotangent, _split(self.input, rank, axis, count))

    def gradients(self) -> jax.Array:
        """Of one that is split, with shape (microbatches, sides, probes, *the weight's shape)."""
        if self.written_out:
            return self.cotangent.sum((3, 4))
        if self.input is not None:
            return self.layer.weight_gradients(self.cotangent, self.input)
        cotangent = trees.widen(self.cotangent, self.layer.graph.types[self.layer.weight])
        summed = sum_over(cotangent, [3, *(LEADING + axis for axis in self.layer.summed)])
        return summed.reshape(cotangent.shape[:3] + self.layer.weight_shape)

    def write_out(self, weight: jax.Array) -> "LazyGradient":
        def write(lazy: LazyGradient) -> jax.Array:
            return jnp.moveaxis(lazy.split().gradients(), 0, 2)

        return LazyGradient(self.layer, with_automatic_axes(write, weight, 3)(self), None, True)


def _split(x: jax.Array, rank: int, axis: int, count: int) -> jax.Array:
    own = x.shape[x.ndim - rank :]
    sides_and_probes = x.shape[x.ndim - rank - 2 : x.ndim - rank]
    x = x.reshape(-1, *sides_and_probes, *own[:axis], count, own[axis] // count, *own[axis + 1 :])
    return jnp.moveaxis(x, (3 + axis, 0), (0, 3))


def sum_of_products(
    group: Sequence[LazyGradient], weights: Weights, values: Environment
) -> jax.Array:
    """Σ u∘w over the microbatches, for each probe, at the layers' shared ancestor.

    The gradients are written out only a few microbatches at a time.
    """
    ancestor = values[group[0].layer.shared_ancestor]
    moves = [functools.partial(_to_ancestor, lazy.layer, weights, values) for lazy in group]

    def products(split: list[LazyGradient]) -> jax.Array:
        parts = [move(lazy.gradients()) for lazy, move in zip(split, moves, strict=True)]
        total = functools.reduce(lambda a, b: trees.widen(a, b) + trees.widen(b, a), parts)
        each = side_product(total, 1)
        return each.sum(0) if may_be_sharded() else batch_sum(each)

    def run(group: Sequence[LazyGradient]) -> jax.Array:
        split = [lazy.split() for lazy in group]
        if (found := _of_a_table(split, moves[0], weights)) is not None:
            return found
        count = split[0].layer.microbatches
        copies = max(math.prod(x.shape[1:3]) for x in jax.tree.leaves(split))
        each = copies * ancestor.size + sum(lazy.layer.scratch_size() for lazy in split) // count
        return _in_turns(products, split, count, max(_ROOM // each, 1))

    return with_automatic_axes(run, ancestor, 1)(group)


def _to_ancestor(
    layer: Layer, weights: Weights, values: Environment, gradients: jax.Array
) -> jax.Array:
    """Pulls gradients back through the operations that made a layer's weight."""
    value = layer.weight
    while value != layer.shared_ancestor:
        maker, parent = weights[value].maker, weights[value].parent
        assert maker is not None and parent is not None
        if not maker.is_a(Identity):
            pull_back = functools.partial(_to_parent, maker, parent, value, values)
            gradients = jax.vmap(jax.vmap(jax.vmap(pull_back)))(gradients)
        value = parent
    return gradients


def _to_parent(
    op: Op, parent: int, value: int, values: Environment, gradient: jax.Array
) -> jax.Array:
    """In the gradient's own type, and with the sharding left to the compiler."""
    unset = dict.fromkeys(op.eqn.params.keys() & {"sharding", "out_sharding", "out_dtype"})

    def move(x: jax.Array) -> jax.Array:
        operands = [x if v == parent else values[v] for v in op.inputs]
        wide = [jnp.asarray(y, x.dtype) if trees.is_inexact(y) else y for y in operands]
        return compat.bind_here(op.eqn, wide, **unset)[op.outputs.index(value)]

    zeros = varying_like(jnp.zeros(jnp.shape(values[parent]), gradient.dtype), gradient)
    return jax.vjp(move, zeros)[1](gradient)[0]


def _of_a_table(
    split: list[LazyGradient], first_to_table: ArrayMap, weights: Weights
) -> jax.Array | None:
    """The sum, if the weight is a table that is looked up once, and perhaps tied to one layer."""
    first, last = split[0], split[-1]  # The backward pass meets the lookup last.
    if len(split) > 2 or first.input is None or last.input is None:
        return None
    rows = RowsRead.of(last.layer, last.cotangent, last.input)
    if rows is None:
        return None
    if len(split) == 1:
        return rows.products()
    class_axis = rows.class_axis(first.layer, weights)
    if class_axis is None or first.cotangent.shape[3] > 1 or first.input.shape[1:3] != (1, 1):
        return None
    return rows.products_with(first.layer, class_axis, first.cotangent, first.input, first_to_table)


def _in_turns(
    function: Callable[[list[LazyGradient]], jax.Array],
    split: list[LazyGradient],
    count: int,
    at_once: int,
) -> jax.Array:
    """The sum of `function` over the `count` microbatches, about `at_once` at a time."""
    shards = num_shards(count)  # Each turn takes the same number from every device.
    each = count // shards
    turns = -(-each // max(at_once // shards, 1))
    if turns == 1:
        return function(split)
    lanes = -(-each // turns)

    def by_turn(x: jax.Array) -> jax.Array:
        padding = [(0, 0), (0, lanes * turns - each)] + [(0, 0)] * (x.ndim - 1)
        padded = jnp.pad(x.reshape(shards, each, *x.shape[1:]), padding)
        return padded.reshape(shards * lanes, turns, *x.shape[1:]).swapaxes(0, 1)

    stacked = jax.tree.map(by_turn, split)
    start = zeros_like_result(lambda: function(jax.tree.map(lambda x: x[0], stacked)))
    return jax.lax.scan(lambda total, turn: (total + function(turn), None), start, stacked)[0]
