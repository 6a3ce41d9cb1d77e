"""A root of the Hessian of a user's own loss, in the way that its program allows.

The program of v ↦ Hv shows which outputs H couples. Most losses couple only one token's, and
through a few sums. Each token's H is then a diagonal plus a matrix whose rank is at most the number
of those sums, however many classes there are.
"""

import collections
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._curvature.losses import roots
from jaxdiag._curvature.modes import Product, hessian_operator
from jaxdiag._curvature.objective import Objective
from jaxdiag._curvature.per_example import flows
from jaxdiag._tracing.buffers import zeros_of
from jaxdiag._tracing.graph import Graph, Op
from jaxdiag._vectors import trees
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Vector

Loss = Callable[[Vector], jax.Array]

_SMALL_ROW = 16  # Up to this length, a dense root costs no more.
_MAX_DENSE = 4096
_MAX_RANK = 32
_SELECTIONS = ("dynamic_slice", "reshape", "slice", "squeeze", "transpose")


def hessian_at(loss: Loss, point: Vector) -> Product:
    return hessian_operator(Objective.of(loss, Space.of(point, "output"), "loss"), "auto").apply


def root(loss: Loss, point: Vector, signs: Vector) -> Vector:
    """L·signs, where LLᵀ is the Hessian of `loss` at `point`."""
    select, rest = _split_at_selection(loss, point)
    selected, put_back = jax.vjp(select, point)
    # Near 0, a loss that saturates shows its true scale.
    nearby = [jax.lax.stop_gradient(x / (1 + jnp.abs(x).max(initial=0))) for x in selected]
    here, typical = hessian_at(rest, selected), hessian_at(rest, nearby)
    signs = select(signs)
    found: Vector = []
    for group in _groups(here, selected):
        own = [_restricted(product, selected, group) for product in (here, typical)]
        found += _root_of_group(own[0], own[1], selected[group], signs[group])
    return put_back(found)[0]


def _split_at_selection(loss: Loss, point: Vector) -> tuple[Product, Loss]:
    """`loss` as `rest(select(outputs))`. A slice such as `logits[:-1]` would hide the structure."""
    graph = Graph.trace(loss, point)
    varying = graph.downstream(graph.inputs)
    readers = collections.Counter([*graph.outputs, *(v for op in graph.ops for v in op.inputs)])
    ends = list(graph.inputs)
    first = []
    for op in graph.ops:
        selects = op.name in _SELECTIONS and varying.isdisjoint(op.inputs[1:])
        if selects and op.inputs[0] in ends and readers[op.inputs[0]] == 1:
            ends[ends.index(op.inputs[0])] = op.outputs[0]
            first.append(op)

    def select(outputs: Vector) -> Vector:
        values = graph.run(
            graph.needed(ends) if first else [], dict(zip(graph.inputs, outputs, strict=True))
        )
        return [values[v] for v in ends]

    def rest(selected: Vector) -> jax.Array:
        later = [op for op in graph.ops if op not in first]
        return jnp.asarray(
            graph.run(later, dict(zip(ends, selected, strict=True)))[graph.outputs[0]]
        )

    return select, rest


def _groups(product: Product, point: Vector) -> list[slice]:
    """Each output alone, unless the Hessian couples two of them."""
    if len(point) > 1:
        graph = Graph.trace(product, point)
        for value, own in zip(graph.inputs, graph.outputs, strict=True):
            reached = graph.downstream([value])
            if sum(v in reached for v in graph.outputs) > (own in reached):
                return [slice(0, len(point))]
    return [slice(i, i + 1) for i in range(len(point))]


def _restricted(product: Product, point: Vector, group: slice) -> Product:
    def apply(part: Vector) -> Vector:
        vector = [jnp.zeros_like(x) for x in point]
        vector[group] = [zeros + x for zeros, x in zip(vector[group], part, strict=True)]
        return product(vector)[group]

    return apply


