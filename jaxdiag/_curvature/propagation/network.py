"""A loss, read as blocks and the layers between them."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Set
from typing import NamedTuple

from jaxdiag._curvature.backprop.backward import Source
from jaxdiag._curvature.backprop.plan import Plan
from jaxdiag._curvature.backprop.weights import Weights, overlap
from jaxdiag._curvature.objective import Objective
from jaxdiag._curvature.propagation import sources
from jaxdiag._curvature.propagation.blocks import Block, BlockFinder, Step, ops_of
from jaxdiag._curvature.propagation.curvature import Curvature
from jaxdiag._curvature.propagation.dependence import Dependence, find_dependence
from jaxdiag._curvature.propagation.likelihood import with_whole_likelihoods
from jaxdiag._curvature.propagation.scores import Scores
from jaxdiag._programs.dataflow.activity import active_values, derivative_edge
from jaxdiag._programs.dataflow.graph import Graph, Op
from jaxdiag._programs.operations import Linearity
from jaxdiag._programs.operations.dot import Contraction
from jaxdiag._programs.operations.entrywise import Choice, Entrywise, Kinked
from jaxdiag._programs.operations.shape import Move
from jaxdiag._programs.tracing.fixed_point import closure


@dataclasses.dataclass(frozen=True)
class Network:
    """A loss, divided into blocks."""

    graph: Graph
    weights: Weights
    dependence: Dependence
    steps: dict[Graph, list[Step]]
    curvatures: dict[Block, list[Curvature]]  # Those that are not zero; none for a bilinear block.

    @classmethod
    def of(cls, graph: Graph) -> "Network":
        """`graph` is a nested one, whose only output is the loss."""
        weights = Weights(graph, graph.inputs, active_values(graph, graph.inputs))
        dependence = find_dependence(graph, weights)

        @functools.cache
        def curvatures_of(block: Block) -> list[Curvature]:
            found = [] if block.is_bilinear else [Curvature(block, group) for group in block.groups]
            return [curvature for curvature in found if not curvature.structure.is_zero]

        def is_simple(block: Block) -> bool:
            """Whether the curvature at its weights is exact, and any other has a single input."""
            return all(
                len(each.group) == 1 and (each.is_diagonal or each.group[0] not in weights)
                for each in curvatures_of(block)
            )

        steps = {}
        for body in graph.graphs():
            finder = BlockFinder(body, weights, dependence)
            found = list(finder.steps())
            steps[body] = with_whole_likelihoods(found, finder, weights, dependence, is_simple)
        blocks = [step for each in steps.values() for step in each if isinstance(step, Block)]
        return cls(graph, weights, dependence, steps, {b: curvatures_of(b) for b in blocks})

    def unbiased_sources(self, block: Step) -> list[Source]:
        if not isinstance(block, Block):
            return []
        if block.is_bilinear and (penalty := self.as_penalty(block)):
            return [sources.Exact(penalty)]
        if block.is_bilinear:
            return [sources.Bilinear(block, self.weights, self._made_by_blocks, self._keys)]
        return [
            sources.Exact(curvature)
            if curvature.is_diagonal and all(v in self.weights for v in curvature.group)
            else sources.Sampled(curvature)
            for curvature in self.curvatures[block]
        ]

    def as_penalty(self, block: Block) -> Curvature | None:
        """The curvature of a product such as `0.1 * w @ w`, if it is diagonal in one weight."""
        if not all(v in self.weights for v in block.inputs):
            return None
        lines = [self.weights.ancestors(v) for v in block.inputs]
        ancestor = next((v for v in lines[0] if v in lines[-1]), None)
        if ancestor is None:
            return None
        made = sorted({v for line in lines for v in line[: line.index(ancestor)]})
        makers = filter(None, dict.fromkeys(self.weights[v].maker for v in made))
        whole = Block(block.graph, [*makers, *block.ops], [[ancestor]], block.outputs)
        curvature = Curvature(whole, [ancestor])
        return curvature if curvature.is_diagonal else None

    @functools.cached_property
    def _made_by_blocks(self) -> set[int]:
        made = [v for block in self.curvatures if not block.is_bilinear for v in block.outputs]
        # They stay what they are through a change of layout or type, and through dropout.
        ops = [step for step in self.graph.steps() if isinstance(step, Op)]
        steps = [op for op in ops if op.is_a(Move) or _masks_or_scales(op)]
        return closure(made, [derivative_edge(op) for op in steps])

    @functools.cached_property
    def scores(self) -> dict[Curvature, Scores]:
        """For each block like a softmax that follows a product of queries and keys."""
        curvatures = itertools.chain(*self.curvatures.values())
        found = {curvature: Scores.before(curvature, self.weights) for curvature in curvatures}
        return {curvature: scores for curvature, scores in found.items() if scores is not None}

    @functools.cached_property
    def _keys(self) -> set[int]:
        return {scores.keys for scores in self.scores.values()}

    def plan(
        self,
        sources_of: Callable[[Step], list[Source]],
        curved: Set[int] = frozenset(),
        ahead_of: Callable[[Step], list[Source]] = lambda _: [],
    ) -> Plan:
        """A step's sources come after its operations, so the backward pass meets them first."""
        order: dict[Graph, list[Op | Source]] = {graph: [] for graph in self.steps}
        for graph, steps in self.steps.items():
            for step in steps:
                order[graph] += [*ahead_of(step), *ops_of(step), *sources_of(step)]
        return Plan(self.graph, self.weights, {}, order, second_order=True, curved=curved)


def _masks_or_scales(op: Op) -> bool:
    is_product = op.rule.linearity in (Linearity.BILINEAR, Linearity.LINEAR_IN_FIRST)
    return (is_product and op.is_a(Entrywise)) or (op.is_a(Choice) and not op.is_a(Kinked))


class Kind(NamedTuple):
    """What a loss's matrix products show of it.

    Attributes:
        is_network: A weight multiplies values that other parameters made.
        has_attention: It is a network, and two such values are multiplied together.
    """

    is_network: bool
    has_attention: bool

    @classmethod
    def of(cls, objective: Objective) -> "Kind":
        graph = Graph.of(objective.function.program, nested=True)
        weights = Weights(graph, graph.inputs, active_values(graph, graph.inputs))
        dependence = find_dependence(graph, weights)
        pairs = [
            op.inputs[:2] for op in graph.steps() if isinstance(op, Op) and op.is_a(Contraction)
        ]
        is_network = any(
            weight in weights
            and weights.is_activation(other)
            and not overlap(dependence[weight], dependence[other])
            for pair in pairs
            for weight, other in itertools.permutations(pair)
        )
        return cls(
            is_network, is_network and any(all(map(weights.is_activation, x)) for x in pairs)
        )
