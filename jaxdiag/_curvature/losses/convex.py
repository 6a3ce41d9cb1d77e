"""A root of the Hessian of a user's own loss, in the way that its program allows.

The program of v ↦ Hv shows which outputs H couples. Most losses couple only one token's, and
through a few sums. Each token's H is then a diagonal plus a matrix whose rank is at most the number
of those sums, however many classes there are.
"""

import collections
import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import ArrayMap, Vector, VectorMap
from jaxdiag._curvature.hessian_products import hessian_operator
from jaxdiag._curvature.losses import roots
from jaxdiag._curvature.objective import Objective
from jaxdiag._curvature.structure import Structure
from jaxdiag._programs.dataflow.graph import Graph, Op
from jaxdiag._programs.operations.lookup import DynamicSlice
from jaxdiag._programs.operations.shape import Identity, Join, Move

Loss = Callable[[Vector], jax.Array]

_SMALL_ROW = 16  # Up to this length, a dense root costs no more.
_MAX_DENSE = 4096
_MAX_RANK = 32


def hessian_at(loss: Loss, point: Vector) -> VectorMap:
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


def _split_at_selection(loss: Loss, point: Vector) -> tuple[VectorMap, Loss]:
    """`loss` as `rest(select(outputs))`. A slice such as `logits[:-1]` would hide the structure."""
    graph = Graph.trace(loss, point)
    varying = graph.downstream(graph.inputs)
    readers = collections.Counter([*graph.outputs, *(v for op in graph.ops for v in op.inputs)])
    ends = list(graph.inputs)
    first = []
    for op in graph.ops:
        selects = _selects(graph, op) and varying.isdisjoint(op.inputs[1:])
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


def _selects(graph: Graph, op: Op) -> bool:
    """Whether its one result holds some of its first operand's entries, each at most once."""
    moves = op.is_a(Move, DynamicSlice) and not op.is_a(Identity, Join) and len(op.outputs) == 1
    return moves and graph.size(op.outputs[0]) <= graph.size(op.inputs[0])


def _groups(product: VectorMap, point: Vector) -> list[slice]:
    """Each output alone, unless the Hessian couples two of them."""
    if len(point) > 1 and Structure(Graph.trace(product, point)).couples_leaves:
        return [slice(0, len(point))]
    return [slice(i, i + 1) for i in range(len(point))]


def _restricted(product: VectorMap, point: Vector, group: slice) -> VectorMap:
    def apply(part: Vector) -> Vector:
        vector = [jnp.zeros_like(x) for x in point]
        vector[group] = [zeros + x for zeros, x in zip(vector[group], part, strict=True)]
        return product(vector)[group]

    return apply


@dataclasses.dataclass(frozen=True)
class _RowLayout:
    """Outputs as one array, such that the Hessian couples entries only along its last axis."""

    shapes: list[tuple[int, ...]]
    axes: tuple[int, ...]  # The coupled axes of a single output. Several outputs make one row.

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

    def by_rows(self, product: VectorMap) -> ArrayMap:
        return lambda rows: self.join(product(self.split(rows)))


def _root_of_group(here: VectorMap, typical: VectorMap, point: Vector, signs: Vector) -> Vector:
    structure = Structure(Graph.trace(here, point))
    ones = [jnp.ones_like(x) for x in point]
    if structure.is_diagonal:
        leaves = zip(here(ones), typical(ones), signs, strict=True)
        return [roots.roots(curvatures, usual) * z for curvatures, usual, z in leaves]
    rows = _RowLayout([x.shape for x in point], structure.coupled_axes())
    z = rows.join(signs)
    length = z.shape[-1]
    rank = structure.rank_beside_diagonal(z.size // length)
    if length > _SMALL_ROW and rank <= min(_MAX_RANK, length // 4):
        usual, diagonal = (
            rows.join(each.product(each.fixed_values([]), ones, without_sums=True))
            for each in (Structure(Graph.trace(typical, point)), structure)
        )
        return rows.split(roots.low_rank_root(rows.by_rows(here), diagonal, usual, int(rank), z))
    if length > _MAX_DENSE:
        raise ValueError(
            f"`loss` couples {length:,} outputs, and not just through a few sums. That is too many "
            f"to factor its Hessian (the limit is {_MAX_DENSE:,}). Use a named loss, "
            "`fisher_diagonal`, or `diagonal(gauss_newton_matvec(...), ...)`."
        )
    return rows.split(roots.dense_root(rows.by_rows(here), rows.by_rows(typical), z))
