"""Dividing a loss's operations into nonlinear blocks.

Any division gives the right Hessian, provided that each operation left out of every block adds
nothing to its diagonal. The choice only sets the variance. The pieces of a softmax or a norm have
large curvatures that cancel, so they must stay together, while layers must part. For example:

    q, k, v = jnp.split(standardize(x @ w1) @ w2, 3, -1)
    weights = jax.nn.softmax(q @ k.T)
    hidden = jax.nn.gelu(weights @ v @ w3 + b)
    loss = jax.nn.logsumexp(hidden @ w4, -1).mean()

has the blocks `standardize`, `q @ k.T`, `softmax`, `weights @ v`, `gelu` and `logsumexp`. The
products with w1 to w4 are in none: no entry of a weight reaches both of their operands.

Values are grouped in regions. A region starts at a layer's result, at a slice, or where two regions
meet, and holds all that is computed from its start alone. Its block is its nonlinear operations,
with the steps that lead up to them.
"""

import collections
import dataclasses
import itertools
from collections.abc import Iterator
from typing import TypeAlias

from jaxdiag._core.vectors import trees
from jaxdiag._curvature.backprop.weights import Weights, overlap
from jaxdiag._curvature.propagation.dependence import Dependence
from jaxdiag._programs.dataflow.graph import Graph, Op
from jaxdiag._programs.operations import Linearity, rule_of
from jaxdiag._programs.operations.dot import Contraction
from jaxdiag._programs.operations.entrywise import Entrywise, Positive, SquareRoot
from jaxdiag._programs.operations.lookup import Lookup
from jaxdiag._programs.operations.reduction import Pooling
from jaxdiag._programs.operations.shape import Slicing
from jaxdiag._programs.tracing import programs


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    graph: Graph
    ops: list[Op]
    # Its active inputs. No parameter reaches two groups, so the curvature between groups is off
    # the diagonal.
    groups: list[list[int]]
    outputs: list[int]  # The active values that are read outside it.
    # Whether it is one product, of two operands that some parameter reaches both of.
    is_bilinear: bool = False

    @property
    def inputs(self) -> list[int]:
        return list(itertools.chain(*self.groups))

    @property
    def is_softmax(self) -> bool:
        """Whether it looks more like a softmax than like a norm. Nothing rests on being right."""
        rules = [rule_of(eqn) for op in self.ops for eqn in programs.within(op.eqn)]
        takes_root = any(isinstance(rule, SquareRoot) for rule in rules)
        return Positive() in rules and not takes_root


Step: TypeAlias = Op | Block


def ops_of(step: Step) -> list[Op]:
    return step.ops if isinstance(step, Block) else [step]


@dataclasses.dataclass(eq=False)
class _Region:
    ops: list[Op] = dataclasses.field(default_factory=list)
    nonlinear: set[Op] = dataclasses.field(default_factory=set)
    is_bilinear: bool = False