@dataclasses.dataclass(frozen=True)
class _Rows:
    """Outputs as one array, such that the Hessian couples entries only along its last axis."""

    shapes: list[tuple[int, ...]]
    axes: tuple[int, ...]  # The coupled axes of a single output. Several outputs make one row.

    @classmethod
    def of(cls, product: Graph) -> "_Rows":
        shapes = [product.shape(v) for v in product.inputs]
        value, shape = product.inputs[0], shapes[0]
        own = {value: flows.independent(value, shape)}
        flows.add(own, value, flows.pushed(product, own).get(product.outputs[0], own[value]))
        return cls(
            shapes, tuple(a for a, split in enumerate(own[value]) if split.pieces < shape[a])
        )

    def join(self, leaves: Vector) -> jax.Array:
        if len(leaves) > 1:
            return trees.flatten(leaves)
        moved = jnp.moveaxis(leaves[0], self.axes, range(-len(self.axes), 0))
        return moved.reshape(*moved.shape[: moved.ndim - len(self.axes)], -1)

    def split(self, rows: jax.Array) -> Vector:
        if len(self.shapes) > 1:
            return trees.unflatten(rows, self.shapes)
        moved = rows.reshape(*rows.shape[:-1], *(self.shapes[0][axis] for axis in self.axes))
        return [jnp.moveaxis(moved, range(-len(self.axes), 0), self.axes)]

    def by_rows(self, product: Product) -> roots.Product:
        return lambda rows: self.join(product(self.split(rows)))


def _root_of_group(here: Product, typical: Product, point: Vector, signs: Vector) -> Vector:
    graph = Graph.trace(here, point)
    if flows.is_diagonal(graph, graph.inputs):
        ones = [jnp.ones_like(x) for x in point]
        leaves = zip(here(ones), typical(ones), signs, strict=True)
        return [roots.roots(curvatures, usual) * z for curvatures, usual, z in leaves]
    rows = _Rows.of(graph)
    z = rows.join(signs)
    length = z.shape[-1]
    rank = _rank_beside_diagonal(graph, z.size // length)
    if length > _SMALL_ROW and rank <= min(_MAX_RANK, length // 4):
        usual = rows.join(_diagonal_part(Graph.trace(typical, point), point))
        diagonal = rows.join(_diagonal_part(graph, point))
        return rows.split(roots.low_rank_root(rows.by_rows(here), diagonal, usual, int(rank), z))
    if length > _MAX_DENSE:
        raise ValueError(
            f"`loss` couples {length:,} outputs, and not just through a few sums. That is too many "
            f"to factor its Hessian (the limit is {_MAX_DENSE:,}). Use a named loss, "
            "`fisher_diagonal`, or `diagonal(gauss_newton_matvec(...), ...)`."
        )
    return rows.split(roots.dense_root(rows.by_rows(here), rows.by_rows(typical), z))


def _sums(product: Graph) -> list[Op]:
    """The operations at which the vector first shrinks. All that passes them has low rank."""
    whole = set(product.inputs)
    sums = []
    for op in product.ops:
        read = [product.size(v) for v in op.inputs if v in whole]
        if read and sum(product.size(v) for v in op.outputs) < max(read):
            sums.append(op)
        elif read:
            whole.update(op.outputs)
    return sums


def _rank_beside_diagonal(product: Graph, num_rows: int) -> float:
    """A bound on each row's rank of H − D; infinite if what passes no sum is not diagonal."""
    sums = _sums(product)
    direct = dataclasses.replace(product, ops=[op for op in product.ops if op not in sums])
    if not flows.is_diagonal(direct, product.inputs):
        return math.inf
    return math.ceil(sum(product.size(v) for op in sums for v in op.outputs) / num_rows)


def _diagonal_part(product: Graph, point: Vector) -> Vector:
    sums = _sums(product)

    def apply(op: Op, operands: list[Any]) -> list[Any]:
        return (
            [zeros_of(product.types[v]) for v in op.outputs] if op in sums else op.apply(operands)
        )

    ones = {v: jnp.ones_like(x) for v, x in zip(product.inputs, point, strict=True)}
    values = product.run(product.ops, ones, apply)
    return [jnp.asarray(values[v]) for v in product.outputs]
