"""Which axes of an operand an operation leaves alone."""

from collections.abc import Iterable

import jax

from jaxdiag._tracing.graph import Graph, Op
from jaxdiag._tracing.primitives import Trait


def aligned_axes(graph: Graph, op: Op, position: int) -> dict[int, int] | None:
    """The pairs a: b such that index k along axis a of an operand meets only index k along axis b
    of the results. None if the operation is not known."""
    before = graph.shape(op.inputs[position])
    after = graph.shape(op.outputs[0])
    pairs = _pairs(op, position, len(before), len(after))
    if pairs is None:
        return None
    return {a: b for a, b in pairs if before[a] == after[b]}


def along_operand(graph: Graph, op: Op, position: int, x: jax.Array) -> jax.Array:
    """Lays out `x`, which has length 1 along all but the result's aligned axes, as the operand."""
    pairs = aligned_axes(graph, op, position) or {}
    aligned = [pairs[axis] for axis in sorted(pairs)]
    shape = [
        x.shape[pairs[a]] if a in pairs else 1 for a in range(len(graph.shape(op.inputs[position])))
    ]
    return x.transpose(aligned + _others(x.ndim, aligned)).reshape(shape)


def _others(rank: int, excluded: Iterable[object]) -> list[int]:
    left_out = set(excluded)
    return [axis for axis in range(rank) if axis not in left_out]


def _pairs(op: Op, position: int, rank: int, result_rank: int) -> Iterable[tuple[int, int]] | None:
    params = op.eqn.params

    def same_except(mixed: Iterable[int]) -> list[tuple[int, int]]:
        return [(axis, axis) for axis in _others(rank, mixed)]

    def removing(removed: Iterable[object]) -> list[tuple[int, int]]:
        return [(axis, place) for place, axis in enumerate(_others(rank, removed))]

    if op.has(Trait.ENTRYWISE):
        return same_except(())
    if op.has(Trait.REDUCES):
        return removing(params["axes"])
    if op.has(Trait.CUMULATIVE):
        return same_except([params["axis"]])
    if op.has(Trait.WINDOWED):
        windows = zip(
            params["window_dimensions"], params["window_strides"], params["padding"], strict=True
        )
        return same_except(
            a for a, (size, step, pad) in enumerate(windows) if size * step > 1 or any(pad)
        )
    match op.name:
        case "slice" | "dynamic_slice" | "dynamic_update_slice" | "tile":
            return same_except(())  # An axis that keeps its length is untouched.
        case "broadcast_in_dim":
            return enumerate(params["broadcast_dimensions"])
        case "transpose":
            return [(axis, place) for place, axis in enumerate(params["permutation"])]
        case "squeeze":
            return removing(params["dimensions"])
        case "unstack":
            return removing([params["axis"]])
        case "stack":
            return enumerate(_others(result_rank, [params["axis"]]))
        case "concatenate":
            return same_except([params["dimension"]])
        case "split":
            return same_except([params["axis"]])
        case "rev":
            return same_except(params["dimensions"])
        case "pad":
            return same_except(a for a, pad in enumerate(params["padding_config"]) if any(pad))
        case "dot_general":
            return _dot_pairs(op, position, rank, result_rank)
        case "conv_general_dilated":
            image, kernel, result = params["dimension_numbers"]
            if params["batch_group_count"] != 1:
                return []
            return [(kernel[0], result[1])] if position else [(image[0], result[0])]
        case "gather":
            return _gather_pairs(op, position, rank, result_rank)
        case "scatter-add":
            return _scatter_pairs(op, position, rank, result_rank)
    return None


def _dot_pairs(op: Op, position: int, rank: int, result_rank: int) -> list[tuple[int, int]]:
    """The result has the batch axes, then the left operand's free axes, then the right's."""
    contracted, batched = (axes[position] for axes in op.eqn.params["dimension_numbers"])
    free = _others(rank, [*contracted, *batched])
    first_free = result_rank - len(free) if position else len(batched)
    places = [*range(len(batched)), *range(first_free, first_free + len(free))]
    return list(zip([*batched, *free], places, strict=True))


def _gather_pairs(op: Op, position: int, rank: int, result_rank: int) -> list[tuple[int, int]]:
    numbers = op.eqn.params["dimension_numbers"]
    from_indices = _others(result_rank, numbers.offset_dims)
    if position:
        return list(enumerate(from_indices))
    sliced = _others(rank, [*numbers.collapsed_slice_dims, *numbers.operand_batching_dims])
    batches = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    return [
        *zip(sliced, numbers.offset_dims, strict=True),  # Only whole ones keep their length.
        *((a, from_indices[b]) for a, b in batches),
    ]


def _scatter_pairs(op: Op, position: int, rank: int, result_rank: int) -> list[tuple[int, int]]:
    if position < 2:
        return [] if position else [(axis, axis) for axis in range(rank)]
    numbers = op.eqn.params["dimension_numbers"]
    from_indices = _others(rank, numbers.update_window_dims)
    sliced = _others(result_rank, [*numbers.inserted_window_dims, *numbers.operand_batching_dims])
    batches = zip(numbers.scatter_indices_batching_dims, numbers.operand_batching_dims, strict=True)
    return [
        *zip(numbers.update_window_dims, sliced, strict=True),
        *((from_indices[a], b) for a, b in batches),
    ]
