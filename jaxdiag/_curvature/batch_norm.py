"""Telling that a model which is given one example takes statistics over its batch."""

from typing import Any

import numpy as np
from jax.extend import core

from jaxdiag import _checks as checks
from jaxdiag._checks import is_traced
from jaxdiag._tracing import programs
from jaxdiag._tracing.graph import Graph, Op

# If the size stays the same.
_SAME_ENTRIES = ("broadcast_in_dim", "convert_element_type", "reduce_sum", "reshape", "squeeze")


def warn_of_batch_statistics(name: str, program: core.ClosedJaxpr) -> None:
    if _averages_in_batch_norm(program) or _subtracts_itself(Graph.of(program, nested=True)):
        checks.warn(
            f"`{name}` takes batch statistics, as batch norm does in training mode, but it is "
            "given one example at a time. The result is not that of the model you train. Pass "
            "`batched=True`, or use the running averages."
        )


def _averages_in_batch_norm(program: core.ClosedJaxpr) -> bool:
    """Flax linen and Equinox name the operations of each layer."""
    sums = (eqn for eqn in programs.equations(program) if eqn.primitive.name == "reduce_sum")
    return any("BatchNorm" in str(eqn.source_info.name_stack) for eqn in sums)


def _subtracts_itself(graph: Graph) -> bool:
    """Whether it computes x − mean(x) for a mean over one number, which is always 0."""
    origins: dict[int, int] = {}
    means: set[int] = set()
    for op in (step for step in graph.steps() if isinstance(step, Op)):
        sources = [origins.get(v, v) for v in op.inputs]
        if op.name == "sub" and sources[0] == sources[1] and op.inputs[1] in means:
            return True
        averages = op.name == "div" and _is_one(graph.constants.get(op.inputs[1]))
        passes_on = averages or op.name in _SAME_ENTRIES
        if passes_on and graph.size(op.outputs[0]) == graph.size(op.inputs[0]):
            origins[op.outputs[0]] = sources[0]
            if averages or op.inputs[0] in means:
                means.add(op.outputs[0])
    return False


def _is_one(constant: Any) -> bool:
    known = constant is not None and not is_traced(constant)
    return known and np.ndim(constant) == 0 and bool(constant == 1)
