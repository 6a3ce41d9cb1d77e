"""Along which axes a value's entries depend on independent random signs.

Say that signs of shape (examples, tokens, classes) are pulled back through a transformer. After the
last layer's attention, each token's cotangent still depends on its own signs alone. Before it, only
each example's does. Before a batch norm, none does. An `Independence` records this for each axis.
"""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from jaxdiag._programs.dataflow.graph import Graph, Op
from jaxdiag._programs.operations.shape import Reshape


class Partition(NamedTuple):
    """One axis falls into `count` equal parts, and part k depends only on part k of the signs.

    Signs of shape (8, 3) that are reshaped to (24,) have 24 parts. If the 3 were mixed first, they
    have 8.

    Attributes:
        ahead: For each source of signs, the number of entries along the axes ahead of the one that
            is meant. It tells the two axes of h apart, so that h + hᵀ has no independent one.
    """

    count: int  # type: ignore[assignment]
    ahead: Mapping[Hashable, int]

    def is_leading(self) -> bool:
        """Whether these are parts of the signs' first axis, which holds the examples."""
        return self.count > 1 and all(entries == 1 for entries in self.ahead.values())


MIXED = Partition(1, {})
Independence: TypeAlias = tuple[Partition, ...]


def _partition(count: int, ahead: Mapping[Hashable, int]) -> Partition:
    return Partition(count, ahead) if count > 1 else MIXED


def of_signs(
    source: Hashable, shape: Sequence[int], axes: Iterable[int] | None = None
) -> Independence:
    """That of new signs, which are mixed along all but `axes`; by default, along none."""
    kept = range(len(shape)) if axes is None else set(axes)
    return tuple(
        _partition(length, {source: math.prod(shape[:axis])}) if axis in kept else MIXED
        for axis, length in enumerate(shape)
    )


def common(a: Partition, b: Partition) -> Partition:
    """The parts that stay independent when two values are added."""
    if a is b:
        return a
    if any(b.ahead.get(source, entries) != entries for source, entries in a.ahead.items()):
        return MIXED
    return _partition(math.gcd(a.count, b.count), {**a.ahead, **b.ahead})


def add(known: dict[int, Independence], value: int, arriving: Independence) -> None:
    """Notes that a term is added to a value, beside any that were before."""
    old = known.get(value, arriving)
    known[value] = tuple(common(a, b) for a, b in zip(old, arriving, strict=True))


def to_operand(op: Op, position: int, at_result: Independence) -> Independence | None:
    """That of a cotangent which is pulled back. None if the operation's rule does not say."""
    shape = op.operand_shape(position)
    if _is_plain_reshape(op):
        return _reshaped(at_result, op.result_shape(), shape)
    pairs = op.aligned_axes(position)
    return None if pairs is None else _along(pairs, at_result, len(shape))


def to_result(op: Op, position: int, at_operand: Independence, result: int = 0) -> Independence:
    """That of a tangent which is pushed forward."""
    shape = op.result_shape(result)
    if _is_plain_reshape(op):
        return _reshaped(at_operand, op.operand_shape(position), shape)
    pairs = {b: a for a, b in (op.aligned_axes(position) or {}).items()}
    return _along(pairs, at_operand, len(shape))


def _along(pairs: Mapping[int, int], known: Independence, rank: int) -> Independence:
    return tuple(known[pairs[axis]] if axis in pairs else MIXED for axis in range(rank))


def pushed(graph: Graph, start: Mapping[int, Independence]) -> dict[int, Independence]:
    """That of every value which depends on those in `start`, in a graph with no bodies."""
    known = dict(start)
    for op in graph.ops:
        for position, value in enumerate(op.inputs):
            for number, result in enumerate(op.outputs if value in known else ()):
                add(known, result, to_result(op, position, known[value], number))
    return known


def _is_plain_reshape(op: Op) -> bool:
    return isinstance(op.rule, Reshape) and op.rule.keeps_order(op.eqn)


def _reshaped(known: Independence, old: Sequence[int], new: Sequence[int]) -> Independence:
    """Joins each run of old axes that has the same entries as a run of new ones, and splits it."""
    result: list[Partition] = []
    remaining = [axis for axis in zip(old, known, strict=True) if axis[0] > 1 and 0 not in old]
    while remaining:
        old_run = [remaining.pop(0)]
        new_run = [new[len(result)]]
        while (size := math.prod(length for length, _ in old_run)) != math.prod(new_run):
            if size < math.prod(new_run):
                old_run.append(remaining.pop(0))
            else:
                new_run.append(new[len(result) + len(new_run)])
        result += _split(_joined(old_run), new_run)
    return (*result, *[MIXED] * (len(new) - len(result)))


def _joined(axes: list[tuple[int, Partition]]) -> Partition:
    """A later axis refines the parts if they are single indices so far, and it follows on."""
    length, joined = axes[0]
    for next_length, partition in axes[1:]:
        follows = {source: entries * length for source, entries in joined.ahead.items()}
        if joined.count != length or partition.ahead != follows:
            break
        joined = Partition(length * partition.count, joined.ahead)
        length *= next_length
    return joined


def _split(whole: Partition, lengths: list[int]) -> list[Partition]:
    partitions = []
    for length in lengths:
        partitions.append(_partition(math.gcd(whole.count, length), whole.ahead))
        following = {source: entries * length for source, entries in whole.ahead.items()}
        divides = whole.count % length == 0
        whole = _partition(whole.count // length, following) if divides else MIXED
    return partitions
