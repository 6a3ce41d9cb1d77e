"""Warnings for a model that runs, but is probably not the one that its user means."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend import core

from jaxdiag import _checks as checks
from jaxdiag._programs.dataflow.graph import Graph, Op
from jaxdiag._programs.operations import Linearity, rule_of
from jaxdiag._programs.operations.effects import Random, writes_to_ref
from jaxdiag._programs.operations.entrywise import Choice, Positive, Sum
from jaxdiag._programs.operations.reduction import Total
from jaxdiag._programs.operations.shape import Move
from jaxdiag._programs.tracing import compat, programs
from jaxdiag._programs.tracing.control_flow import Control
from jaxdiag._programs.tracing.fixed_point import closure


def check_one_example(name: str, program: core.ClosedJaxpr, num_parameters: int) -> None:
    """`program` takes the parameters' leaves, and then those of one example."""
    graph = Graph.of(program, nested=True)
    if _averages_in_batch_norm(program) or _subtracts_itself(graph):
        checks.warn(
            f"`{name}` takes batch statistics, as batch norm does in training mode, but it is "
            "given one example at a time. The result is not that of the model you train. Pass "
            "`batched=True`, or use the running averages."
        )
    if _draws_apart_from(graph, graph.inputs[num_parameters:]):
        checks.warn(
            f"`{name}` draws random numbers, as dropout does, but it is given one example at a "
            "time, so all examples share one mask. Pass `batched=True`, or put a key for each "
            "example in `batch`."
        )
    if writes_to_ref(program):
        checks.warn(
            f"`{name}` writes to a `Ref`, which hides its layers, so each example needs a copy of "
            "the parameters. To save that memory and time, write it with `x.at[...].set(...)`."
        )


def check_logits(name: str, loss: str, program: core.ClosedJaxpr) -> None:
    if _ends_in_probabilities(program):
        checks.warn(
            f'"{loss}" takes logits, but `{name}` ends in a softmax or a sigmoid, which is then '
            "applied twice. Return the logits: in Keras, give the last layer `activation=None`."
        )


def _ends_in_probabilities(program: core.ClosedJaxpr) -> bool:
    """Whether its result is a sigmoid or an exponential, perhaps divided, clipped or masked."""
    graph = Graph.of(program, nested=True)
    found: set[int] = set()
    for step in graph.steps():
        causes: Sequence[int] = step.inputs
        if isinstance(step, Op):
            is_rule = step.control & Control.CUSTOM_RULE
            if step.is_a(Positive) or (
                is_rule and _ends_in_probabilities(programs.bodies(step.eqn)[0])
            ):
                found.update(step.outputs)
            if step.rule.linearity is Linearity.LINEAR_IN_FIRST:
                causes = causes[:1]
            elif not step.is_a(Move, Choice):
                continue
        if not found.isdisjoint(causes):
            found.update(step.outputs)
    return graph.outputs[0] in found


def _draws_apart_from(graph: Graph, example: list[int]) -> bool:
    """Whether it draws random numbers from a key that does not come from the example."""
    steps = list(graph.steps())
    own = closure(example, [(step.inputs, step.outputs) for step in steps])
    shared = [op for op in steps if isinstance(op, Op) and own.isdisjoint(op.inputs)]
    return any(isinstance(rule_of(eqn), Random) for op in shared for eqn in programs.within(op.eqn))


def _averages_in_batch_norm(program: core.ClosedJaxpr) -> bool:
    """Flax linen and Equinox name the operations of each layer."""
    sums = (eqn for eqn in programs.equations(program) if isinstance(rule_of(eqn), Total))
    return any("BatchNorm" in compat.scopes(eqn) for eqn in sums)


def _subtracts_itself(graph: Graph) -> bool:
    """Whether it computes x − mean(x) for a mean over one number, which is always 0."""
    origins: dict[int, int] = {}
    means: set[int] = set()
    for op in (step for step in graph.steps() if isinstance(step, Op)):
        sources = [origins.get(v, v) for v in op.inputs]
        if op.rule == Sum(signs=(1, -1)) and sources[0] == sources[1] and op.inputs[1] in means:
            return True
        divides = op.rule.linearity is Linearity.LINEAR_IN_FIRST
        averages = divides and _is_one(graph.constants.get(op.inputs[1]))
        passes_on = averages or op.is_a(Move, Total)
        if passes_on and graph.size(op.outputs[0]) == graph.size(op.inputs[0]):
            origins[op.outputs[0]] = sources[0]
            if averages or op.inputs[0] in means:
                means.add(op.outputs[0])
    return False


def _is_one(constant: Any) -> bool:
    known = checks.on_host(constant) if np.ndim(constant) == 0 else None
    return known is not None and bool(known == 1)
