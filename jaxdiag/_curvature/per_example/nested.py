"""The backward pass through `remat`, `cond` and `scan`.

Each runs its body again, and sweeps it at once. So only one body's values are held at a time, and
every stream goes back in the one pass.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._curvature.per_example.signals import Diagonal, Signal
from jaxdiag._curvature.per_example.terms import Term
from jaxdiag._tracing.buffers import zeros_of, zeros_of_result
from jaxdiag._tracing.graph import Graph, Op
from jaxdiag._tracing.programs import switch, traced
from jaxdiag._tracing.sharding import varying_like
from jaxdiag._vectors import trees
from jaxdiag._vectors.trees import Vector

if TYPE_CHECKING:
    from jaxdiag._curvature.per_example.sweep import Scope


class _Outward(NamedTuple):
    """What a body sends to the values outside it. Two of them add up."""

    signals: dict[int, Signal]
    terms: list[Term]

    def plus(self, other: "_Outward") -> "_Outward":
        signals = {v: signal.plus(other.signals[v]) for v, signal in self.signals.items()}
        return _Outward(signals, jax.tree.map(jnp.add, self.terms, other.terms))

    def deliver(self, scope: "Scope") -> None:
        for value, signal in self.signals.items():
            scope.send(value, signal)
        scope.terms += self.terms


def pull_back(scope: "Scope", op: Op, arrived: list[Signal]) -> None:
    rules = {"remat2": _remat, "cond": _cond, "scan": _scan}
    rules[op.name](scope, op, arrived)


def _remat(scope: "Scope", op: Op, arrived: list[Signal]) -> None:
    read = {v: scope.tape.values[v] for v in sorted(op.reads & scope.plan.active)}
    # The barrier keeps the compiler from running the body early, or from reusing its first run.
    later = varying_like(scope.sweep.indices, read)
    read, arrived, _ = jax.lax.optimization_barrier((read, arrived, later))
    inner = scope.inner(op.bodies[0], read)
    inner.run(arrived)
    _Outward(inner.signals, inner.terms).deliver(scope)


def _cond(scope: "Scope", op: Op, arrived: list[Signal]) -> None:
    def sweep(body: Graph) -> _Outward:
        inner = scope.inner(body, {})
        inner.run(arrived)
        return _Outward(inner.signals, inner.terms)

    calls = [traced(lambda body=body: sweep(body)) for body in op.bodies]

    def taking(branch: int) -> list[_Outward]:
        return [call() if i == branch else zeros_of_result(call) for i, call in enumerate(calls)]

    branches = [functools.partial(taking, branch) for branch in range(len(calls))]
    for outward in switch(op.eqn, scope.tape.values[op.inputs[0]], branches):
        outward.deliver(scope)


class _Step(NamedTuple):
    """What one step of a scan is given."""

    number: jax.Array
    inputs: Vector
    arrived: list[Signal]  # At the step's part of the stacked results.


class _Stacked(NamedTuple):
    """What each step adds a row to."""

    sliced: list[Signal]
    terms: list[Term]


def _scan(scope: "Scope", op: Op, arrived: list[Signal]) -> None:
    (body,) = op.bodies
    carried = op.num_carried
    length = op.eqn.params["length"]

    def step(carry: list[Signal], given: _Step) -> tuple[list[Signal], _Outward, _Stacked]:
        inner = scope.inner(body, dict(zip(body.inputs, given.inputs, strict=True)), given.number)
        inner.run(carry + given.arrived)
        at_inputs = [inner.signals.pop(v, Signal()) for v in body.inputs]
        summed, stacked = _sort_terms(scope, inner.terms, length)
        outward = _Outward(inner.signals, summed)
        return (
            _filled(scope, op, at_inputs[:carried]),
            outward,
            _Stacked(at_inputs[carried:], stacked),
        )

    slices = [jnp.asarray(scope.tape.values[v]) for v in op.inputs[carried:]]
    steps = _Step(
        jnp.arange(length, dtype=jnp.int32),
        scope.tape.carries[op] + slices,
        [signal.steps_first() for signal in arrived[carried:]],
    )
    last = _filled(scope, op, arrived[:carried])
    once = traced(step, last, jax.tree.map(lambda x: x[0], steps))
    _, nothing, _ = zeros_of_result(once)

    def add_step(
        state: tuple[list[Signal], _Outward], given: _Step
    ) -> tuple[tuple[list[Signal], _Outward], _Stacked]:
        carry, outward, stacked = once(state[0], given)
        return (carry, state[1].plus(outward)), stacked

    (first, outward), stacked = jax.lax.scan(
        add_step,
        (last, nothing),
        steps,
        reverse=not op.eqn.params["reverse"],
        unroll=op.eqn.params["unroll"],
    )
    outward.deliver(scope)
    scope.terms += stacked.terms
    at_operands = first + [signal.steps_in_place() for signal in stacked.sliced]
    for value, signal in zip(op.inputs, at_operands, strict=True):
        scope.send(value, signal)


def _filled(scope: "Scope", op: Op, signals: list[Signal]) -> list[Signal]:
    """Signals of a scan's carry, with zeros for all that some other step may send."""
    plan = scope.plan
    filled = []
    for signal, inner, outer in zip(signals, op.bodies[0].inputs, op.outputs, strict=False):
        zeros = Signal()
        if inner in plan.active or outer in plan.active:
            like = zeros_of(plan.graph.types[inner])
            zeros = Signal(
                like if plan.second_order else None,
                scope.zero_streams(inner) if inner in plan.flows or outer in plan.flows else None,
                Diagonal(trees.widen(like)) if scope.sweep.carries_curvature else None,
            )
        filled.append(zeros.plus(signal))
    return filled


def _sort_terms(scope: "Scope", terms: list[Term], length: int) -> tuple[list[Term], list[Term]]:
    """The terms of weights that every step shares: those to add up, and those to stack.

    The steps' gradients must be added before the product. Stacked terms are added by one matrix
    product, which is faster, but over many steps the pieces' gradients take less memory.
    """
    summed, stacked = [], []
    copies = scope.plan.sides * len(scope.sweep.indices)
    for term in terms:
        weight = scope.tape.values[term.use.weight]
        if term.written_out or length * term.size > 2 * copies * term.use.pieces * weight.size:
            summed.append(term.write_out(weight))
        else:
            stacked.append(term)
    return summed, stacked
