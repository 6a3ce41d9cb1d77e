"""The places where gradients reach the weights, and how each keeps the examples apart."""

import dataclasses
import enum
import functools
import math

import jax
import jax.numpy as jnp

from jaxdiag._core.vectors import trees
from jaxdiag._curvature.backprop.weights import Entries, Weights, overlap
from jaxdiag._programs.dataflow import independence
from jaxdiag._programs.dataflow.graph import Graph, Op
from jaxdiag._programs.dataflow.independence import MIXED, Independence, Partition
from jaxdiag._programs.operations.dot import Contraction
from jaxdiag._programs.operations.rule import LayerRule

# Writing out a microbatch's gradient costs about as much as summing this many rows into it.
_ROWS_IN_A_MICROBATCH = 16
_CHEAP_ENTRIES = 2**22
_LARGE_LAYER = 2**14


class Summation(enum.Enum):
    """How a layer sums the products of its two gradients, for inputs a and cotangents u and w."""

    BY_ROWS = enum.auto()  # Every row is independent, so Σ(a·u)∘(a·w) is (a²)ᵀ(u∘w).
    BY_MICROBATCHES = enum.auto()  # The gradients are written out for each microbatch.


@dataclasses.dataclass(eq=False)
class Layer:
    """A weight, and one operation that reads it.

    For `x @ w` with x of shape (examples, tokens, features), `position` is 1, and `summed` has the
    axes 0 and 1.

    Attributes:
        summed: The axes of the result that the weight's gradient sums over, each with the parts
            along which the cotangent is independent.
        summation: None if the examples cannot be kept apart. The whole batch's gradients then go
            on to the parameter, and are multiplied there.
        axis, microbatches: For `BY_MICROBATCHES`, the axis that is split, and into how many.
        shared_ancestor: The weight at which the gradients of all the layers that share entries
            with this one are added, and then multiplied.
        group: A number that those layers have in common.
    """

    weight: int
    graph: Graph
    op: Op
    position: int
    summed: dict[int, Partition]
    summation: Summation | None = None
    axis: int = 0
    microbatches: int = 1
    shared_ancestor: int = -1
    group: int = -1

    @classmethod
    def of(
        cls, graph: Graph, op: Op, position: int, arriving: list[Independence]
    ) -> "Layer | None":
        """From the cotangents that arrive at the result. None unless the rule makes it a layer."""
        values = [op.inputs[position], *op.outputs]
        real = all(jnp.issubdtype(graph.types[v].dtype, jnp.floating) for v in values)
        if not (real and op.rule.is_layer(op.eqn, position)):
            return None
        parts = [
            functools.reduce(independence.common, each) for each in zip(*arriving, strict=True)
        ]
        kept = (op.aligned_axes(position) or {}).values()
        lengths = op.result_shape()
        summed = {a: each for a, each in enumerate(parts) if a not in kept and lengths[a] > 1}
        return cls(op.inputs[position], graph, op, position, summed)

    @property
    def weight_shape(self) -> tuple[int, ...]:
        return self.graph.shape(self.weight)

    def is_large(self) -> bool:
        """Whether its samples are each one large matrix product, which is worth saving."""
        dense = self.summation is Summation.BY_ROWS and self.op.is_a(Contraction)
        return dense and self.graph.size(self.weight) >= _LARGE_LAYER

    def has_independent_rows(self) -> bool:
        """Whether every index that its gradient sums over is independent of every other."""
        lengths = self.op.result_shape()
        return all(parts.count == lengths[axis] for axis, parts in self.summed.items())

    def splittable_axes(self) -> list[int]:
        """The summed axes along which the input, if it is needed, can be split too."""
        needs_input = self.op.is_a(LayerRule)
        return [axis for axis in self.summed if not needs_input or axis in self.input_axes()]

    def input_axes(self) -> dict[int, int]:
        """The other operand's axis for each axis of the result that has one."""
        pairs = self.op.aligned_axes(1 - self.position) or {}
        return {result: operand for operand, result in pairs.items()}

    def weight_gradients(self, cotangent: jax.Array, inputs: jax.Array) -> jax.Array:
        """See `LayerRule`."""
        assert isinstance(self.op.rule, LayerRule)
        cotangent = trees.widen(cotangent, self.graph.types[self.weight])
        return self.op.rule.weight_gradients(self.op.eqn, self.position, cotangent, inputs)

    def scratch_size(self) -> int:
        rule = self.op.rule
        return rule.scratch_size(self.op.eqn) if isinstance(rule, LayerRule) else 0

    def rows_summed(self) -> int:
        lengths = self.op.result_shape()
        steps = self.graph.loops_around(self.weight)
        return math.prod(lengths[axis] for axis in self.summed) * math.prod(steps)


