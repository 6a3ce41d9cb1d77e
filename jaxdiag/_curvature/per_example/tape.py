"""The forward pass. It keeps what the backward pass needs, but nothing from inside a body."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from jaxdiag._curvature.per_example.rules import Derivative
from jaxdiag._tracing import programs
from jaxdiag._tracing.graph import Graph, Op, Values
from jaxdiag._vectors.trees import Vector


@dataclasses.dataclass(frozen=True)
class Tape:
    graph: Graph
    values: Values
    derivatives: dict[Op, Derivative]
    carries: dict[Op, Vector]  # What each step of a scan started from.

    @classmethod
    def record(cls, graph: Graph, given: Values, active: set[int]) -> "Tape":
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

        if op.name == "cond":
            branches = [functools.partial(run, body, []) for body in op.bodies]
            return programs.switch(op.eqn, operands[0], branches)
        if op.name != "scan":
            return run(op.bodies[0], [])
        carried = op.num_carried

        def step(carry: Vector, slices: Vector) -> tuple[Vector, tuple[Vector, Vector]]:
            results = run(op.bodies[0], carry + slices)
            return results[:carried], (results[carried:], carry)

        options = programs.scan_options(op.eqn)
        start, slices = operands[:carried], operands[carried:]
        last, by_step = jax.lax.scan(step, start, slices, **options)
        stacked, self.carries[op] = by_step
        return last + stacked
