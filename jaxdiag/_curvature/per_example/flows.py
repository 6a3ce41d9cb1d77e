"""Following independent random entries through a program.

Say that signs of shape (examples, tokens, classes) are pulled back through a transformer. After the
last layer's attention, every token's gradient still depends on its own signs alone. Before it, only
the examples do. Before a batch norm, nothing does. A `Flow` records this for each axis of a value.
"""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxdiag._curvature.per_example.axes import aligned_axes
from jaxdiag._tracing.graph import Graph, Op


class Split(NamedTuple):
    """Cut an axis into equal `pieces`, and piece k depends only on piece k of each source's signs.

    A source's pieces are those of its flat array reshaped to (outer, pieces, −1), where `outer` is
    listed for each source. So h + hᵀ is not mistaken for having two independent axes.
    """

    pieces: int
    outer: Mapping[Hashable, int]

    def is_leading(self) -> bool:
        return self.pieces > 1 and all(count == 1 for count in self.outer.values())


WHOLE = Split(1, {})
Flow = tuple[Split, ...]


def _split(pieces: int, outer: Mapping[Hashable, int]) -> Split:
    return Split(pieces, outer) if pieces > 1 else WHOLE


def independent(source: Hashable, shape: Sequence[int], axes: Iterable[int] | None = None) -> Flow:
    """The flow of new signs, which are mixed along all but `axes`; by default, along none."""
    kept = range(len(shape)) if axes is None else set(axes)
    return tuple(
        _split(length, {source: math.prod(shape[:axis])}) if axis in kept else WHOLE
        for axis, length in enumerate(shape)
    )


def mixed(shape: Sequence[int]) -> Flow:
    return (WHOLE,) * len(shape)


def common(a: Split, b: Split) -> Split:
    """The pieces that stay independent when two values are added."""
    if a is b:
        return a
    if any(b.outer.get(source, count) != count for source, count in a.outer.items()):
        return WHOLE
    return _split(math.gcd(a.pieces, b.pieces), {**a.outer, **b.outer})


def add(flows: dict[int, Flow], value: int, flow: Flow) -> None:
    """Notes that `flow` arrives at a value, beside any that did before."""
    old = flows.get(value, flow)
    flows[value] = tuple(common(a, b) for a, b in zip(old, flow, strict=True))


def to_operand(graph: Graph, op: Op, position: int, flow: Flow) -> Flow | None:
    """The flow that is pulled back from a result. None if the operation is not known."""
    shape = graph.shape(op.inputs[position])
    if _is_plain_reshape(op):
        return _reshaped(flow, graph.shape(op.outputs[0]), shape)
    pairs = aligned_axes(graph, op, position)
    if pairs is None:
        return None
    return tuple(flow[pairs[axis]] if axis in pairs else WHOLE for axis in range(len(shape)))


def to_result(graph: Graph, op: Op, position: int, flow: Flow, result: int) -> Flow:
    """The flow that is pushed from an operand to the value `result`."""
    shape = graph.shape(result)
    if _is_plain_reshape(op):
        return _reshaped(flow, graph.shape(op.inputs[position]), shape)
    pairs = {b: a for a, b in (aligned_axes(graph, op, position) or {}).items()}
    return tuple(flow[pairs[axis]] if axis in pairs else WHOLE for axis in range(len(shape)))


def pushed(graph: Graph, start: Mapping[int, Flow]) -> dict[int, Flow]:
    """The flow of every value that depends on those in `start`, in a graph with no bodies."""
    flows = dict(start)
    for op in graph.ops:
        for position, value in enumerate(op.inputs):
            for result in op.outputs if value in flows else ():
                add(flows, result, to_result(graph, op, position, flows[value], result))
    return flows


def is_diagonal(graph: Graph, inputs: Sequence[int]) -> bool:
    """Whether a linear map from `inputs` to the graph's outputs visibly scales each entry alone."""
    for value, own in zip(inputs, graph.outputs, strict=True):
        flow = independent(value, graph.shape(value))
        found = pushed(graph, {value: flow})
        if found.get(own, flow) != flow or sum(v in found for v in graph.outputs) > (own in found):
            return False
    return True


def _is_plain_reshape(op: Op) -> bool:
    return op.name == "reshape" and op.eqn.params["dimensions"] is None


def _reshaped(flow: Flow, old: Sequence[int], new: Sequence[int]) -> Flow:
    """Joins each run of old axes that holds the same entries as a run of new ones, and cuts it."""
    if 0 in old:
        return mixed(new)
    remaining = [(length, split) for length, split in zip(old, flow, strict=True) if length > 1]
    result: list[Split] = []
    while remaining:
        old_run = [remaining.pop(0)]
        new_run = [new[len(result)]]
        while (size := math.prod(length for length, _ in old_run)) != math.prod(new_run):
            if size < math.prod(new_run):
                old_run.append(remaining.pop(0))
            else:
                new_run.append(new[len(result) + len(new_run)])
        result += _cut(_joined(old_run), new_run)
    return (*result, *mixed(new[len(result) :]))


def _joined(axes: list[tuple[int, Split]]) -> Split:
    """A later axis refines the pieces if they are single indices so far, and it follows on."""
    length, joined = axes[0]
    for next_length, split in axes[1:]:
        follows = {source: count * length for source, count in joined.outer.items()}
        if joined.pieces != length or split.outer != follows:
            break
        joined = Split(length * split.pieces, joined.outer)
        length *= next_length
    return joined


def _cut(split: Split, lengths: list[int]) -> list[Split]:
    cuts = []
    for length in lengths:
        cuts.append(_split(math.gcd(split.pieces, length), split.outer))
        following = {source: count * length for source, count in split.outer.items()}
        split = _split(split.pieces // length, following) if split.pieces % length == 0 else WHOLE
    return cuts
