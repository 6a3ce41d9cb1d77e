"""The parts of H = Σ JᵦᵀMᵦJᵦ, for the blocks b of a loss."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._curvature.propagation.blocks import Block, find_blocks
from jaxdiag._tracing import primitives, programs
from jaxdiag._tracing.buffers import zeros_of
from jaxdiag._tracing.graph import Graph
from jaxdiag._tracing.sharding import varying_like
from jaxdiag._vectors import trees
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Vector

Linear = Callable[[Vector], Vector]


@dataclasses.dataclass(frozen=True)
class Curvature:
    inputs: list[int]
    product: Linear  # v ↦ Mᵀv, in float32 or wider.
    is_last: bool  # No block lies between this one and the loss.
    tied_weight: int | None


class ChainRule:
    def __init__(self, graph: Graph, point: Vector) -> None:
        self._graph, self.point, self.leaves = graph, point, graph.inputs
        blocks = find_blocks(graph)
        self._home = {op: i for i, block in enumerate(blocks) for op in block.ops}
        self.values, self._adjoints = self._forward_and_back()
        all_inputs = {v for block in blocks for group in block.groups for v in group}
        self.curvatures = [
            Curvature(
                group,
                self._product(block, group),
                graph.downstream(v for op in block.ops for v in op.outputs).isdisjoint(all_inputs),
                block.tied_weight,
            )
            for block in blocks
            for group in block.groups
            if any(map(graph.size, group))
        ]

    def _forward_and_back(self) -> tuple[dict[int, Any], dict[int, jax.Array]]:
        """Every value, and the loss's gradient in its uses outside the block that made it."""
        graph, home = self._graph, self._home

        def exits(value: int, reader: Any) -> bool:
            maker = graph.maker.get(value)
            inexact = trees.is_inexact(graph.types[value])
            return maker in home and home[maker] != home.get(reader) and inexact

        def loss(nudges: dict[int, jax.Array]) -> tuple[jax.Array, dict[int, Any]]:
            values = dict(zip(self.leaves, self.point, strict=True))

            def read(v: int, reader: Any) -> Any:
                value = graph.constants[v] if v in graph.constants else values[v]
                return value + nudges[v] if exits(v, reader) else value

            for op in graph.ops:
                results = op.apply([read(v, op) for v in op.inputs])
                values.update(zip(op.outputs, results, strict=True))
            return jnp.asarray(read(graph.outputs[0], None)), values

        reads = [(v, op) for op in graph.ops for v in op.inputs] + [(graph.outputs[0], None)]
        zeros = {v: zeros_of(graph.types[v]) for v, op in reads if exits(v, op)}
        adjoints, values = jax.grad(loss, has_aux=True)(zeros)
        return values, adjoints

    def _product(self, block: Block, group: list[int]) -> Linear:
        outputs = [v for op in block.ops for v in op.outputs if v in self._adjoints]

        def run(inputs: Vector) -> Vector:
            values = self._graph.run(block.ops, self.values | dict(zip(group, inputs, strict=True)))
            return [values[v] for v in outputs]

        def gradient(inputs: Vector) -> Vector:
            return jax.vjp(run, inputs)[1]([self._adjoints[v] for v in outputs])[0]

        here = [self.values[v] for v in group]
        space, pull_back = Space.of(here, "block"), jax.vjp(gradient, here)[1]

        def product(v: Vector) -> Vector:
            return list(
                map(trees.widen, pull_back(list(map(varying_like, space.cast(v), here)))[0])
            )

        return product

    def leaves_behind(self, values: list[int]) -> set[int]:
        """The parameter leaves that `values` are computed from."""
        read = {v for op in self._graph.needed(values) for v in op.inputs}
        return (read | set(values)) & set(self.leaves)

    def pull_backs(self, wanted: list[int]) -> tuple[Linear, Linear]:
        """Jᵀ for the values `wanted`, as the first and the second differentiation see it.

        They differ only under custom rules: the first uses a rule, and the second differentiates
        the value that the rule returned.
        """
        graph, point = self._graph, self.point

        def values(point: Vector) -> Vector:
            return graph.evaluate(wanted, point)

        second = jax.vjp(lambda point: jax.vjp(values, point)[0], point)[1]
        if all(
            primitives.name(eqn) != "custom_vjp_call" for eqn in programs.equations(graph.program)
        ):
            first = jax.vjp(values, point)[1]
            return lambda u: first(u)[0], lambda w: second(w)[0]
        # A backward rule need not be linear, as when it clips: linearize it where it is used.
        (loss, *found), both = jax.vjp(lambda p: graph.evaluate(graph.outputs + wanted, p), point)
        linear = jax.linearize(
            lambda u: both([jnp.ones_like(loss), *u])[0], list(map(jnp.zeros_like, found))
        )[1]
        return linear, lambda w: second(w)[0]
