"""Which entries of the parameters each value depends on."""

from jaxdiag._curvature.backprop.weights import EARLIER_STEPS, Entries, SliceOf, Weights
from jaxdiag._programs.dataflow.activity import derivative_edge
from jaxdiag._programs.dataflow.graph import Graph, Link
from jaxdiag._programs.tracing.fixed_point import fixed_point

Dependence = dict[int, frozenset[Entries]]


def find_dependence(graph: Graph, weights: Weights) -> Dependence:
    """A scan over stacked layers is told apart from a recurrence here.

    What it carries has met the earlier steps' slices of the weights, but not this step's.
    """
    steps = list(graph.steps())

    def spread(before: Dependence) -> Dependence:
        known = dict(before)
        for step in steps:
            causes, effects = derivative_edge(step)
            read = frozenset().union(*(known.get(v, ()) for v in causes))
            if isinstance(step, Link) and step.kind not in ("enter", "slice"):
                read = frozenset(_past_step(entries, step) for entries in read)
            for value in filter(weights.is_activation, effects):
                known[value] = known.get(value, frozenset()) | read
        return known

    return fixed_point(spread, {value: weight.entries for value, weight in weights.items()})


def _past_step(entries: Entries, link: Link) -> Entries:
    """The entries as the next step of a scan sees them, or the code after the scan."""
    for position, part in enumerate(entries):
        if part.value in link.body.inputs and position > 0:
            earlier = (SliceOf(part.value, EARLIER_STEPS),) if link.kind == "loop" else ()
            return entries[:position] + earlier
    return entries
