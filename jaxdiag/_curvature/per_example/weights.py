"""Which values of a graph have a derivative, and which are just rearranged parameters."""

import dataclasses
import itertools
from collections.abc import Container, Iterable
from typing import NamedTuple

import jax.numpy as jnp

from jaxdiag._tracing.graph import Graph, Link, Op
from jaxdiag._tracing.primitives import Trait
from jaxdiag._vectors import trees


class Cut(NamedTuple):
    """A box of a value's entries: where it starts and stops along each axis."""

    value: int
    box: tuple[tuple[int, int], ...]


Part = tuple[Cut, ...]
"""Some of a parameter's entries, as the cuts that lead to them. The first names the parameter."""

THIS_STEP = ((0, 1),)
EARLIER_STEPS = ((1, 2),)
"""Boxes of a value that a scan slices, as one of its steps sees them."""


def overlap(first: frozenset[Part], second: frozenset[Part]) -> bool:
    """Whether two sets of parts may have a parameter's entry in common."""
    if not first.isdisjoint(second):
        return True
    return any(a[0] == b[0] and not _disjoint(a, b) for a in first for b in second)


def _disjoint(first: Part, second: Part) -> bool:
    for a, b in zip(first, second, strict=False):
        if a != b:
            ranges = zip(a.box, b.box, strict=True)
            return a.value == b.value and any(x[1] <= y[0] or y[1] <= x[0] for x, y in ranges)
    return False


def edges(step: Op | Link) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The values that a step reads, and those that it passes a derivative on to."""
    if isinstance(step, Link):
        return (step.source,), (step.target,)
    return step.inputs, () if step.has(Trait.NO_DERIVATIVE) else step.outputs


def closure(start: Iterable[int], rules: list[tuple[tuple[int, ...], tuple[int, ...]]]) -> set[int]:
    """`start`, and all that follows by rules of the form "any of these gives all of those"."""
    reached = set(start)
    size = -1
    while size != len(reached):  # A loop's links lead backwards, so one pass may not do.
        size = len(reached)
        for causes, effects in rules:
            if not reached.isdisjoint(causes):
                reached.update(effects)
    return reached


def active_values(graph: Graph, parameters: list[int]) -> set[int]:
    """The values on a differentiable path from a parameter to an output."""

    def differentiable(values: Iterable[int]) -> tuple[int, ...]:
        return tuple(v for v in values if trees.is_inexact(graph.types[v]) and graph.size(v))

    pairs = [edges(step) for step in graph.steps()]
    rules = [(differentiable(causes), differentiable(effects)) for causes, effects in pairs]
    backwards = [(effects, causes) for causes, effects in reversed(rules)]
    return closure(differentiable(parameters), rules) & closure(graph.outputs, backwards)


@dataclasses.dataclass(frozen=True)
class Weight:
    """A value each of whose entries is a multiple of another entry of the parameters, or fixed."""

    parts: frozenset[Part]
    repeated: bool = False  # A scan makes it again from the same entries, or a lookup may.
    maker: Op | None = None  # The operation that made it from `parent` alone, in the same graph.
    parent: int | None = None


class Weights(dict[int, Weight]):
    """The weights of a graph, by their numbers. The results of `lookups` count among them."""

    def __init__(
        self, graph: Graph, parameters: list[int], active: set[int], lookups: Container[Op] = ()
    ) -> None:
        super().__init__({v: Weight(frozenset([(Cut(v, ()),)])) for v in parameters if v in active})
        self.active = active
        self._lookups = lookups
        self._read(graph)

    def _read(self, graph: Graph) -> None:
        for op in graph.ops:
            for link in op.links():
                if link.kind == "slice" and link.source in self and link.target in self.active:
                    source = self[link.source]
                    parts = _cut(source.parts, source.repeated, Cut(link.target, THIS_STEP))
                    self[link.target] = Weight(parts, self.is_repeated(link.source, graph))
            for body in op.bodies:
                self._read(body)
            if op in self._lookups or (not op.bodies and self._rearranges(graph, op)):
                self._add_results(graph, op)

    def is_repeated(self, value: int, graph: Graph) -> bool:
        """Whether an operation of `graph` meets the same entries of this weight many times."""
        return self[value].repeated or bool(graph.loops_around(value))

    def made_by(self, op: Op) -> bool:
        return any(v in self for v in op.outputs)

    def _rearranges(self, graph: Graph, op: Op) -> bool:
        inputs = [v for v in op.inputs if v in self.active]
        outputs = [v for v in op.outputs if v in self.active]
        if not outputs or not all(v in self for v in inputs):
            return False
        if not all(jnp.issubdtype(graph.types[v].dtype, jnp.floating) for v in inputs + outputs):
            return False
        if op.name in ("concatenate", "stack"):
            pairs = itertools.combinations(inputs, 2)
            return not any(overlap(self[a].parts, self[b].parts) for a, b in pairs)
        scales = op.name in ("add", "sub", "mul", "neg") or (
            op.name == "div" and inputs == [op.inputs[0]]
        )
        moves = op.has(Trait.MOVES) or op.name == "dynamic_slice"
        copies = graph.size(outputs[0]) > graph.size(inputs[0])
        return len(inputs) == 1 and (scales or moves) and not copies

    def _add_results(self, graph: Graph, op: Op) -> None:
        inputs = [v for v in op.inputs if v in self.active]
        parts = frozenset().union(*(self[v].parts for v in inputs))
        repeated = op in self._lookups or any(self.is_repeated(v, graph) for v in inputs)
        has_parent = len(inputs) == 1 and graph.homes[inputs[0]] is graph
        origin = (op, inputs[0]) if has_parent else ()
        for number, v in enumerate(op.outputs):
            if v in self.active:
                cuts = [Cut(inputs[0], _box(graph, op, number))] if op.has(Trait.SLICES) else []
                self[v] = Weight(_cut(parts, repeated, *cuts), repeated, *origin)

    def lineage(self, value: int) -> list[int]:
        """A weight, its parent, and so on."""
        parent = self[value].parent
        return [value] if parent is None else [value, *self.lineage(parent)]


def _cut(parts: frozenset[Part], repeated: bool, *cuts: Cut) -> frozenset[Part]:
    """If a value repeats entries, two slices of it can hold the same one, so a cut says nothing."""
    return parts if repeated else frozenset((*part, *cuts) for part in parts)


def _box(graph: Graph, op: Op, number: int) -> tuple[tuple[int, int], ...]:
    """The entries that a slicing operation puts in one of its results."""
    params = op.eqn.params
    if op.name == "slice":
        return tuple(zip(params["start_indices"], params["limit_indices"], strict=True))
    box = [(0, length) for length in graph.shape(op.inputs[0])]
    starts = trees.offsets(params["sizes"] if op.name == "split" else [1] * len(op.outputs))
    box[params["axis"]] = starts[number], starts[number + 1]
    return tuple(box)
