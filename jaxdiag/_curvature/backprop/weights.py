"""Which values of a graph are just rearranged parameters, and which entries they hold."""

import dataclasses
import itertools
from collections.abc import Container
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp

from jaxdiag._programs.dataflow.graph import Graph, Op
from jaxdiag._programs.operations.entrywise import Choice, Entrywise, Kinked
from jaxdiag._programs.operations.lookup import DynamicSlice
from jaxdiag._programs.operations.shape import Box, Join, Move, Slicing


class SliceOf(NamedTuple):
    value: int
    box: Box


Entries: TypeAlias = tuple[SliceOf, ...]
"""Some of a parameter's entries: the parameter, with an empty box, and then the slices taken of it.

If value 0 is a parameter of shape (8, 4), and value 5 its transpose, then `w.T[:2]` holds
`(SliceOf(0, ()), SliceOf(5, ((0, 2), (0, 8))))`.
"""

THIS_STEP = ((0, 1),)
EARLIER_STEPS = ((1, 2),)
"""Boxes of a value that a scan slices, as one of its steps sees them."""


def overlap(first: frozenset[Entries], second: frozenset[Entries]) -> bool:
    """Whether the two may have a parameter's entry in common."""
    if not first.isdisjoint(second):
        return True
    return any(a[0] == b[0] and not _disjoint(a, b) for a in first for b in second)


def _disjoint(first: Entries, second: Entries) -> bool:
    for a, b in zip(first, second, strict=False):
        if a != b:
            ranges = zip(a.box, b.box, strict=True)
            return a.value == b.value and any(x[1] <= y[0] or y[1] <= x[0] for x, y in ranges)
    return False


@dataclasses.dataclass(frozen=True)
class Weight:
    """A value each of whose entries is fixed, or a fixed multiple of an entry of a parameter.

    `w`, `w.T / 2` and `w[:3]` are weights. `jnp.tanh(w)` and `jnp.tile(w, 2)` are not.
    """

    entries: frozenset[Entries]
    repeated: bool = False  # A scan makes it again from the same entries, or a lookup may.
    maker: Op | None = None  # The operation that made it from `parent` alone, in the same graph.
    parent: int | None = None

    @property
    def parameters(self) -> set[int]:
        return {entries[0].value for entries in self.entries}


class Weights(dict[int, Weight]):
    """The weights of a graph, by their numbers. The results of `lookups` count among them."""

    def __init__(
        self, graph: Graph, parameters: list[int], active: set[int], lookups: Container[Op] = ()
    ) -> None:
        whole = {v: Weight(frozenset([(SliceOf(v, ()),)])) for v in parameters if v in active}
        super().__init__(whole)
        self.active = active
        self._lookups = lookups
        self._read(graph)

    def is_activation(self, value: int) -> bool:
        return value in self.active and value not in self

    def is_repeated(self, value: int, graph: Graph) -> bool:
        """Whether an operation of `graph` meets the same entries of this weight many times."""
        return self[value].repeated or bool(graph.loops_around(value))

    def made_by(self, op: Op) -> bool:
        return any(v in self for v in op.outputs)

    def ancestors(self, value: int) -> list[int]:
        """A weight, its parent, and so on."""
        parent = self[value].parent
        return [value] if parent is None else [value, *self.ancestors(parent)]

    def _read(self, graph: Graph) -> None:
        for op in graph.ops:
            for link in op.links():
                if link.kind == "slice" and link.source in self and link.target in self.active:
                    source = self[link.source]
                    step = SliceOf(link.target, THIS_STEP)
                    entries = _sliced(source.entries, source.repeated, step)
                    self[link.target] = Weight(entries, self.is_repeated(link.source, graph))
            for body in op.bodies:
                self._read(body)
            if op in self._lookups or (not op.bodies and self._rearranges(graph, op)):
                self._add_results(graph, op)

    def _rearranges(self, graph: Graph, op: Op) -> bool:
        inputs = [v for v in op.inputs if v in self.active]
        outputs = [v for v in op.outputs if v in self.active]
        if not outputs or not all(v in self for v in inputs):
            return False
        if not all(jnp.issubdtype(graph.types[v].dtype, jnp.floating) for v in inputs + outputs):
            return False
        if op.is_a(Join):
            pairs = itertools.combinations(inputs, 2)
            return not any(overlap(self[a].entries, self[b].entries) for a, b in pairs)
        linear = op.rule.is_linear_in(op.inputs.index(inputs[0]))
        scales = linear and op.is_a(Entrywise) and not op.is_a(Choice, Kinked)
        copies = graph.size(outputs[0]) > graph.size(inputs[0])
        return len(inputs) == 1 and (scales or op.is_a(Move, DynamicSlice)) and not copies

    def _add_results(self, graph: Graph, op: Op) -> None:
        inputs = [v for v in op.inputs if v in self.active]
        whole = frozenset().union(*(self[v].entries for v in inputs))
        repeated = op in self._lookups or any(self.is_repeated(v, graph) for v in inputs)
        has_parent = len(inputs) == 1 and graph.homes[inputs[0]] is graph
        origin = (op, inputs[0]) if has_parent else ()
        for number, v in enumerate(op.outputs):
            entries = whole
            if isinstance(op.rule, Slicing):
                entries = _sliced(whole, repeated, SliceOf(inputs[0], op.rule.box(op.eqn, number)))
            if v in self.active:
                self[v] = Weight(entries, repeated, *origin)


def _sliced(whole: frozenset[Entries], repeated: bool, part: SliceOf) -> frozenset[Entries]:
    """If a value repeats entries, two slices can hold the same one, so a slice says nothing."""
    return whole if repeated else frozenset((*entries, part) for entries in whole)
