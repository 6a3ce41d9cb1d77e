"""Deciding, before any arithmetic, how each use of a weight keeps the examples apart."""

import abc
import dataclasses
import enum
import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jaxdiag._curvature.per_example import flows
from jaxdiag._curvature.per_example.axes import aligned_axes
from jaxdiag._curvature.per_example.flows import WHOLE, Flow, Split
from jaxdiag._curvature.per_example.rules import Derivative
from jaxdiag._curvature.per_example.weights import Part, Weights, closure, edges, overlap
from jaxdiag._tracing import programs
from jaxdiag._tracing.buffers import zeros_of
from jaxdiag._tracing.derivatives import check_compiles, explained
from jaxdiag._tracing.graph import Graph, Link, Op
from jaxdiag._tracing.primitives import Trait
from jaxdiag._vectors.trees import Vector

if TYPE_CHECKING:
    from jaxdiag._curvature.per_example.sweep import Scope

# Writing out a piece's gradient costs about as much as summing this many rows into it.
_ROWS_IN_A_PIECE = 16
_CHEAP_ENTRIES = 2**22
_LARGE_LAYER = 2**14


class Source(abc.ABC):
    """Something inside the graph that sends random vectors back, as a block's curvature does.

    Attributes:
        signed: Values whose shapes its signs have.
        flows: The flows that it sends to values.
        through: Those that it sends through an operation to one operand, as if from the result.
    """

    signed: Sequence[int] = ()
    flows: Mapping[int, Flow] = {}
    through: Mapping[tuple[Op, int], Flow] = {}

    @abc.abstractmethod
    def send(self, scope: "Scope", signs: Vector) -> None:
        """Sends its vectors, from signs of shape (probes, …)."""


class Route(enum.Enum):
    """How the product of two gradients is taken for one use of a weight."""

    ROWS = enum.auto()  # All that it sums is independent: Σ(a·u)∘(a·w) is (a²)ᵀ(u∘w).
    PIECES = enum.auto()  # The gradients are written out for each piece along one axis.
    WHOLE = enum.auto()  # The gradients of the whole batch are multiplied.


@dataclasses.dataclass(eq=False)
class Use:
    """A place where a gradient arrives at a weight. `op` is None if it comes from elsewhere."""

    weight: int
    graph: Graph
    op: Op | None = None
    position: int = 0
    # The axes of the result that the gradient sums over, with their independent pieces.
    summed: dict[int, Split] = dataclasses.field(default_factory=dict)
    route: Route = Route.WHOLE
    # For `PIECES`: the axis that is cut, into how many, and at which weight the pieces of all the
    # uses that share entries are added up and multiplied.
    axis: int = 0
    pieces: int = 1
    meeting: int = -1
    group: int = -1  # The same for those uses.

    def is_large_layer(self) -> bool:
        """Whether its samples are each one large matrix product, which is worth saving."""
        contracts = self.op is not None and self.op.has(Trait.CONTRACTS)
        return (
            self.route == Route.ROWS and contracts and self.graph.size(self.weight) >= _LARGE_LAYER
        )

    def has_independent_rows(self) -> bool:
        """Whether every index that its gradient sums over is independent of every other."""
        assert self.op is not None
        lengths = self.graph.shape(self.op.outputs[0])
        return all(split.pieces == lengths[axis] for axis, split in self.summed.items())

    def cuttable_axes(self) -> list[int]:
        """The summed axes along which the other operand, if it is needed, can be cut too."""
        if self.op is None or not (self.op.has(Trait.CONTRACTS) or self.op.name == "gather"):
            return list(self.summed)
        return [axis for axis in self.summed if axis in self.operand_axes()]

    def operand_axes(self) -> dict[int, int]:
        """The other operand's axis for each axis of the result that has one."""
        assert self.op is not None
        pairs = aligned_axes(self.graph, self.op, 1 - self.position) or {}
        return {result: operand for operand, result in pairs.items()}


