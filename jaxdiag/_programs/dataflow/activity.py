"""Which values have a derivative that matters: activity analysis, in the words of autodiff."""

from collections.abc import Iterable

import jax.numpy as jnp

from jaxdiag._programs.dataflow.graph import Graph, Link, Op
from jaxdiag._programs.operations import Linearity
from jaxdiag._programs.tracing.fixed_point import closure


def derivative_edge(step: Op | Link) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The values that a step reads, and those that it passes a derivative on to."""
    is_constant = isinstance(step, Op) and step.rule.linearity is Linearity.CONSTANT
    return step.inputs, () if is_constant else step.outputs


def active_values(graph: Graph, parameters: list[int]) -> set[int]:
    """The values on a differentiable path from a parameter to an output."""

    def differentiable(values: Iterable[int]) -> tuple[int, ...]:
        dtypes = {v: getattr(graph.types[v], "dtype", int) for v in values if graph.size(v)}
        return tuple(v for v, dtype in dtypes.items() if jnp.issubdtype(dtype, jnp.inexact))

    pairs = [derivative_edge(step) for step in graph.steps()]
    forwards = [(differentiable(causes), differentiable(effects)) for causes, effects in pairs]
    backwards = [(effects, causes) for causes, effects in reversed(forwards)]
    return closure(differentiable(parameters), forwards) & closure(graph.outputs, backwards)
