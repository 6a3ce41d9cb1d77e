"""How many probes go back in one pass, and the moments that a pass gives."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxdiag._curvature.per_example.plan import Plan
from jaxdiag._curvature.per_example.signals import Diagonal
from jaxdiag._sampling.stream import MAX_BATCH
from jaxdiag._statistics.moments import Moments, Samples, summarize
from jaxdiag._tracing.batching import batch_bytes, even_size
from jaxdiag._vectors.reduction import Reduction

_LIVE_STREAMS = 2  # Of the largest value's, about this many are held at once.


def stream_bytes(plan: Plan) -> int:
    """About the memory that one probe's streams take."""
    sizes = [plan.graph.size(v) * plan.graph.types[v].dtype.itemsize for v in plan.flows]
    return _LIVE_STREAMS * plan.sides * max(sizes, default=0)


def budget(plan: Plan) -> int:
    """The memory for a pass: the cache, or as much as the results and their updates take anyway."""
    parameters = {part[0].value for weight in plan.weights.values() for part in weight.parts}
    return max(batch_bytes(), 4 * sum(4 * plan.graph.size(v) for v in parameters))


def samples_that_fit(plan: Plan, keeps_samples: bool) -> int:
    """For how many probes there is room to keep weight-sized samples. Large layers need none."""
    uses = [use for use in plan.uses.values() if keeps_samples or not use.is_large_layer()]
    parameters = {part[0].value for use in uses for part in plan.weights[use.weight].parts}
    return batch_bytes() // max(sum(4 * plan.graph.size(v) for v in parameters), 1)


def probes_at_once(plan: Plan, count: int, keeps_samples: bool) -> int:
    streams_that_fit = budget(plan) // max(stream_bytes(plan), 1)
    return even_size(count, min(streams_that_fit, samples_that_fit(plan, keeps_samples), MAX_BATCH))


def moments_of(diagonals: Sequence[Diagonal], count: int, reduction: Reduction | None) -> Moments:
    """With a reduction, the diagonals must be from a sweep that keeps its samples."""
    if reduction is not None:
        samples = [diagonal.samples(count) for diagonal in diagonals]
        return summarize(Samples(jax.vmap(reduction.apply)(samples)))
    spreads = [diagonal.total_spread() for diagonal in diagonals]
    return Moments(jnp.int32(count), [diagonal.mean for diagonal in diagonals], spreads, None)