def choose_summations(
    layers: list[Layer], others: set[int], weights: Weights, examples: int | None
) -> None:
    """Fills in each layer's summation.

    Args:
        others: The weights that a gradient reaches in some other way than through a layer.
        examples: If given, the microbatches must be exactly this many examples.
    """
    for number, (entries, group) in enumerate(_sharing_entries(layers, weights)):
        if any(overlap(entries, weights[value].entries) for value in others):
            continue
        first = group[0]
        alone = len(group) == 1 and not weights.is_repeated(first.weight, first.graph)
        if alone and first.has_independent_rows():
            first.summation = Summation.BY_ROWS
        elif (ancestor := _shared_ancestor(group, weights)) is not None:
            axes, parts = _common_split(group)
            count = _microbatches(parts, group, first.graph.size(ancestor), examples)
            # Even one batch is best multiplied in a scan's step, or all its gradients are stacked.
            is_sliced = first.graph.homes[ancestor].is_loop and examples in (None, 1)
            if count == 1 and not (is_sliced and all(x.splittable_axes() for x in group)):
                continue
            for layer, axis in zip(group, axes, strict=True):
                layer.summation = Summation.BY_MICROBATCHES
                layer.axis, layer.microbatches = axis, count
                layer.shared_ancestor, layer.group = ancestor, number


def holds_examples(parts: Partition, examples: int) -> bool:
    """Whether each of the parts lies within one example."""
    return parts.is_leading() and parts.count % examples == 0


def _sharing_entries(
    layers: list[Layer], weights: Weights
) -> list[tuple[frozenset[Entries], list[Layer]]]:
    """The layers in groups, such that no entry of a parameter is used in two groups."""
    groups: list[tuple[frozenset[Entries], list[Layer]]] = []
    for layer in layers:
        entries, members = weights[layer.weight].entries, [layer]
        for group in [group for group in groups if overlap(entries, group[0])]:
            groups.remove(group)
            entries, members = entries | group[0], group[1] + members
        groups.append((entries, members))
    return groups


def _shared_ancestor(group: list[Layer], weights: Weights) -> int | None:
    lines = [weights.ancestors(layer.weight) for layer in group]
    shared = (v for v in lines[0] if all(v in other for other in lines))
    return next((v for v in shared if not weights[v].repeated), None)


def _common_split(group: list[Layer]) -> tuple[list[int], Partition]:
    """An axis for each layer, such that part k of all of them is independent of the other parts."""
    axes: list[int] = []
    shared: Partition | None = None
    for layer in group:
        options = {
            axis: independence.common(shared or layer.summed[axis], layer.summed[axis])
            for axis in layer.splittable_axes()
        } or {0: MIXED}
        axes.append(max(options, key=lambda a: (options[a].is_leading(), options[a].count)))
        shared = options[axes[-1]]
    return axes, shared or MIXED


def _microbatches(parts: Partition, group: list[Layer], size: int, examples: int | None) -> int:
    """As many as are affordable for a weight of this size."""
    if examples is not None:
        return examples if holds_examples(parts, examples) else 1
    rows = sum(layer.rows_summed() for layer in group)
    limit = max(rows // _ROWS_IN_A_MICROBATCH, _CHEAP_ENTRIES // size, 1)
    return max(n for n in range(1, min(limit, parts.count) + 1) if parts.count % n == 0)
