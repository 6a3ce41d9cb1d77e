"""A block's own curvature M: the Hessian, in its inputs, of its outputs times their gradient."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._curvature.per_example import flows
from jaxdiag._curvature.per_example.flows import Flow
from jaxdiag._curvature.per_example.plan import stand_in
from jaxdiag._curvature.per_example.sweep import Scope
from jaxdiag._curvature.propagation.blocks import Block
from jaxdiag._tracing import programs
from jaxdiag._tracing.buffers import zeros_of
from jaxdiag._tracing.derivatives import check_compiles, explained
from jaxdiag._tracing.graph import Graph, Op
from jaxdiag._tracing.primitives import Trait
from jaxdiag._tracing.sharding import varying_like
from jaxdiag._vectors import trees
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Vector


def as_real(x: jax.Array) -> jax.Array:
    """A complex array's two parts, along a new last axis."""
    return jnp.stack([x.real, x.imag], -1) if trees.is_complex(x) else x


@dataclasses.dataclass(frozen=True)
class Product:
    """M at one point. All vectors are real, and results are in float32 or wider."""

    like: Vector
    apply: Callable[[Vector], Vector]  # v ↦ Mᵀv
    # The diagonal D that is left when every sum in that product is dropped. Each sum is of low
    # rank, so for a softmax or a norm, M − D has rank 3 at most in each row.
    without_sums: Callable[[], Vector]


class Curvature:
    """The program of v ↦ Mᵀv for one group of a block's inputs, and the structure that it shows."""

    def __init__(self, block: Block, group: list[int]) -> None:
        self.block = block
        self.group = group
        graph = block.graph
        made = {v for op in block.ops for v in op.outputs}
        read = sorted({v for op in block.ops for v in op.inputs} - made)
        self._read = [v for v in read if v not in graph.constants]
        operands = [stand_in(graph, v) for v in self._read]
        gradient = [zeros_of(graph.types[v]) for v in block.outputs]
        vector = [as_real(zeros_of(graph.types[v])) for v in group]
        opaque = [op.name for op in block.ops if not op.has(Trait.ENTRYWISE | Trait.LINEAR)]
        with explained("`, `".join(opaque or [block.ops[-1].name])):
            program = programs.traced(self._product, vector, operands, gradient).program
            check_compiles(program)
        self._program = Graph.of(program)
        self._vector = self._program.inputs[: len(group)]
        self._linear = self._program.downstream(self._vector)

    def _product(self, vector: Vector, operands: Vector, gradient: Vector) -> Vector:
        given = dict(zip(self._read, operands, strict=True))

        def outputs(parts: Vector) -> Vector:
            inputs = {
                v: jax.lax.complex(x[..., 0], x[..., 1]) if trees.is_complex(given[v]) else x
                for v, x in zip(self.group, parts, strict=True)
            }
            values = self.block.graph.run(self.block.ops, given | inputs)
            return [values[v] for v in self.block.outputs]

        def pulled_back(parts: Vector) -> Vector:
            return jax.vjp(outputs, parts)[1](gradient)[0]

        return jax.vjp(pulled_back, [as_real(given[v]) for v in self.group])[1](vector)[0]

    @property
    def is_zero(self) -> bool:
        """As for ReLU, and for a scale that enters linearly."""
        return self._linear.isdisjoint(self._program.outputs)

    @functools.cached_property
    def is_diagonal(self) -> bool:
        real = not any(trees.is_complex(self.block.graph.types[v]) for v in self.group)
        return real and flows.is_diagonal(self._program, self._vector)

    @functools.cached_property
    def flows(self) -> list[Flow]:
        """For each input, the flow of z and Mᵀz together, where z has independent entries."""
        start = {v: flows.independent((self, v), self._program.shape(v)) for v in self._vector}
        found = flows.pushed(self._program, start)
        for own, result in zip(self._vector, self._program.outputs, strict=True):
            flows.add(start, own, found.get(result, start[own]))
        return [start[v] for v in self._vector]

    def coupled_axes(self) -> tuple[int, ...]:
        """The axes of the one input along which M couples any entry with any other."""
        shape = self._program.shape(self._vector[0])
        return tuple(a for a, split in enumerate(self.flows[0]) if split.pieces == 1 < shape[a])

    @property
    def works_by_rows(self) -> bool:
        """Whether it couples only the last axis of one real input, as a layer norm does."""
        first = self.block.graph.types[self.group[0]]
        alone = len(self.group) == 1 and not trees.is_complex(first)
        return alone and self.coupled_axes() == (first.ndim - 1,)

    def at(self, scope: Scope) -> Product:
        """M, when the gradient has arrived at the block's outputs."""
        program = self._program
        operands = [scope.tape.values[v] for v in self._read]
        given = operands + [scope.gradient(v) for v in self.block.outputs]
        linear = [op for op in program.ops if not self._linear.isdisjoint(op.outputs)]
        fixed = program.run(
            [op for op in program.ops if self._linear.isdisjoint(op.outputs)],
            dict(zip(program.inputs[len(self.group) :], given, strict=True)),
        )
        like = [as_real(jnp.asarray(scope.tape.values[v])) for v in self.group]
        space = Space.of(like, "block")

        def run(vector: Vector, apply: Callable[[Op, list[Any]], list[Any]] = Op.apply) -> Vector:
            typed = [varying_like(x, y) for x, y in zip(space.cast(vector), like, strict=True)]
            values = program.run(linear, fixed | dict(zip(self._vector, typed, strict=True)), apply)
            return [trees.widen(jnp.asarray(values[v])) for v in program.outputs]

        def drop_sums(op: Op, operands: list[Any]) -> list[Any]:
            if op.has(Trait.ENTRYWISE | Trait.MOVES):
                return op.apply(operands)
            return [zeros_of(program.types[v]) for v in op.outputs]

        def without_sums() -> Vector:
            return run(
                [jnp.ones_like(x) for x in like], Op.apply if self.is_diagonal else drop_sums
            )

        return Product(like, run, without_sums)
