"""Running a function that works row by row on a few rows at a time.

Its intermediate values then have the size of a chunk. The rules say which operations can work on
some rows alone. What any other operation needs is computed whole, ahead of the loop, so an unknown
operation costs memory but never changes the result.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.buffers import zeros_of
from jaxdiag._programs.dataflow.graph import Environment, Graph, Op
from jaxdiag._programs.tracing import compat
from jaxdiag._programs.tracing.programs import traced

_LARGE = 2**24  # Entries. Smaller results are not worth compiling a loop for.
_ENOUGH_CHUNKS, _MOST_CHUNKS = 32, 1024


def in_chunks(
    function: Callable[[jax.Array], jax.Array], x: jax.Array, row_axes: Iterable[int]
) -> jax.Array:
    """`function(x)`. A large result is made in chunks, along one of its `row_axes`."""
    once = traced(function, x)
    (aval,) = once.program.out_avals
    options = [(_num_chunks(aval.shape[axis]), axis) for axis in row_axes]
    # The last of the best axes, since a batch is usually sharded along its first.
    count, axis = max(options, key=lambda x: (min(x[0], _ENOUGH_CHUNKS), x[1]), default=(1, 0))
    if aval.size < _LARGE or count == 1 or any(aval.sharding.spec):
        return once(x)
    graph = Graph.of(once.program)
    whole = graph.run(graph.ops, {graph.inputs[0]: x})

    def write(index: jax.Array, result: jax.Array) -> jax.Array:
        chunk = _Chunk(graph, whole, index, count).of(graph.outputs[0], axis)
        return jax.lax.dynamic_update_index_in_dim(result, chunk, index, axis + 1)

    empty = _interleaved(zeros_of(aval), axis, count)
    return jax.lax.fori_loop(0, count, write, empty).reshape(aval.shape)


def _num_chunks(length: int) -> int:
    divisors = [n for n in range(1, min(length, _MOST_CHUNKS) + 1) if length % n == 0]
    return next((n for n in divisors if n >= _ENOUGH_CHUNKS), divisors[-1])


def _interleaved(x: jax.Array, axis: int, count: int) -> jax.Array:
    """Chunk k has every `count`-th row from k on, so each device keeps its own rows."""
    return x.reshape(*x.shape[:axis], -1, count, *x.shape[axis + 1 :])


class _Chunk:
    """One chunk of each value. The compiler drops the `whole` values that no chunk is cut from."""

    def __init__(self, graph: Graph, whole: Environment, index: jax.Array, count: int) -> None:
        self._graph = graph
        self._whole = whole
        self._index = index
        self._count = count

    def of(self, value: int, axis: int) -> jax.Array:
        wanted = {(value, axis)}
        steps = []
        for op in reversed(self._graph.ops):
            # A hijax primitive holds the shapes that it was traced with.
            if len(op.outputs) != 1 or compat.is_upgraded(op.eqn):
                continue
            for along, whole_length in enumerate(op.result_shape()):
                if (op.outputs[0], along) not in wanted:
                    continue
                length = whole_length // self._count
                if (changes := op.rule.for_some_rows(op.eqn, along, length)) is not None:
                    steps.append((op, along, changes))
                    wanted.update(self._operands(op, along))
        made: dict[tuple[int, int | None], Any] = {}

        def read(value: int, axis: int | None) -> Any:
            return made[value, axis] if (value, axis) in made else self._cut(value, axis)

        for op, along, changes in reversed(steps):
            operands = [read(*operand) for operand in self._operands(op, along)]
            (made[op.outputs[0], along],) = compat.bind(op.eqn, operands, **changes)
        return read(value, axis)

    def _operands(self, op: Op, axis: int) -> Sequence[tuple[int, Any]]:
        """Each with its axis that has the rows, or None if every row reads all of it."""
        aligned = (op.rule.row_axes(op.eqn, position) for position in range(len(op.inputs)))
        return [(value, axes.get(axis)) for value, axes in zip(op.inputs, aligned, strict=True)]

    def _cut(self, value: int, axis: int | None) -> Any:
        if axis is None:
            return self._whole[value]
        rows = _interleaved(jnp.asarray(self._whole[value]), axis, self._count)
        return jax.lax.dynamic_index_in_dim(rows, self._index, axis + 1, keepdims=False)
