"""Along which axes one entry of a parameter can move several entries of a value.

For h = tanh(x·W), an entry of W moves one feature in every row. So the footprint of h is the axis
of rows, and any curvature matrix at h that couples only features can be replaced by its diagonal,
with no error. A diagonal may pass an operation if the axes that it couples lie outside the
footprint.

One layer further on, that entry moves every feature. A shallow network counts this, so nothing is
ever dropped there. A deep one does not, nor what a norm's sums spread: those cross terms between
layers are `LocalCurvature`'s bias.
"""

import dataclasses
import itertools
from collections.abc import Iterable

from jaxdiag._curvature.local.crossings import Crossing, Crossings
from jaxdiag._curvature.local.steps import Steps
from jaxdiag._curvature.propagation.blocks import Block, Step, ops_of
from jaxdiag._programs.dataflow import independence
from jaxdiag._programs.dataflow.graph import Link, Op
from jaxdiag._programs.dataflow.independence import Independence
from jaxdiag._programs.operations.dot import Contraction
from jaxdiag._programs.operations.reduction import Reduction
from jaxdiag._programs.operations.rule import other_axes
from jaxdiag._programs.operations.shape import Join
from jaxdiag._programs.tracing.fixed_point import fixed_point

Axes = frozenset[int]


class Footprints:
    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self._graph = steps.graph
        self._known: dict[int, Axes] = {}
        self._crossings = Crossings(steps, self.of)
        fixed_point(self._spread, self._known)

    def of(self, value: int) -> Axes:
        return self._known.get(value, frozenset())

    def crossings(self, step: Step) -> dict[tuple[int, int], Crossing] | None:
        """Those of the step's related inputs. None if one would drop more than it may."""
        if self._steps.reads_twice(step) and not (
            isinstance(step, Op) and self._steps.is_entrywise(step)
        ):
            return None
        inputs = dict.fromkeys(self._steps.inputs(step))
        pairs = [pair for pair in itertools.combinations(inputs, 2) if self._steps.related(*pair)]
        found = {pair: self._crossings.of(step, *pair) for pair in pairs}
        deep = self._steps.is_deep
        allowed = all(each.is_exact or (deep and each.is_across_layers) for each in found.values())
        return found if allowed else None

    def may_pass(self, op: Op, position: int) -> bool:
        """Whether a diagonal at the results of a linear operation can go on to this operand."""
        if op.rule.reads_one_entry(op.eqn, position):
            return True
        return self.of(op.inputs[position]).isdisjoint(_unaligned_in_operand(op, position))

    def may_pass_block(self, block: Block) -> bool:
        if self._steps.is_entrywise(block):
            return True
        if not (self._steps.is_deep and self._steps.is_norm(block)):
            return False
        inside = self._inside(block, block.ops)
        return all(
            self._mixed(op.inputs[0], inside[op.inputs[0]]).isdisjoint(_unaligned_in_operand(op, 0))
            for op in self._first_reductions(block)
        )

    def _first_reductions(self, block: Block) -> list[Op]:
        """Those that read the block's inputs, and not only through other reductions."""
        direct = dataclasses.replace(self._graph, ops=_without_reductions(block))
        reached = direct.downstream(block.inputs)
        return [op for op in block.ops if op.is_a(Reduction) and op.inputs[0] in reached]

    def _spread(self, before: dict[int, Axes]) -> dict[int, Axes]:
        self._known = dict(before)
        self._crossings = Crossings(self._steps, self.of)
        for step in self._steps.in_order():
            for number, value in enumerate(step.outputs):
                if value in self._steps.hidden and self._steps.weights.is_activation(value):
                    shape = self._graph.shape(value)
                    found = {axis for axis in self._after(step, number) if shape[axis] > 1}
                    self._known[value] = self.of(value) | found
        return self._known

    def _after(self, step: Step | Link, number: int) -> Iterable[int]:
        if isinstance(step, Link):
            return _through_link(step, self.of(step.source))
        value = step.outputs[number]
        op = ops_of(step)[0]
        if op in self._steps.attention:
            return ()  # No diagonal goes beyond it.
        every_axis = range(len(self._graph.shape(value)))
        if self.crossings(step) is None:
            return self._through_op(op, number) | _joined_axes(op) if op.is_a(Join) else every_axis
        if isinstance(step, Op) or step.is_bilinear:
            return self._through_op(op, number)
        if self._steps.is_entrywise(step):
            shape = self._graph.shape(value)
            shapes = {v: self._graph.shape(v) or (1,) * len(shape) for v in step.inputs}
            broadcast = {a for each in shapes.values() for a in every_axis if each[a] < shape[a]}
            return broadcast.union(*map(self.of, step.inputs))
        ops = _without_reductions(step) if self.may_pass_block(step) else step.ops
        return self._mixed(value, self._inside(step, ops)[value])

    def _through_op(self, op: Op, number: int) -> Axes:
        found: set[int] = set()
        for position, value in enumerate(op.inputs):
            if value not in self._steps.weights.active:
                continue
            pushed = independence.to_result(op, position, self._as_signs(value), number)
            axes = self._mixed(op.outputs[number], pushed)
            pairs = op.aligned_axes(position)
            if pairs is not None and self._stays_narrow(op, position):
                axes &= frozenset(pairs.values())
            found |= axes
        return frozenset(found)

    def _stays_narrow(self, op: Op, position: int) -> bool:
        """Whether what one weight moves in this operand counts as spreading along no new axis."""
        steps = self._steps
        value = op.inputs[position]
        is_narrow = self.of(value).isdisjoint(_unaligned_in_operand(op, position))
        if not (steps.is_deep and op.is_a(Contraction) and value not in steps.weights):
            return is_narrow and op.rule.feeds_one_entry(op.eqn, position)
        other = op.inputs[1 - position]
        if other not in steps.weights.active:  # A frozen layer; or if it is not narrow, a pooling.
            return is_narrow and steps.depth(value) != steps.depth(other)
        return other in steps.weights or steps.depth(other) < steps.depth(value)

    def _as_signs(self, value: int) -> Independence:
        """A footprint spreads just as the mixing of signs does."""
        shape = self._graph.shape(value)
        return independence.of_signs(value, shape, other_axes(len(shape), self.of(value)))

    def _mixed(self, value: int, known: Independence) -> Axes:
        axes = enumerate(zip(known, self._graph.shape(value), strict=True))
        return frozenset(axis for axis, (parts, length) in axes if parts.count < length)

    def _inside(self, block: Block, ops: list[Op]) -> dict[int, Independence]:
        start = {value: self._as_signs(value) for value in block.inputs}
        return independence.pushed(dataclasses.replace(self._graph, ops=ops), start)


def _without_reductions(block: Block) -> list[Op]:
    return [op for op in block.ops if not op.is_a(Reduction)]


def _unaligned_in_operand(op: Op, position: int) -> list[int]:
    return other_axes(len(op.operand_shape(position)), op.aligned_axes(position) or {})


def _joined_axes(op: Op) -> Axes:
    return frozenset(other_axes(len(op.result_shape()), (op.aligned_axes(0) or {}).values()))


def _through_link(link: Link, axes: Axes) -> Iterable[int]:
    if link.kind == "slice":
        return [axis - 1 for axis in axes if axis]
    return [0, *(axis + 1 for axis in axes)] if link.kind == "stack" else axes
