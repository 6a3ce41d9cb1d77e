"""A block's own curvature M: the Hessian, in its inputs, of its outputs times their gradient."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.buffers import zeros_of
from jaxdiag._core.runtime.modes import check_compiles, explained
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._curvature.backprop.derivative import stand_in
from jaxdiag._curvature.backprop.state import State
from jaxdiag._curvature.propagation.blocks import Block
from jaxdiag._curvature.structure import Structure
from jaxdiag._programs.dataflow.graph import Graph
from jaxdiag._programs.tracing import programs


def as_real(x: jax.Array) -> jax.Array:
    """A complex array's two parts, along a new last axis."""
    return jnp.stack([x.real, x.imag], -1) if trees.is_complex(x) else x


@dataclasses.dataclass(frozen=True)
class CurvatureAt:
    """M at one point. All vectors are real, and results are in float32 or wider."""

    like: Vector
    apply: Callable[[Vector], Vector]  # v ↦ Mᵀv
    without_sums: Callable[[], Vector]  # See `Structure`.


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
        opaque = [op.name for op in block.ops if op.aligned_axes(0) is None]
        with explained("`, `".join(opaque or [block.ops[-1].name])):
            program = programs.traced(self._product, vector, operands, gradient).program
            check_compiles(program)
        self.structure = Structure(Graph.of(program))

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
    def is_diagonal(self) -> bool:
        real = not any(trees.is_complex(self.block.graph.types[v]) for v in self.group)
        return real and self.structure.is_diagonal

    def fully_coupled_axes(self) -> tuple[int, ...]:
        """The axes of the one input along which M couples any entry with any other."""
        parts = self.structure.independence[0]
        return tuple(axis for axis in self.structure.coupled_axes() if parts[axis].count == 1)

    @property
    def works_by_rows(self) -> bool:
        """Whether it couples only the last axis of one real input, as a layer norm does."""
        first = self.block.graph.types[self.group[0]]
        alone = len(self.group) == 1 and not trees.is_complex(first)
        return alone and self.fully_coupled_axes() == (first.ndim - 1,)

    def at(self, state: State) -> CurvatureAt:
        """M, when the gradient has arrived at the block's outputs."""
        operands = [state.tape.values[v] for v in self._read]
        fixed = self.structure.fixed_values(
            operands + [state.gradient(v) for v in self.block.outputs]
        )
        like = [as_real(jnp.asarray(state.tape.values[v])) for v in self.group]
        space = Space.of(like, "block")

        def product(vector: Vector, without_sums: bool = False) -> Vector:
            typed = [varying_like(x, y) for x, y in zip(space.cast(vector), like, strict=True)]
            found = self.structure.product(fixed, typed, without_sums=without_sums)
            return [trees.widen(x) for x in found]

        return CurvatureAt(like, product, lambda: product([jnp.ones_like(x) for x in like], True))
