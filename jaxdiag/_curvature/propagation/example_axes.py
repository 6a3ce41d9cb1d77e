"""Following the examples of a batch through a linear program.

A value has example axis a if, cut into equal pieces along a, its piece e depends only on piece e of
the inputs. This is read off the operations, never assumed: batch norm, for one, loses the axis.
"""

import math
from typing import Any

from jaxdiag._tracing.graph import Graph, Op
from jaxdiag._tracing.primitives import Trait


def example_axes(graph: Graph, examples: int) -> dict[int, int | None]:
    """The example axis, or None, of each value that depends on the inputs."""
    axes: dict[int, int | None] = {
        v: 0 if graph.types[v].ndim and graph.types[v].shape[0] % examples == 0 else None
        for v in graph.inputs
    }
    for op in graph.ops:
        found = {
            None if axes[v] is None else _moved(graph, op, position, axes[v] or 0, examples)
            for position, v in enumerate(op.inputs)
            if v in axes
        }
        if found:
            axes.update(dict.fromkeys(op.outputs, found.pop() if len(found) == 1 else None))
    return axes


def _without(axis: int, removed: Any) -> int | None:
    return None if axis in removed else axis - sum(other < axis for other in removed)


def _moved(graph: Graph, op: Op, position: int, axis: int, examples: int) -> int | None:
    """Where an operand's example axis is in the result."""
    if not op.outputs:
        return None
    params, before = op.eqn.params, graph.types[op.inputs[position]].shape
    after = getattr(graph.types[op.outputs[0]], "shape", ())
    match op.name:
        case "broadcast_in_dim":
            return params["broadcast_dimensions"][axis]
        case "transpose":
            return params["permutation"].index(axis)
        case "squeeze":
            return _without(axis, params["dimensions"])
        case "reduce_sum":
            return _without(axis, params["axes"])
        case "reshape" if params["dimensions"] is None:
            outer = math.prod(before[:axis])
            fits = (n for n in range(len(after)) if math.prod(after[:n]) == outer)
            return next((n for n in fits if after[n] % examples == 0), None)
        case "dot_general":
            contracted, batched = params["dimension_numbers"]
            if axis in batched[position]:
                return batched[position].index(axis)
            free = _without(axis, [*contracted[position], *batched[position]])
            left = graph.types[op.inputs[0]].ndim - len(contracted[0])
            return None if free is None else free + (left if position else len(batched[0]))
        case "conv_general_dilated" if position == 0 and params["batch_group_count"] == 1:
            numbers = params["dimension_numbers"]
            return numbers.out_spec[0] if axis == numbers.lhs_spec[0] else None
        case "concatenate":
            return axis if axis != params["dimension"] else None
        case "split" | "cumsum":
            return axis if axis != params["axis"] else None
        case "slice":
            return axis if before[axis] == after[axis] else None
        case "pad":
            return axis if not any(params["padding_config"][axis]) else None
        case "reduce_window_sum" | "select_and_scatter_add":
            alone = params["window_dimensions"][axis] == params["window_strides"][axis] == 1
            same = before[axis] == after[axis] and not any(params["padding"][axis])
            return axis if alone and same else None
        case "reshape":
            return None
    return axis if op.has(Trait.KEEPS_ORDER) and len(before) == len(after) else None