class Plan:
    """The flows of a graph's gradients, and a route for each use of a weight.

    Args:
        seeds: The flows that start at the graph's outputs.
        order: Each graph's active operations and sources, in an order that they could run in.
        second_order: Whether there are two gradients, u and w, on the two sides of a Hessian.
            The loss's own gradient then goes back beside them.
        examples: If given, pieces are exactly this many examples, along the seeds' first axis.
    """

    def __init__(
        self,
        graph: Graph,
        weights: Weights,
        seeds: Mapping[int, Flow],
        order: Mapping[Graph, Sequence[Op | Source]] | None = None,
        *,
        second_order: bool = False,
        examples: int | None = None,
    ) -> None:
        self.graph = graph
        self.weights = weights
        self.active = weights.active
        self.order = order or {body: self._default_order(body) for body in graph.graphs()}
        self.second_order = second_order
        self.sides = 2 if second_order else 1
        self.examples = examples
        self.flows: dict[int, Flow] = {}
        self.uses: dict[tuple[Op | int, int], Use] = {}
        self._through: dict[tuple[Op, int], Flow] = {}
        self._pull_backs: dict[Op, Graph] = {}
        self._follow(seeds)
        for number, group in enumerate(_sharing_entries(list(self.uses.values()), weights)):
            self._choose_routes(group, number)

    def _default_order(self, graph: Graph) -> list[Op]:
        return [op for op in graph.ops if not self.active.isdisjoint(op.outputs)]

    def _follow(self, seeds: Mapping[int, Flow]) -> None:
        for value, flow in seeds.items():
            self._arrive(value, flow)
        for steps in self.order.values():
            for source in (step for step in steps if isinstance(step, Source)):
                self._through.update(source.through)
                for value, flow in source.flows.items():
                    self._arrive(value, flow)
        backwards = list(self.graph.steps())[::-1]
        has_loops = any(body.is_loop for body in self.graph.graphs())
        before = None
        while before is None or (has_loops and before != self.flows):
            before = dict(self.flows)
            for step in backwards:
                if isinstance(step, Link):
                    self._follow_link(step)
                else:
                    self._follow_op(step)

    def _arrive(self, value: int, flow: Flow) -> None:
        if value in self.weights:
            self.uses[value, 0] = Use(value, self.graph.homes[value])
        elif value in self.active:
            flows.add(self.flows, value, flow)

    def _follow_link(self, link: Link) -> None:
        if link.target in self.flows:
            flow = self.flows[link.target]
            by_kind = {"slice": (WHOLE, *flow), "stack": flow[1:]}
            self._arrive(link.source, by_kind.get(link.kind, flow))

    def _follow_op(self, op: Op) -> None:
        arriving = [self.flows[v] for v in op.outputs if v in self.flows]
        for position, value in enumerate(op.inputs):
            extra = [self._through[op, position]] if (op, position) in self._through else []
            if value not in self.active or not arriving + extra:
                continue
            known = flows.to_operand(self.graph, op, position, (arriving + extra)[0]) is not None
            if not known:
                self._follow_unknown(op)
                return
            if value in self.weights:
                graph = self.graph.homes[op.outputs[0]]
                self.uses[op, position] = use_of(graph, op, position, arriving + extra)
                continue
            for flow in arriving + extra:
                self._arrive(value, flows.to_operand(self.graph, op, position, flow) or ())

    def _follow_unknown(self, op: Op) -> None:
        """Reads the flows off the program that pulls gradients back through the operation."""
        if op not in self._pull_backs:
            self._pull_backs[op] = self._traced_pull_back(op)
        graph = self._pull_backs[op]
        results = [v for v in op.outputs if v in self.active]
        start = {
            inner: (WHOLE, WHOLE, *self.flows[v])
            for v, inner in zip(results, graph.inputs, strict=True)
            if v in self.flows
        }
        found = flows.pushed(graph, start)
        operands = [v for v in op.inputs if v in self.active]
        for value, inner in zip(operands, graph.outputs, strict=True):
            # A gradient that is always zero is independent of everything.
            unreached = (WHOLE, WHOLE, *flows.independent(op, self.graph.shape(value)))
            self._arrive(value, found.get(inner, unreached)[2:])

    def _traced_pull_back(self, op: Op) -> Graph:
        types = self.graph.types
        results = [types[v] for v in op.outputs if v in self.active]

        def pull(streams: Vector) -> Vector:
            operands = [stand_in(self.graph, v) for v in op.inputs]
            gradient = [zeros_of(aval) for aval in results] if self.second_order else None
            return Derivative.of(op, operands, self.active).pull_streams(streams, gradient)

        def example(aval: jax.core.ShapedArray) -> jax.Array:
            return jnp.broadcast_to(zeros_of(aval), (self.sides, 1, *aval.shape))

        with explained(op.name):
            program = programs.traced(pull, [example(aval) for aval in results]).program
            check_compiles(program)
        return Graph.of(program)

    def _choose_routes(self, group: list[Use], number: int) -> None:
        first = group[0]
        if any(use.op is None for use in group):
            return
        alone = len(group) == 1 and not self.weights.is_repeated(first.weight, first.graph)
        if alone and first.has_independent_rows():
            first.route = Route.ROWS
            return
        lineages = [self.weights.lineage(use.weight) for use in group]
        common = (v for v in lineages[0] if all(v in other for other in lineages))
        meeting = next((v for v in common if not self.weights[v].repeated), None)
        if meeting is None:
            return
        axes, split = _common_cut(group)
        pieces = self._affordable(split, group, self.graph.size(meeting))
        if pieces == 1:
            return
        for use, axis in zip(group, axes, strict=True):
            use.route = Route.PIECES
            use.axis = axis
            use.pieces = pieces
            use.meeting = meeting
            use.group = number

    def _affordable(self, split: Split, group: list[Use], size: int) -> int:
        if self.examples is not None:
            return self.examples if self._holds_examples(split) else 1
        rows = sum(_rows_summed(use) for use in group)
        limit = max(rows // _ROWS_IN_A_PIECE, _CHEAP_ENTRIES // size, 1)
        return max(n for n in range(1, min(limit, split.pieces) + 1) if split.pieces % n == 0)

    def _holds_examples(self, split: Split) -> bool:
        return split.is_leading() and split.pieces % (self.examples or 1) == 0

    def example_axis(self, use: Use) -> int | None:
        """The axis of a use's result along which it sums the examples' products, if it does."""
        if use.route == Route.ROWS:
            return next((a for a, split in use.summed.items() if self._holds_examples(split)), None)
        return use.axis if use.route == Route.PIECES else None

    def uses_that_mix_examples(self) -> list[Use]:
        """Those in which the terms that pair two examples could not be dropped."""
        uses = self.uses.values() if self.examples != 1 else []
        return [use for use in uses if self.example_axis(use) is None]

    def mixes_examples_after(self, data: list[int]) -> bool:
        """Whether some value that is made from `data` gets the gradients of several examples."""
        steps = list(self.graph.steps())
        rules = [edges(s) if isinstance(s, Link) else (s.inputs, s.outputs) for s in steps]
        reached = [self.flows[v] for v in closure(data, rules) if v in self.flows]
        return not all(any(self._holds_examples(split) for split in flow) for flow in reached)


def stand_in(graph: Graph, value: int) -> jax.Array:
    """An array of a value's type, to trace with."""
    return graph.constants[value] if value in graph.constants else zeros_of(graph.types[value])


def use_of(graph: Graph, op: Op, position: int, arriving: list[Flow]) -> Use:
    """The use of a weight by an operation whose result the flows arrive at. It has no route yet."""
    if not _has_terms(graph, op, position):
        return Use(op.inputs[position], graph)
    splits = [functools.reduce(flows.common, each) for each in zip(*arriving, strict=True)]
    kept = (aligned_axes(graph, op, position) or {}).values()
    lengths = graph.shape(op.outputs[0])
    summed = {a: split for a, split in enumerate(splits) if a not in kept and lengths[a] > 1}
    return Use(op.inputs[position], graph, op, position, summed)


def _has_terms(graph: Graph, op: Op, position: int) -> bool:
    """Whether `terms` can write out this operand's gradient in pieces."""
    values = [op.inputs[position], *op.outputs]
    if not all(jnp.issubdtype(graph.types[v].dtype, jnp.floating) for v in values):
        return False
    if op.name == "conv_general_dilated":
        return position == 1 and op.eqn.params["batch_group_count"] == 1
    if op.name == "gather":
        return not op.eqn.params["dimension_numbers"].operand_batching_dims
    return op.has(Trait.ENTRYWISE) or op.name in ("broadcast_in_dim", "dot_general")


def _rows_summed(use: Use) -> int:
    assert use.op is not None
    lengths = use.graph.shape(use.op.outputs[0])
    return math.prod(lengths[axis] for axis in use.summed) * math.prod(
        use.graph.loops_around(use.weight)
    )


def _sharing_entries(uses: list[Use], weights: Weights) -> list[list[Use]]:
    """The uses in groups, such that no entry of a parameter is used in two groups."""
    groups: list[tuple[frozenset[Part], list[Use]]] = []
    for use in uses:
        parts, members = weights[use.weight].parts, [use]
        for group in [group for group in groups if overlap(parts, group[0])]:
            groups.remove(group)
            parts, members = parts | group[0], group[1] + members
        groups.append((parts, members))
    return [members for _, members in groups]


def _common_cut(group: list[Use]) -> tuple[list[int], Split]:
    """An axis for each use, such that piece k of all of them is independent of the other pieces."""
    axes: list[int] = []
    shared: Split | None = None
    for use in group:
        options = {
            axis: use.summed[axis] if shared is None else flows.common(shared, use.summed[axis])
            for axis in use.cuttable_axes()
        } or {0: WHOLE}
        axes.append(max(options, key=lambda a: (options[a].is_leading(), options[a].pieces)))
        shared = options[axes[-1]]
    return axes, shared or WHOLE
