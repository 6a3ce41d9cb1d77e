"""The backward pass through `remat`, `cond` and `scan`.

Each runs its body again, and goes back through it at once. So only one body's values are held at a
time, and every cotangent goes back in the one pass.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.buffers import zeros_of, zeros_of_result
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._curvature.backprop.cotangents import Cotangents, Diagonal
from jaxdiag._curvature.backprop.microbatches import LazyGradient
from jaxdiag._curvature.backprop.state import State
from jaxdiag._programs.dataflow.graph import Graph, Op
from jaxdiag._programs.tracing.control_flow import Control, switch
from jaxdiag._programs.tracing.programs import traced

RunBackward: TypeAlias = Callable[[State, Sequence[Cotangents]], None]
"""The backward pass through one body, from the cotangents of its outputs."""


class _Outward(NamedTuple):
    """What a body sends to the values outside it. Two of them add up."""

    arrived: dict[int, Cotangents]
    waiting: list[LazyGradient]

    def plus(self, other: "_Outward") -> "_Outward":
        arrived = {v: each.plus(other.arrived[v]) for v, each in self.arrived.items()}
        return _Outward(arrived, jax.tree.map(jnp.add, self.waiting, other.waiting))

    def deliver(self, state: State) -> None:
        for value, cotangents in self.arrived.items():
            state.send(value, cotangents)
        state.waiting += self.waiting


def pull_back(state: State, op: Op, arrived: list[Cotangents], run: RunBackward) -> None:
    ways = {Control.REMAT: _remat, Control.COND: _cond, Control.SCAN: _scan}
    ways[op.control](state, op, arrived, run)


def _remat(state: State, op: Op, arrived: list[Cotangents], run: RunBackward) -> None:
    read = {v: state.tape.values[v] for v in sorted(op.reads & state.plan.active)}
    # The barrier keeps the compiler from running the body early, or from reusing its first run.
    later = varying_like(state.whole.indices, read)
    read, arrived, _ = jax.lax.optimization_barrier((read, arrived, later))
    inner = state.of_body(op.bodies[0], read)
    run(inner, arrived)
    _Outward(inner.arrived, inner.waiting).deliver(state)


def _cond(state: State, op: Op, arrived: list[Cotangents], run: RunBackward) -> None:
    def through(body: Graph) -> _Outward:
        inner = state.of_body(body, {})
        run(inner, arrived)
        return _Outward(inner.arrived, inner.waiting)

    calls = [traced(functools.partial(through, body)) for body in op.bodies]

    def taking(branch: int) -> list[_Outward]:
        return [call() if i == branch else zeros_of_result(call) for i, call in enumerate(calls)]

    branches = [functools.partial(taking, branch) for branch in range(len(calls))]
    for outward in switch(op.eqn, state.tape.values[op.inputs[0]], branches):
        outward.deliver(state)


class _ToStep(NamedTuple):
    """What one step of a scan is given."""

    number: jax.Array
    inputs: Vector
    arrived: list[Cotangents]  # At the step's part of the stacked results.


class _Stacked(NamedTuple):
    """What each step adds a row to."""

    sliced: list[Cotangents]
    waiting: list[LazyGradient]


def _scan(state: State, op: Op, arrived: list[Cotangents], run: RunBackward) -> None:
    (body,) = op.bodies
    carried = op.num_carried
    length = op.eqn.params["length"]

    def step(
        carry: list[Cotangents], given: _ToStep
    ) -> tuple[list[Cotangents], _Outward, _Stacked]:
        inner = state.of_body(body, dict(zip(body.inputs, given.inputs, strict=True)), given.number)
        run(inner, carry + given.arrived)
        at_inputs = [inner.arrived.pop(v, Cotangents()) for v in body.inputs]
        summed, stacked = _summed_and_stacked(state, inner.waiting, length)
        outward = _Outward(inner.arrived, summed)
        return (
            _filled(state, op, at_inputs[:carried]),
            outward,
            _Stacked(at_inputs[carried:], stacked),
        )

    slices = [jnp.asarray(state.tape.values[v]) for v in op.inputs[carried:]]
    steps = _ToStep(
        jnp.arange(length, dtype=jnp.int32),
        state.tape.carries[op] + slices,
        [each.steps_first() for each in arrived[carried:]],
    )
    last = _filled(state, op, arrived[:carried])
    once = traced(step, last, jax.tree.map(lambda x: x[0], steps))
    _, nothing, _ = zeros_of_result(once)

    def add_step(
        so_far: tuple[list[Cotangents], _Outward], given: _ToStep
    ) -> tuple[tuple[list[Cotangents], _Outward], _Stacked]:
        carry, outward, stacked = once(so_far[0], given)
        return (carry, so_far[1].plus(outward)), stacked

    (first, outward), stacked = jax.lax.scan(
        add_step,
        (last, nothing),
        steps,
        reverse=not op.eqn.params["reverse"],
        unroll=op.eqn.params["unroll"],
    )
    outward.deliver(state)
    state.waiting += stacked.waiting
    # A carry that has a place for a diagonal only at the last step brings back zeros in it.
    first = [
        each if v in state.plan.curved else each._replace(diagonal=None)
        for v, each in zip(body.inputs, first, strict=False)
    ]
    at_operands = first + [each.steps_in_place() for each in stacked.sliced]
    for value, cotangents in zip(op.inputs, at_operands, strict=True):
        state.send(value, cotangents)


def _filled(state: State, op: Op, carry: list[Cotangents]) -> list[Cotangents]:
    """The cotangents of a scan's carry, with zeros for all that some other step may send."""
    plan = state.plan
    filled = []
    for cotangents, inner, outer in zip(carry, op.bodies[0].inputs, op.outputs, strict=False):
        zeros = Cotangents()
        if inner in plan.active or outer in plan.active:
            like = zeros_of(plan.graph.types[inner])
            is_probed = inner in plan.independence or outer in plan.independence
            zeros = Cotangents(
                like if plan.second_order else None,
                state.zero_probes(inner) if is_probed else None,
                Diagonal(trees.widen(like))
                if inner in plan.curved or outer in plan.curved
                else None,
            )
        filled.append(zeros.plus(cotangents))
    return filled


def _summed_and_stacked(
    state: State, waiting: list[LazyGradient], length: int
) -> tuple[list[LazyGradient], list[LazyGradient]]:
    """The gradients of weights that every step shares: those to add up, and those to stack.

    The steps' gradients must be added before the product. Stacked ones are added by one matrix
    product, which is faster, but over many steps it takes less memory to write them out.
    """
    summed, stacked = [], []
    copies = state.plan.sides * len(state.whole.indices)
    for lazy in waiting:
        weight = state.tape.values[lazy.layer.weight]
        written = copies * lazy.layer.microbatches * weight.size
        if lazy.written_out or length * lazy.size > 2 * written:
            summed.append(lazy.write_out(weight))
        else:
            stacked.append(lazy)
    return summed, stacked
