"""The forward pass. It keeps what the backward pass needs, but nothing from inside a body."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from jaxdiag._core.vectors.trees import Vector
from jaxdiag._curvature.backprop.derivative import Derivative
from jaxdiag._programs.dataflow.graph import Environment, Graph, Op
from jaxdiag._programs.tracing.control_flow import Control, scan_options, switch


@dataclasses.dataclass(frozen=True)
class Tape:
    graph: Graph
    values: Environment
    derivatives: dict[Op, Derivative]
    carries: dict[Op, Vector]  # What each step of a scan started from.

    @classmethod
    def record(cls, graph: Graph, given: Environment, active: set[int]) -> "Tape":
        """Runs `graph`. `given` has its inputs, and the outer values that it reads."""
        tape = cls(graph, graph.constants | given, {}, {})
        for op in graph.ops:
            operands = [tape.values[v] for v in op.inputs]
            if op.bodies:
                results = tape._run_nested(op, operands)
            elif active.isdisjoint(op.outputs):
                results = op.apply(operands)
            else:
                tape.derivatives[op] = Derivative.of(op, operands, active)
                results = tape.derivatives[op].outputs
            tape.values.update(zip(op.outputs, results, strict=True))
        return tape

    def outputs(self) -> Vector:
        return [jnp.asarray(self.values[v]) for v in self.graph.outputs]

    def _run_nested(self, op: Op, operands: Vector) -> Vector:
        def run(body: Graph, inputs: Vector) -> Vector:
            given = self.values | dict(zip(body.inputs, inputs, strict=True))
            return Tape.record(body, given, set()).outputs()

        if op.control is Control.COND:
            branches = [functools.partial(run, body, []) for body in op.bodies]
            return switch(op.eqn, operands[0], branches)
        if op.control is Control.REMAT:
            return run(op.bodies[0], [])
        carried = op.num_carried

        def step(carry: Vector, slices: Vector) -> tuple[Vector, tuple[Vector, Vector]]:
            results = run(op.bodies[0], carry + slices)
            return results[:carried], (results[carried:], carry)

        options = scan_options(op.eqn)
        start, slices = operands[:carried], operands[carried:]
        last, by_step = jax.lax.scan(step, start, slices, **options)
        stacked, self.carries[op] = by_step
        return last + stacked
