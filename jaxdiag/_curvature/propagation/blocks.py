"""Dividing a loss's operations into nonlinear blocks.

Any division gives the right Hessian, provided that each operation left out of every block adds
nothing to its diagonal. The choice only sets the variance. The pieces of a softmax or a norm have
large curvatures that cancel, so they must stay together, while layers with weights must part.
"""

import collections
import dataclasses
import functools
import itertools
import operator

from jaxdiag._tracing.graph import Graph, Op
from jaxdiag._tracing.primitives import Trait
from jaxdiag._vectors import trees


@dataclasses.dataclass(frozen=True)
class Block:
    ops: list[Op]
    # Its inputs that depend on the parameters. No parameter reaches two groups, so the curvature
    # between groups is off the diagonal.
    groups: list[list[int]]
    # If the block is one layer whose weights also shaped its other operand: their position.
    tied_weight: int | None = None


def find_blocks(graph: Graph) -> list[Block]:
    regions = _Regions(graph)
    parts = [_trimmed(ops, regions) for ops in regions.nonlinear_parts()]
    return [
        *(Block(ops, _groups(ops, regions.reach)) for ops in parts),
        *(Block([op], [list(op.inputs)], weight) for op, weight in regions.tied.items()),
    ]


def _reach(graph: Graph) -> dict[int, int]:
    """For each value with a derivative, the parameter leaves that reach it, as a bit mask."""
    fresh = (1 << n for n in itertools.count())
    reach = {leaf: next(fresh) for leaf in graph.inputs}
    readers = collections.Counter(v for op in graph.ops for v in op.inputs)
    for op in graph.ops:
        mask = functools.reduce(operator.or_, [reach.get(v, 0) for v in op.inputs], 0)
        if not mask or op.name == "stop_gradient":
            continue
        # The pieces of one flat or stacked parameter are as good as separate leaves.
        first = op.inputs[0]
        cuts_leaf = (
            op.name in ("split", "unstack") and first in graph.inputs and readers[first] == 1
        )
        for v in op.outputs:
            if trees.is_inexact(graph.types[v]):
                reach[v] = next(fresh) if cuts_leaf else mask
    return reach


class _Regions:
    """Values grouped by the layer's output, or the parameter, that they are functions of."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self.reach = graph, _reach(graph)
        self._parent = {v: v for v in self.reach}
        self._weights = set(graph.inputs)  # Parameters, and plain rearrangements of them.
        self._bent: set[int] = set()  # Values with a nonlinear operation somewhere behind them.
        self.tied: dict[Op, int] = {}
        self.nonlinear: set[Op] = set()
        self.carried: dict[Op, list[int]] = {}  # The operands whose region an operation can be in.
        for op in graph.ops:
            if outputs := [v for v in op.outputs if v in self.reach]:
                self._place(op, [v for v in op.inputs if v in self.reach], outputs)

    def _find(self, value: int) -> int:
        while (parent := self._parent[value]) != value:
            self._parent[value], value = self._parent[parent], parent
        return value

    def _join(self, values: list[int]) -> None:
        for value in values[1:]:
            self._parent[self._find(value)] = self._find(values[0])

    def _place(self, op: Op, inputs: list[int], outputs: list[int]) -> None:
        real = not any(trees.is_complex(self._graph.types[v]) for v in inputs + outputs)
        weights = [v for v in inputs if v in self._weights]
        bent = not self._bent.isdisjoint(inputs)
        if real and self._is_flat(op, inputs):
            # A scale, as in a norm, counts as a constant.
            scales = op.name == "mul" and len(inputs) == 2 and len(weights) == 1
            carried = [v for v in inputs if not (scales and v in weights)]
            layer = op.has(Trait.CONTRACTS) and len(inputs) == 2
            if not layer:
                self.carried[op] = carried
            meets_data = (op.has(Trait.CONTRACTS) or op.name == "gather") and not bent
            if not (layer or meets_data) and len(set(map(self._find, carried))) == 1:
                self._join(carried + outputs)
                self._weights.update(outputs if weights == inputs else ())
        elif real and op.has(Trait.CONTRACTS) and weights and bent:
            self.tied[op] = op.inputs.index(weights[0])
        else:
            self.nonlinear.add(op)
            self.carried[op], bent = inputs, True
            self._join(inputs + outputs)
        self._bent.update(outputs if bent else ())

    def _is_flat(self, op: Op, inputs: list[int]) -> bool:
        """Whether the operation adds nothing to the Hessian's diagonal."""
        if op.has(Trait.PRODUCT):
            return len(inputs) == 1 or not self.reach[inputs[0]] & self.reach[inputs[1]]
        return op.has(Trait.LINEAR) or (op.name == "div" and op.inputs[1] not in self.reach)

    def nonlinear_parts(self) -> list[list[Op]]:
        """Each region's nonlinear operations with what leads up to them."""
        parts: dict[int, list[Op]] = collections.defaultdict(list)
        wanted: set[int] = set()
        for op, carried in reversed(self.carried.items()):
            homes = {self._find(v) for v in [*carried, *op.outputs] if v in self.reach}
            if len(homes) == 1 and (op in self.nonlinear or not wanted.isdisjoint(op.outputs)):
                wanted.update(carried)
                parts[homes.pop()].insert(0, op)
        return list(parts.values())


def _trimmed(ops: list[Op], regions: _Regions) -> list[Op]:
    """`ops` without leading linear steps that no cancellation passes through."""
    readers = collections.Counter(v for op in ops for v in op.inputs)
    kept: list[Op] = []
    made: set[int] = set()
    for op in ops:
        leading = op not in regions.nonlinear and made.isdisjoint(op.inputs)
        unshared = op.has(Trait.SLICES) or all(readers[v] == 1 for v in regions.carried[op])
        if not (leading and unshared):
            kept.append(op)
            made.update(op.outputs)
    return kept


def _groups(ops: list[Op], reach: dict[int, int]) -> list[list[int]]:
    made = {v for op in ops for v in op.outputs}
    groups: list[list[int]] = []
    for v in sorted({v for op in ops for v in op.inputs if v in reach} - made):
        touched = [group for group in groups if any(reach[v] & reach[w] for w in group)]
        groups = [group for group in groups if group not in touched]
        groups.append([*itertools.chain(*touched), v])
    return groups
