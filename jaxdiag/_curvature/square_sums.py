"""Σₑ gₑ² over the gradients gₑ of many examples, without writing each one out.

Squaring k examples together would cost up to k times the variance to save less than k times the
time, so each is squared alone. Two kinds of gradient are recognised in the program, and never
formed. A dense layer's is an outer product, and Σₑ (aₑ⊗δₑ)² = (a²)ᵀ(δ²) is one matrix product. A
table lookup's is zero outside a few rows.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stream import Stream
from jaxdiag._statistics import norms
from jaxdiag._tracing.buffers import zeros_like_result
from jaxdiag._tracing.graph import Graph, Op
from jaxdiag._tracing.primitives import Trait
from jaxdiag._vectors import trees
from jaxdiag._vectors.trees import Vector

_MAX_EXAMPLES = 1024


@dataclasses.dataclass(frozen=True)
class _Term:
    """The values that describe one gradient, and the sum of squares from a batch of them."""

    parts: Sequence[int]
    total: Callable[..., jax.Array]


def sum_of_squares(
    draw: Callable[[jax.Array], Any],
    gradient: Callable[[Any], Vector],
    count: int,
    batch_size: int | None,
) -> Vector:
    """Σ gradient(draw(e))² over e = 0, …, count − 1."""
    graph = Graph(gradient, draw(jnp.int32(0)))
    moves, sources = _trailing_moves(graph)
    terms = [_term(graph, value) for value in sources]

    def parts(example: Any) -> list[Vector]:
        wanted = [v for term in terms for v in term.parts]
        found = dict(zip(wanted, graph.evaluate(wanted, example), strict=True))
        return [[jnp.asarray(found[v]) for v in term.parts] for term in terms]

    def totals(batch: list[Vector]) -> Vector:
        return [term.total(*stacked) for term, stacked in zip(terms, batch, strict=True)]

    def add(state: Vector, batch: list[Vector], _: Any) -> Vector:
        return list(map(jnp.add, state, totals(batch)))

    stream = Stream.of(draw, parts, count, Schedule(batch_size), max_batch=_MAX_EXAMPLES)
    sums = stream.fold(add, zeros_like_result(lambda: totals(stream.batch(0, 1))))
    values = {v: x.reshape(graph.types[v].shape) for v, x in zip(sources, sums, strict=True)}
    for op in moves:
        operands = [values[v] for v in op.inputs]
        wide = [trees.widen(x, *operands) for x in operands]
        values[op.outputs[0]] = wide[0] if op.name == "convert_element_type" else op.apply(wide)[0]
    return [values[v] for v in graph.outputs]


def _trailing_moves(graph: Graph) -> tuple[list[Op], list[int]]:
    """The moves of real entries that end the program, and the values that they start from."""
    moves: list[Op] = []
    sources = set(graph.outputs)
    for op in reversed(graph.ops):
        if not _only_moves(graph, op) or op.outputs[0] not in sources:
            continue
        if all(jnp.issubdtype(graph.types[v].dtype, jnp.floating) for v in op.inputs):
            sources = sources - {op.outputs[0]} | set(op.inputs)
            moves.insert(0, op)
    return moves, sorted(sources)


def _only_moves(graph: Graph, op: Op) -> bool:
    """Whether the operation can follow the sum of squares."""
    return op.has(Trait.MOVES) and len(op.outputs) == 1 and op.name not in ("pvary", "reshard")


def _term(graph: Graph, value: int) -> _Term:
    op, shape = graph.maker.get(value), graph.types[value].shape
    if op is not None and op.name == "dot_general":
        (contracted, _), (batched, _) = op.eqn.params["dimension_numbers"]
        if not batched and all(graph.types[op.inputs[0]].shape[n] == 1 for n in contracted):
            return _Term(op.inputs, _outer_products)
    if op is not None and op.name == "dynamic_update_slice" and _is_zero(graph, op.inputs[0]):
        return _Term(op.inputs[1:], functools.partial(_slices, shape))
    if op is not None and op.name == "scatter-add" and _adds_few_rows(graph, op):
        return _Term(op.inputs[1:], functools.partial(_rows, shape, op.eqn.params))
    return _Term([value], lambda g: norms.batch_sum(trees.widen(g) ** 2))


def _is_zero(graph: Graph, value: int) -> bool:
    op = graph.maker.get(value)
    if op is not None and op.name in ("broadcast_in_dim", "pvary"):
        return _is_zero(graph, op.inputs[0])
    constant = graph.constants.get(value)
    return constant is not None and not isinstance(constant, jax.Array) and not np.any(constant)


def _adds_few_rows(graph: Graph, op: Op) -> bool:
    numbers = op.eqn.params["dimension_numbers"]
    table, indices, rows = (graph.types[v] for v in op.inputs)
    return (
        _is_zero(graph, op.inputs[0])
        and not numbers.operand_batching_dims
        and tuple(numbers.inserted_window_dims) == tuple(numbers.scatter_dims_to_operand_dims)
        and tuple(numbers.update_window_dims) == tuple(range(indices.ndim - 1, rows.ndim))
        and 0 < indices.size**2 < table.size
    )


def _outer_products(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.tensordot(
        trees.widen(a, b) ** 2, trees.widen(b, a) ** 2, (0, 0), precision="highest"
    )


def _slices(shape: tuple[int, ...], slices: jax.Array, *starts: jax.Array) -> jax.Array:
    numbers = lax.ScatterDimensionNumbers(
        tuple(range(1, slices.ndim)), (), tuple(range(len(shape)))
    )
    squares = trees.widen(slices) ** 2
    table = jnp.zeros(shape, squares.dtype)
    return lax.scatter_add(table, jnp.stack(starts, -1), squares, numbers, mode="clip")


def _rows(shape: tuple[int, ...], params: Any, indices: jax.Array, rows: jax.Array) -> jax.Array:
    numbers, mode, row = params["dimension_numbers"], params["mode"], rows.shape[indices.ndim - 1 :]
    count = math.prod(indices.shape[1:-1])
    indices = indices.reshape(len(rows), count, -1)
    if mode == lax.GatherScatterMode.CLIP:
        last = jnp.array([[[shape[n] - 1 for n in numbers.inserted_window_dims]]], indices.dtype)
        indices = jnp.clip(indices, 0, last)

    def squares(indices: jax.Array, rows: jax.Array) -> jax.Array:
        # A row that one example reads twice has its two gradients added before the square.
        first = jnp.argmax((indices[:, None] == indices[None]).all(-1), 1)
        return jnp.zeros_like(rows).at[first].add(rows) ** 2

    found = jax.vmap(squares)(indices, trees.widen(rows).reshape(len(rows), count, *row))
    return lax.scatter_add(
        jnp.zeros(shape, found.dtype),
        indices.reshape(len(rows) * count, -1),
        found.reshape(len(rows) * count, *row),
        numbers._replace(update_window_dims=tuple(range(1, len(row) + 1))),
        mode=mode,
    )
