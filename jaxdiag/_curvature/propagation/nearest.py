"""Blocks that send back the diagonal of their curvature, and pass on the one that reaches them.

This is exact for a weight that meets the block directly. Further back, the diagonal stands in for
a matrix whose other entries are dropped, as in HesScale (Elsayed et al., arXiv:2406.03276).
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._backprop.backward import Source
from jaxdiag._backprop.cotangents import Cotangents, Diagonal
from jaxdiag._backprop.derivative import Derivative, stand_in
from jaxdiag._backprop.state import State
from jaxdiag._curvature.propagation import factors
from jaxdiag._curvature.propagation.blocks import Block
from jaxdiag._curvature.propagation.sources import Sampled
from jaxdiag._dataflow import independence
from jaxdiag._dataflow.graph import Graph, Op
from jaxdiag._operations.entrywise import Entrywise
from jaxdiag._operations.shape import Move
from jaxdiag._runtime.buffers import zeros_of
from jaxdiag._statistics import norms
from jaxdiag._vectors import trees
from jaxdiag._vectors.trees import Vector


class RowWise(Sampled):
    """A norm over the last axis. A weight moves one entry of each row, so near it diag(M) will do.

    Far from it, a norm acts as a multiple D of the identity in each row. If D's sign varies between
    rows, those terms cancel. If not, as when the loss wants larger outputs, they add up, and can be
    several times the Gauss-Newton term. So the share (ΣD/Σ|D|)² of M is sampled, and reaches
    every weight without bias. The rest goes back as a diagonal.
    """

    def send(self, state: State, signs: Vector) -> None:
        curvature = self._curvature
        state.materialize(curvature.block.outputs)
        product = curvature.at(state)
        (d,) = jax.lax.stop_gradient(product.without_sums())
        share = (d.sum() * factors.inverse(jnp.abs(d).sum())) ** 2
        self.send_share(state, signs, product, share)
        diagonal = factors.diagonal_of_rows(product, curvature.fully_coupled_axes())
        state.send(curvature.group[0], Cotangents(diagonal=Diagonal((1 - share) * diagonal)))


class DiagonalThroughBlock(Source):
    """Takes the diagonal at a block's outputs to its inputs, times the squares of its slopes.

    The block is taken whole, since the slopes of its separate operations would add before they are
    squared. Its sums, such as a norm's mean, are held fixed. With `blocked`, nothing passes.
    """

    def __init__(self, block: Block, *, blocked: bool) -> None:
        self._block = block
        self._blocked = blocked

    def send(self, state: State, signs: Vector) -> None:
        for output in self._block.outputs:
            arrived = state.arrived.get(output, Cotangents())
            if arrived.diagonal is None:
                continue
            state.arrived[output] = arrived._replace(diagonal=None)
            for value in () if self._blocked else self._block.inputs:
                passed = self._passed(state, value, output, arrived.diagonal.mean)
                state.send(value, Cotangents(diagonal=Diagonal(passed)))

    def _passed(self, state: State, value: int, output: int, diagonal: jax.Array) -> jax.Array:
        graph = self._block.graph

        def with_sums_fixed(op: Op, operands: list[Any]) -> list[Any]:
            results = op.apply(operands)
            passes = _is_entrywise(graph, op, state.plan.active)
            return results if passes else jax.lax.stop_gradient(results)

        def run(x: jax.Array) -> jax.Array:
            given = state.tape.values | {value: x}
            return graph.run(self._block.ops, given, with_sums_fixed)[output]

        x = jnp.asarray(state.tape.values[value])
        y, pull_back = jax.vjp(run, x)
        # The transpose of the pull-back stands in for forward mode, which a custom_vjp lacks.
        (slopes,) = jax.vjp(pull_back, jnp.zeros_like(y))[1]((jnp.ones_like(x),))
        # The block works in its own type, whose range may be too narrow for a curvature.
        cotangent = diagonal * trees.widen(slopes)
        finite = jnp.where(jnp.isfinite(cotangent), jnp.abs(cotangent), 0)
        unit, inverse = norms.unit_and_inverse(finite.max())
        (passed,) = pull_back((cotangent * inverse).astype(y.dtype))
        return trees.scaled(trees.widen(passed), unit)


def _is_entrywise(graph: Graph, op: Op, active: set[int]) -> bool:
    """For a custom rule, such as ReLU's, and any other unlisted operation, its derivative tells."""
    if op.is_a(Entrywise, Move):
        return True
    operands = [v for v in op.inputs if v in active]
    results = [v for v in op.outputs if v in active]
    if len(results) != 1 or any(graph.shape(v) != graph.shape(results[0]) for v in operands):
        return False

    def pull_back(cotangent: jax.Array) -> Vector:
        derivative = Derivative.of(op, [stand_in(graph, v) for v in op.inputs], active)
        return derivative.pull_back([cotangent])[0]

    derivative = Graph.trace(pull_back, zeros_of(graph.types[results[0]]))
    own = independence.of_signs(op, graph.shape(results[0]))
    found = independence.pushed(derivative, {derivative.inputs[0]: own})
    return all(found.get(v, own) == own for v in derivative.outputs)
