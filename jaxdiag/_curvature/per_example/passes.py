"""How many probes go back in one pass, and the moments that a pass gives."""

from collections.abc import Sequence

import jax.numpy as jnp

from jaxdiag._curvature.per_example.plan import Plan
from jaxdiag._curvature.per_example.signals import Diagonal
from jaxdiag._sampling.stream import MAX_BATCH
from jaxdiag._statistics.moments import Moments
from jaxdiag._tracing.batching import batch_bytes, even_size

_LIVE_STREAMS = 2  # Of the largest value's, about this many are held at once.


def stream_bytes(plan: Plan) -> int:
    """About the memory that one probe's streams take."""
    sizes = [plan.graph.size(v) * plan.graph.types[v].dtype.itemsize for v in plan.flows]
    return _LIVE_STREAMS * plan.sides * max(sizes, default=0)


def budget(plan: Plan) -> int:
    """The memory for a pass: the cache, or as much as the results and their updates take anyway."""
    parameters = {part[0].value for weight in plan.weights.values() for part in weight.parts}
    return max(batch_bytes(), 4 * sum(4 * plan.graph.size(v) for v in parameters))


def samples_that_fit(plan: Plan) -> int:
    """For how many probes there is room to keep weight-sized samples. Large layers keep none."""
    uses = [use for use in plan.uses.values() if not use.is_large_layer()]
    parameters = {part[0].value for use in uses for part in plan.weights[use.weight].parts}
    return batch_bytes() // max(sum(4 * plan.graph.size(v) for v in parameters), 1)


def probes_at_once(plan: Plan, count: int) -> int:
    streams_that_fit = budget(plan) // max(stream_bytes(plan), 1)
    return even_size(count, min(streams_that_fit, samples_that_fit(plan), MAX_BATCH))


def moments_of(diagonals: Sequence[Diagonal], count: int) -> Moments:
    spreads = [diagonal.total_spread() for diagonal in diagonals]
    return Moments(jnp.int32(count), [diagonal.mean for diagonal in diagonals], spreads, None)
