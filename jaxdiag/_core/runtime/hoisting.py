"""Doing once, ahead of a loop, the part of its work that is the same at every step."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxdiag._programs.dataflow.graph import Graph
from jaxdiag._programs.operations.shape import Move
from jaxdiag._programs.tracing.programs import Traced

Result = TypeVar("Result")


def hoisted(function: Traced[Result]) -> Callable[..., Result]:
    """`function`, with all that does not depend on its arguments computed now.

    Mere rearrangements are left in the loop. There they fuse with their readers; ahead of it,
    each would be another array to hold.
    """
    graph = Graph.of(function.program)
    varying = graph.downstream(graph.inputs)
    fixed = [op for op in graph.ops if varying.isdisjoint(op.outputs) and op.outputs]
    known = graph.run(fixed, {})
    wanted = set(graph.outputs)
    inside = []
    for op in reversed(graph.ops):
        rearranges = op.is_a(Move) and not wanted.isdisjoint(op.outputs)
        if rearranges or not op.outputs or not varying.isdisjoint(op.outputs):
            wanted.update(op.inputs)
            inside.append(op)

    def call(*args: Any) -> Result:
        given = dict(zip(graph.inputs, jax.tree.leaves(args), strict=True))
        values = graph.run(reversed(inside), known | given)
        return function.result([values[v] for v in graph.outputs])

    return call
