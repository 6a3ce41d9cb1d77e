"""The structure of a curvature matrix M, read off the program of v ↦ Mv.

Most that a network has are a diagonal plus a matrix of low rank in each row. Softmax, for example,
gives Mv = p∘v − p·Σ(p∘v). All that passes through the sum has rank 1, and the rest is diagonal.
"""

import dataclasses
import functools
import math
from collections.abc import Hashable

import jax.numpy as jnp

from jaxdiag._core.runtime.buffers import zeros_of
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._programs.dataflow import independence
from jaxdiag._programs.dataflow.graph import Environment, Graph, Op
from jaxdiag._programs.dataflow.independence import Independence
from jaxdiag._programs.operations.entrywise import Entrywise
from jaxdiag._programs.operations.shape import Move
from jaxdiag._programs.tracing.programs import Operands


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """The graph has an output for each leaf of v. Those leaves are its first inputs."""

    graph: Graph

    @property
    def vector(self) -> list[int]:
        return self.graph.inputs[: len(self.graph.outputs)]

    @functools.cached_property
    def _linear(self) -> set[int]:
        """The values that depend on v."""
        return self.graph.downstream(self.vector)

    @property
    def is_zero(self) -> bool:
        return self._linear.isdisjoint(self.graph.outputs)

    @functools.cached_property
    def couples_leaves(self) -> bool:
        for value, own in zip(self.vector, self.graph.outputs, strict=True):
            reached = self.graph.downstream([value])
            if sum(v in reached for v in self.graph.outputs) > (own in reached):
                return True
        return False

    @functools.cached_property
    def independence(self) -> list[Independence]:
        """For each leaf, that of z and Mz together, where z has independent entries."""
        known = {v: self._of_signs((self, v), v) for v in self.vector}
        found = independence.pushed(self.graph, known)
        for own, result in zip(self.vector, self.graph.outputs, strict=True):
            independence.add(known, own, found.get(result, known[own]))
        return [known[v] for v in self.vector]

    def _of_signs(self, source: Hashable, value: int) -> Independence:
        return independence.of_signs(source, self.graph.shape(value))

    def coupled_axes(self, leaf: int = 0) -> tuple[int, ...]:
        """Those along which M couples any entries at all."""
        axes = zip(self.independence[leaf], self.graph.shape(self.vector[leaf]), strict=True)
        return tuple(axis for axis, (parts, length) in enumerate(axes) if parts.count < length)

    @functools.cached_property
    def is_diagonal(self) -> bool:
        leaves = range(len(self.vector))
        return not (self.couples_leaves or any(self.coupled_axes(leaf) for leaf in leaves))

    @functools.cached_property
    def _sums(self) -> list[Op]:
        """Where v is first combined or shrinks. Their size bounds the rank of what passes them."""
        whole = set(self.vector)
        sums = []
        for op in [] if self.is_diagonal else self.graph.ops:
            read = [self.graph.size(v) for v in op.inputs if v in whole]
            if not read:
                continue
            shrinks = sum(self.graph.size(v) for v in op.outputs) < max(read)
            if shrinks or not op.is_a(Entrywise, Move):
                sums.append(op)
            else:
                whole.update(op.outputs)
        return sums

    def rank_beside_diagonal(self, num_rows: int) -> float:
        """A bound on each row's rank of M − D; infinite if what passes no sum is not diagonal."""
        direct = [op for op in self.graph.ops if op not in self._sums]
        if not Structure(dataclasses.replace(self.graph, ops=direct)).is_diagonal:
            return math.inf
        return math.ceil(
            sum(self.graph.size(v) for op in self._sums for v in op.outputs) / num_rows
        )

    def fixed_values(self, others: Vector) -> Environment:
        """All that does not depend on v, from the graph's other inputs."""
        ops = [op for op in self.graph.ops if self._linear.isdisjoint(op.outputs)]
        inputs = self.graph.inputs[len(self.vector) :]
        return self.graph.run(ops, dict(zip(inputs, others, strict=True)))

    def product(self, fixed: Environment, vector: Vector, *, without_sums: bool = False) -> Vector:
        """Mv; or Dv, for the diagonal D that is left `without_sums`."""

        def apply(op: Op, operands: Operands) -> Operands:
            combines = not (self.is_diagonal or op.is_a(Entrywise, Move))
            if without_sums and (combines or op in self._sums):
                return [zeros_of(self.graph.types[v]) for v in op.outputs]
            return op.apply(operands)

        ops = [op for op in self.graph.ops if not self._linear.isdisjoint(op.outputs)]
        values = self.graph.run(ops, fixed | dict(zip(self.vector, vector, strict=True)), apply)
        return [jnp.asarray(values[v]) for v in self.graph.outputs]
