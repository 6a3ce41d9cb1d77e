"""The cross term 2·Jₐᵀ·diag(c)·J_b, where two values a and b that share parameters meet.

Both are followed back through entrywise steps, each of which multiplies c by its slopes, until

- they are the same value, whose diagonal gains 2c;
- they are h·A and h·B, as in a gate. The diagonal of h gains 2(A∘B)c;
- they are h·A and h itself, which is the same with B = I;
- one is made from the other through several layers, as a residual branch is: see `residuals`.

What is left lies across layers, and is dropped.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._curvature.backprop.cotangents import Cotangents, Diagonal
from jaxdiag._curvature.backprop.state import State
from jaxdiag._curvature.local.residuals import Branch
from jaxdiag._curvature.local.steps import Steps
from jaxdiag._curvature.propagation.blocks import Step, ops_of
from jaxdiag._programs.dataflow.graph import Graph, Op
from jaxdiag._programs.operations.rule import at_full_precision
from jaxdiag._programs.operations.shape import Move, Slicing

Footprint = Callable[[int], frozenset[int]]


class View(NamedTuple):
    """A value, or its entries from `start` up to `stop` along one axis, as after `jnp.split`."""

    value: int
    axis: int | None = None
    start: int = 0
    stop: int = 0

    def of(self, x: jax.Array, axis: int | None = None) -> jax.Array:
        """Cuts an array that is laid out as the value, or that has the cut axis at `axis`."""
        if self.axis is None:
            return x
        return jax.lax.slice_in_dim(
            x, self.start, self.stop, 1, self.axis if axis is None else axis
        )

    def is_beside(self, other: "View") -> bool:
        """Whether the two hold different entries of one value."""
        same = self.value == other.value and self.axis == other.axis is not None
        return same and (self.stop <= other.start or other.stop <= self.start)


class _Dense(NamedTuple):
    """A view of the result of h·A, where A is a weight or is fixed."""

    op: Op
    position: int  # Of h.
    view: View

    @property
    def input(self) -> int:
        return self.op.inputs[self.position]

    @property
    def matrix(self) -> int:
        return self.op.inputs[1 - self.position]

    def matrix_axis(self) -> int | None:
        """The one that the view cuts."""
        pairs = self.op.aligned_axes(1 - self.position) or {}
        return next((a for a, b in pairs.items() if b == self.view.axis), None)

    def columns(self, state: State) -> jax.Array:
        whole = trees.widen(jnp.asarray(state.tape.values[self.matrix]))
        return self.view.of(whole, self.matrix_axis())


@dataclasses.dataclass(eq=False)
class Crossing:
    """Two paths from one value meet here. This holds their cross term, and where to send it.

    Attributes:
        view, other: How each path reads the value.
        earlier: The crossings that the term is sent on to. Each comes with the input of `step` that
            takes the place of `view`. If there is no step, only the view changes.
        dense: The one or two dense layers at whose input the term ends.
        branch: The residual branch, if the two views are its end and its stream.
        ends: Whether the term ends at `view` itself.
        is_exact: Whether no part of the term is dropped on the way.
        is_across_layers: Whether every part that is dropped couples two different layers.
    """

    view: View
    other: View | None = None
    step: Step | None = None
    earlier: list[tuple[int, "Crossing"]] = dataclasses.field(default_factory=list)
    dense: tuple[_Dense, ...] = ()
    branch: Branch | None = None
    ends: bool = False
    is_exact: bool = True
    is_across_layers: bool = True

    @property
    def is_empty(self) -> bool:
        return not (self.earlier or self.dense or self.branch or self.ends)

    def in_order(self) -> list["Crossing"]:
        """Itself and all that it passes on to, each after those that lead to it."""
        finished: dict[Crossing, None] = {}

        def visit(crossing: Crossing) -> None:
            if crossing not in finished:
                for _, each in crossing.earlier:
                    visit(each)
                finished[crossing] = None

        visit(self)
        return list(finished)[::-1]

    def targets(self) -> set[int]:
        """The values that get a diagonal."""
        ends = {each.view.value for each in self.in_order() if each.ends}
        ends |= {each.branch.stream for each in self.in_order() if each.branch}
        return ends | {each.dense[0].input for each in self.in_order() if each.dense}

    def send(self, state: State, steps: Steps, both: Vector) -> None:
        """`both` are the coefficients with `view` on the left of Jᵀ·M·J, and on the right."""
        coefficients = {self: both}
        for crossing in self.in_order():
            both, view = coefficients[crossing], crossing.view
            for operand, earlier in crossing.earlier:
                passed = both
                if crossing.step is not None:
                    slopes = steps.slopes(crossing.step, state, operand, view.value)
                    passed = [trees.times(c, view.of(s)) for c, s in zip(both, slopes, strict=True)]
                if earlier.view == crossing.other:
                    passed = passed[::-1]
                if earlier in coefficients:
                    passed = jax.tree.map(jnp.add, passed, coefficients[earlier])
                coefficients[earlier] = passed
            if crossing.ends:
                _send_transposed(state, view.value, view.of, both[0] + both[1])
            if crossing.dense:
                _send_through_layers(state, crossing.dense, both[0] + both[1])
            if crossing.branch:
                (so_far,) = state.notes.get(crossing.branch, [0])
                state.notes[crossing.branch] = [so_far + both[0] + both[1]]


def _send_through_layers(state: State, layers: tuple[_Dense, ...], c: jax.Array) -> None:
    first = layers[0]
    a = first.columns(state)
    b = layers[1].columns(state) if len(layers) == 2 else jnp.eye(len(a), dtype=a.dtype)
    both = trees.times(a, b).astype(c.dtype)

    def layer(h: jax.Array) -> jax.Array:
        return at_full_precision(first.op.eqn, [both, h] if first.position else [h, both], h.dtype)[
            0
        ]

    _send_transposed(state, first.input, layer, c)


def _send_transposed(state: State, value: int, linear: trees.ArrayMap, c: jax.Array) -> None:
    result, pull_back = jax.vjp(linear, jnp.asarray(state.tape.values[value]).astype(c.dtype))
    (diagonal,) = pull_back(varying_like(c, result))
    state.send(value, Cotangents(diagonal=Diagonal(diagonal)))


class Crossings:
    """Finds crossings, given along which axes one weight can move several entries of each value."""

    def __init__(self, steps: Steps, footprint: Footprint) -> None:
        self._steps = steps
        self._footprint = footprint
        self._found: dict[tuple[View, View, Graph], Crossing] = {}

    def of(self, step: Step, a: int, b: int) -> Crossing:
        """For two inputs of a step."""
        graph = self._steps.graph.homes[step.outputs[0]]
        if any(op in self._steps.before_attention for op in ops_of(step)):
            return Crossing(View(a), is_exact=False)  # A rotary embedding counts as attention.
        shapes = {graph.shape(v) for v in (a, b, *step.outputs)}
        if len(shapes) > 1 or not self._steps.is_entrywise(step):
            return self._dropped(View(a), View(b))
        return self._of_views(View(a), View(b), graph)

    def _of_views(self, a: View, b: View, graph: Graph) -> Crossing:
        if (a, b, graph) not in self._found:
            found = self._follow(a, b, graph)
            self._found[a, b, graph] = self._found[b, a, graph] = found
        return self._found[a, b, graph]

    def _follow(self, a: View, b: View, graph: Graph) -> Crossing:
        steps = self._steps
        if a == b:
            return Crossing(a, ends=True)
        if not steps.related(a.value, b.value):
            return Crossing(a)
        a, b = sorted([a, b], key=lambda view: -steps.maker(view.value, graph)[0])
        if found := self._through_maker(a, b, graph):
            return found
        first = self._dense(a, graph)
        if first is None:
            return self._across_layers(a, b, graph)
        if b == View(first.input) and _is_square(first):
            return self._through_layers(first)
        follows_input = steps.maker(b.value, graph)[0] > steps.maker(first.input, graph)[0]
        if follows_input and (found := self._through_maker(b, a, graph)):
            return found
        second = self._dense(b, graph)
        if second is not None and _are_alike(first, second):
            return self._through_layers(first, second)
        return self._across_layers(a, b, graph)

    def _across_layers(self, a: View, b: View, graph: Graph) -> Crossing:
        """The later view `a` may end a branch that starts at `b`, or one step ahead of `b`."""
        dropped = self._dropped(a, b)
        if dropped.is_exact or a.axis is not None or b.axis is not None or not self._steps.is_deep:
            return dropped
        if branch := Branch.between(b.value, a.value, graph, self._steps):
            return dataclasses.replace(dropped, branch=branch)
        _, step = self._steps.maker(b.value, graph)
        if step is None or not self._steps.is_entrywise(step):
            return dropped
        starts = {
            v: Branch.between(v, a.value, graph, self._steps) for v in self._steps.inputs(step)
        }
        earlier = [(v, dataclasses.replace(dropped, branch=x)) for v, x in starts.items() if x]
        return dataclasses.replace(dropped, view=b, other=a, step=step, earlier=earlier)

    def _through_maker(self, view: View, other: View, graph: Graph) -> Crossing | None:
        """None unless the step that makes `view` is entrywise, or a slice along one axis."""
        _, step = self._steps.maker(view.value, graph)
        if step is None:
            return None
        if isinstance(step, Op) and (whole := _before_slicing(step, view)):
            step, earlier = None, [(whole.value, self._of_views(whole, other, graph))]
        elif self._steps.is_entrywise(step):
            earlier = [
                (v, self._of_views(view._replace(value=v), other, graph))
                if graph.shape(v) == graph.shape(view.value)
                else (v, self._dropped(self._broadcast_from(v, view), other))
                for v in dict.fromkeys(self._steps.inputs(step))
            ]
        else:
            return None
        return Crossing(
            view,
            other,
            step,
            [(v, each) for v, each in earlier if not each.is_empty],
            is_exact=all(each.is_exact for _, each in earlier),
            is_across_layers=all(each.is_across_layers for _, each in earlier),
        )

    def _broadcast_from(self, value: int, view: View) -> View:
        shape, whole = self._steps.graph.shape(value), self._steps.graph.shape(view.value)
        keeps_axis = view.axis is not None and bool(shape) and shape[view.axis] == whole[view.axis]
        return view._replace(value=value) if keeps_axis else View(value)

    def _dense(self, view: View, graph: Graph) -> _Dense | None:
        _, step = self._steps.maker(view.value, graph)
        if step is None or not (op := ops_of(step)[0]).is_matrix_product:
            return None
        is_activation = self._steps.weights.is_activation
        positions = [i for i in (0, 1) if is_activation(op.inputs[i])]
        if len(positions) != 1:
            return None
        dense = _Dense(op, positions[0], view)
        rows = (op.aligned_axes(dense.position) or {}).values()
        return None if view.axis in rows else dense

    def _through_layers(self, *layers: _Dense) -> Crossing:
        first, last = layers[0], layers[-1]
        summed = first.op.summed_axes(first.position) or ()
        if not self._footprint(first.input).isdisjoint(summed):
            return Crossing(first.view, is_exact=False, is_across_layers=False)
        # A matrix that is tied to the other, or to an earlier layer, has cross terms of its own.
        related = self._steps.related
        matrices = [each.matrix for each in layers if each.matrix in self._steps.weights]
        is_tied = any(related(v, first.input) for v in matrices)
        twins = len(matrices) == 2 and related(*matrices) and not first.view.is_beside(last.view)
        return Crossing(
            first.view, dense=layers, is_exact=not (is_tied or twins), is_across_layers=not twins
        )

    def _dropped(self, a: View, b: View) -> Crossing:
        steps = self._steps
        one_entry = a.is_beside(b) and a.axis not in self._footprint(a.value)
        if one_entry or not steps.related(a.value, b.value):
            return Crossing(a)
        near = [steps.origins[view.value] for view in (a, b)]
        inputs = [{v for origin in each for v in self._layer_inputs(origin)} for each in near]
        is_across = near[0].isdisjoint(near[1]) and inputs[0].isdisjoint(inputs[1])
        return Crossing(a, is_exact=False, is_across_layers=is_across)

    def _layer_inputs(self, origin: int) -> list[int]:
        """The activations that a layer reads, before any change of layout."""
        graph = self._steps.graph.homes[origin]

        def unmoved(value: int) -> int:
            _, step = self._steps.maker(value, graph)
            moves = isinstance(step, Op) and step.is_a(Move) and len(step.inputs) == 1
            return unmoved(step.inputs[0]) if step is not None and moves else value

        _, layer = self._steps.maker(origin, graph)
        read = [] if layer is None else filter(self._steps.weights.is_activation, layer.inputs)
        return [unmoved(value) for value in read]


def _before_slicing(op: Op, view: View) -> View | None:
    if not isinstance(op.rule, Slicing):
        return None
    result = op.outputs.index(view.value)
    box, whole = op.rule.box(op.eqn, result), op.operand_shape(0)
    cut = [axis for axis, ends in enumerate(box) if ends != (0, whole[axis])]
    is_dense = op.result_shape(result) == tuple(stop - start for start, stop in box)
    if not is_dense or len(cut) != 1 or view.axis not in (None, cut[0]):
        return None
    start, stop = box[cut[0]]
    if view.axis is not None:
        start, stop = start + view.start, start + view.stop
    return View(op.inputs[0], cut[0], start, stop)


def _is_square(dense: _Dense) -> bool:
    """Whether it maps one axis of its input to the same axis, and leaves the others in place."""
    op = dense.op
    rows = op.aligned_axes(dense.position) or {}
    in_place = all(a == b for a, b in rows.items()) and len(rows) == len(op.result_shape()) - 1
    return in_place and len(op.operand_shape(1 - dense.position)) == 2


def _are_alike(a: _Dense, b: _Dense) -> bool:
    """Whether two layers read one input in one way."""
    return (
        (a.input, a.position) == (b.input, b.position)
        and all(a.op.aligned_axes(i) == b.op.aligned_axes(i) for i in (0, 1))
        and all(a.op.summed_axes(i) == b.op.summed_axes(i) for i in (0, 1))
    )
