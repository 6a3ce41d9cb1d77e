"""Which entries of the parameters each value depends on."""

from jaxdiag._curvature.per_example.weights import EARLIER_STEPS, Cut, Part, Weights, edges
from jaxdiag._tracing.graph import Graph, Link

Reach = dict[int, frozenset[Part]]


def find_reach(graph: Graph, weights: Weights) -> Reach:
    """A scan over stacked layers is told apart from a recurrence here.

    What it carries has met the earlier steps' slices of the weights, but not this step's.
    """
    reach = {value: weight.parts for value, weight in weights.items()}
    steps = list(graph.steps())
    has_loops = any(body.is_loop for body in graph.graphs())
    before = None
    while before is None or (has_loops and before != reach):
        before = dict(reach)
        for step in steps:
            causes, effects = edges(step)
            parts = frozenset().union(*(reach.get(v, ()) for v in causes))
            if isinstance(step, Link) and step.kind not in ("enter", "slice"):
                parts = frozenset(_past_step(part, step) for part in parts)
            for value in effects:
                if value in weights.active and value not in weights:
                    reach[value] = reach.get(value, frozenset()) | parts
    return reach


def _past_step(part: Part, link: Link) -> Part:
    """A part as the next step of a scan sees it, or the code after the scan."""
    for position, cut in enumerate(part):
        if cut.value in link.body.inputs and position > 0:
            earlier = (Cut(cut.value, EARLIER_STEPS),) if link.kind == "loop" else ()
            return part[:position] + earlier
    return part
