"""Pulling cotangents back through one operation, by JAX's own rules."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.buffers import zeros_of
from jaxdiag._core.runtime.modes import check_compiles, explained
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._programs.dataflow.graph import Graph, Op
from jaxdiag._programs.tracing.control_flow import Control, contains
from jaxdiag._programs.tracing.programs import traced


@dataclasses.dataclass(frozen=True)
class Derivative:
    """An operation at given operands, as a function of the active ones."""

    op: Op
    positions: list[int]  # Of the active operands.
    results: list[int]  # The active results' values.
    function: Callable[[Vector], tuple[Vector, list[Any]]]  # The active results, and all.
    point: Vector
    outputs: list[Any]
    pull_back: Callable[[Vector], tuple[Vector]]

    @classmethod
    def of(cls, op: Op, operands: Sequence[Any], active: set[int]) -> "Derivative":
        positions = [i for i, v in enumerate(op.inputs) if v in active]

        def function(point: Vector) -> tuple[Vector, list[Any]]:
            varied = dict(zip(positions, point, strict=True))
            outputs = op.apply([varied.get(i, x) for i, x in enumerate(operands)])
            return [x for v, x in zip(op.outputs, outputs, strict=True) if v in active], outputs

        point = [jnp.asarray(operands[i]) for i in positions]
        _, pull_back, outputs = jax.vjp(function, point, has_aux=True)
        results = [v for v in op.outputs if v in active]
        return cls(op, positions, results, function, point, outputs, pull_back)

    def pull_probes(self, probes: Vector, gradient: Vector | None) -> Vector:
        """Pulls back arrays of shape (sides, probes, …).

        In a Hessian, Jᵀ·M·J, a custom rule makes the two Jacobians differ. The left one is the
        rule, linearized at the `gradient` that it is given: it need not be linear, as when it
        clips. The right one differentiates the value that the rule returned.
        """
        if gradient is None or not contains(self.op.eqn, Control.CUSTOM_RULE):
            leading = probes[0].shape[:2]
            rows = [x.reshape(-1, *x.shape[2:]) for x in probes]
            return [x.reshape(leading + x.shape[1:]) for x in jax.vmap(self.pull_back)(rows)[0]]
        left = self.pull_back
        if contains(self.op.eqn, Control.CUSTOM_VJP):
            left = jax.linearize(self.pull_back, gradient)[1]
        right = jax.vjp(lambda x: jax.vjp(self.function, x, has_aux=True)[0], self.point)[1]
        (u,) = jax.vmap(left)([x[0] for x in probes])
        (w,) = jax.vmap(right)([x[1] for x in probes])
        return [jnp.stack(sides) for sides in zip(u, w, strict=True)]


def stand_in(graph: Graph, value: int) -> jax.Array:
    """An array of a value's type, to trace with."""
    return graph.constants[value] if value in graph.constants else zeros_of(graph.types[value])


def traced_pull_back(graph: Graph, op: Op, active: set[int], sides: int) -> Graph:
    """The program of `pull_probes`, for one probe."""
    results = [graph.types[v] for v in op.outputs if v in active]

    def pull(probes: Vector) -> Vector:
        operands = [stand_in(graph, v) for v in op.inputs]
        gradient = [zeros_of(aval) for aval in results] if sides == 2 else None
        return Derivative.of(op, operands, active).pull_probes(probes, gradient)

    examples = [jnp.broadcast_to(zeros_of(aval), (sides, 1, *aval.shape)) for aval in results]
    with explained(op.name):
        program = traced(pull, examples).program
        check_compiles(program)
    return Graph.of(program)