class BlockFinder:
    """The blocks of one graph, not counting those in its bodies."""

    def __init__(self, graph: Graph, weights: Weights, dependence: Dependence) -> None:
        self._graph = graph
        self._weights = weights
        self._dependence = dependence
        self._regions: list[_Region] = []
        self._region_of: dict[int, _Region] = {}
        self._active_ops = [op for op in graph.ops if not weights.active.isdisjoint(op.outputs)]
        self._readers = collections.defaultdict(list)
        for op in self._active_ops:
            for value in op.reads:
                self._readers[value].append(op)
            if not weights.made_by(op):
                self._place(op)

    def steps(self) -> Iterator[Step]:
        """The active operations, in an order in which those of each block follow one another."""
        yield from (op for op in self._active_ops if self._weights.made_by(op))
        for region in self._regions:
            inside = region.ops[:1] if region.is_bilinear else self._block_ops(region)
            made = {v for op in inside for v in op.outputs}
            after = []
            for op in region.ops:
                if op in inside:
                    continue
                if made.isdisjoint(op.reads):
                    yield op
                else:
                    after.append(op)
                    made.update(op.outputs)
            if inside:
                yield self.block_of(inside, region.is_bilinear)
            yield from after

    def _active(self, values: tuple[int, ...]) -> list[int]:
        return [v for v in values if v in self._weights.active]

    def _new_region(self, *values: int) -> _Region:
        region = _Region()
        self._regions.append(region)
        self._region_of.update(dict.fromkeys(values, region))
        return region

    def _place(self, op: Op) -> None:
        inputs = self._active(op.inputs)
        outputs = self._active(op.outputs)
        real = not any(trees.is_complex(self._graph.types[v]) for v in inputs + outputs)
        flat = bool(op.bodies) or (real and self._is_flat(op, inputs))
        is_product = op.rule.linearity is Linearity.BILINEAR
        scales = flat and is_product and op.is_a(Entrywise)
        if scales and sum(v in self._weights for v in inputs) < len(inputs):
            # A norm's scale can be applied in the midst of it, so it counts as a constant.
            inputs = [v for v in inputs if v not in self._weights]
        regions = {self._region_of.get(v) or self._new_region(v) for v in inputs}
        bilinear = not flat and real and is_product
        bilinear = bilinear and (op.is_a(Contraction) or len(regions) > 1)
        if bilinear or len(regions) != 1 or (flat and self._starts_region(op, inputs)):
            region = self._new_region()
            region.is_bilinear = bilinear
            region.ops.append(op)
            region.nonlinear.update([] if flat else [op])
            for value in outputs:
                # What follows a nonlinear start is in its block. Other results begin afresh.
                self._region_of[value] = self._new_region() if flat or bilinear else region
            return
        (region,) = regions
        region.ops.append(op)
        region.nonlinear.update([] if flat else [op])
        self._region_of.update(dict.fromkeys(outputs, region))

    def _is_flat(self, op: Op, inputs: list[int]) -> bool:
        """Whether the operation adds nothing to the Hessian's diagonal."""
        linearity = op.rule.linearity
        if linearity is Linearity.BILINEAR:
            return len(inputs) == 1 or not overlap(*(self._dependence[v] for v in inputs))
        fixed_divisor = linearity is Linearity.LINEAR_IN_FIRST and op.inputs[1] not in inputs
        return linearity is Linearity.LINEAR or fixed_divisor

    def _starts_region(self, op: Op, inputs: list[int]) -> bool:
        if op.bodies or op.is_a(Contraction, Slicing, Pooling):
            return True
        grows = self._graph.size(op.outputs[0]) > self._graph.size(inputs[0])
        return inputs[0] in self._weights and (grows or op.is_a(Lookup))  # It meets the data.

    def _block_ops(self, region: _Region) -> list[Op]:
        wanted: set[int] = set()
        leading_up = []
        for op in reversed(region.ops):
            if op in region.nonlinear or not wanted.isdisjoint(op.outputs):
                wanted.update(op.inputs)
                leading_up.append(op)
        # A linear first step is left out, unless its input has another way in, which may cancel.
        readers = collections.Counter(v for op in leading_up for v in op.inputs)
        ops: list[Op] = []
        made: set[int] = set()
        for op in reversed(leading_up):
            linear_start = op not in region.nonlinear and made.isdisjoint(op.inputs)
            if not (linear_start and all(readers[v] == 1 for v in self._active(op.inputs))):
                ops.append(op)
                made.update(op.outputs)
        return ops

    def block_of(self, ops: list[Op], is_bilinear: bool = False) -> Block:
        made = [v for op in ops for v in self._active(op.outputs)]
        groups: list[list[int]] = []
        for value in sorted({v for op in ops for v in self._active(op.inputs)} - set(made)):
            dependence = self._dependence[value]
            touched = [
                g for g in groups if any(overlap(dependence, self._dependence[v]) for v in g)
            ]
            groups = [group for group in groups if group not in touched]
            groups.append([*itertools.chain(*touched), value])
        outputs = [
            v
            for v in made
            if v in self._graph.outputs or any(op not in ops for op in self._readers[v])
        ]
        return Block(self._graph, ops, groups, outputs, is_bilinear)
