"""Telling from its program that a map is not linear, for a call that has no products to spare."""

import numpy as np

from jaxdiag._programs.dataflow.graph import Graph, Op
from jaxdiag._programs.operations import Linearity
from jaxdiag._programs.operations.entrywise import Entrywise, Kinked, Sum
from jaxdiag._programs.tracing.fixed_point import closure


def bends_or_shifts(graph: Graph) -> bool:
    """Whether a kink, a curve or a written offset acts on the inputs. What cannot be read, such as
    a `while_loop` or a traced offset, gets the benefit of the doubt."""
    steps = list(graph.steps())
    edges = [(step.inputs, step.outputs) for step in steps]
    varying = closure(graph.inputs, edges)
    numbers = [v for v, x in graph.constants.items() if not graph.shape(v) and _is_nonzero(x)]
    offsets = closure(numbers, edges) - varying

    def is_nonlinear(op: Op) -> bool:
        is_curve = op.is_a(Entrywise) and op.rule.linearity is Linearity.NONLINEAR
        return is_curve or op.is_a(Kinked) or (op.is_a(Sum) and not offsets.isdisjoint(op.inputs))

    ops = [step for step in steps if isinstance(step, Op)]
    return any(is_nonlinear(op) for op in ops if not varying.isdisjoint(op.inputs))


def _is_nonzero(number: object) -> bool:
    return isinstance(number, float | np.floating | np.ndarray) and bool(number != 0)
