"""How many probes go back in one pass, and the moments that a pass gives."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.batching import batch_bytes, even_size
from jaxdiag._core.sampling.stream import MAX_BATCH
from jaxdiag._core.statistics.moments import Moments, Samples, summarize
from jaxdiag._core.statistics.norms import batch_norm, hypot
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.reduction import Reduction
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._curvature.backprop.cotangents import Diagonal
from jaxdiag._curvature.backprop.plan import Plan

_LIVE_COTANGENTS = 2  # Of the largest value's, about this many are held at once.


def probe_bytes(plan: Plan) -> int:
    """About the memory that one probe's cotangents take."""
    sizes = [plan.graph.size(v) * plan.graph.types[v].dtype.itemsize for v in plan.independence]
    return _LIVE_COTANGENTS * plan.sides * max(sizes, default=0)


def pass_bytes(plan: Plan) -> int:
    """The memory for a pass: the cache, or as much as the results and their updates take anyway."""
    parameters = {v for weight in plan.weights.values() for v in weight.parameters}
    return max(batch_bytes(), 4 * sum(4 * plan.graph.size(v) for v in parameters))


def samples_that_fit(plan: Plan, keeps_samples: bool) -> int:
    """For how many probes there is room to keep weight-sized samples. Large layers need none."""
    layers = [layer for layer in plan.layers.values() if keeps_samples or not layer.is_large()]
    weights = plan.other_weights | {layer.weight for layer in layers}
    parameters = {v for weight in weights for v in plan.weights[weight].parameters}
    return batch_bytes() // max(sum(4 * plan.graph.size(v) for v in parameters), 1)


def probes_at_once(plan: Plan, count: int, keeps_samples: bool) -> int:
    probes_that_fit = pass_bytes(plan) // max(probe_bytes(plan), 1)
    return even_size(count, min(probes_that_fit, samples_that_fit(plan, keeps_samples), MAX_BATCH))


def moments_of(diagonals: Sequence[Diagonal], count: int, reduction: Reduction | None) -> Moments:
    """With a reduction, the diagonals must be from a pass that keeps its samples."""
    if reduction is not None:
        samples = [diagonal.samples(count) for diagonal in diagonals]
        return summarize(Samples(jax.vmap(reduction.apply)(samples)))
    means = [diagonal.mean for diagonal in diagonals]
    return Moments(jnp.int32(count), means, _spreads(diagonals), None)


def _spreads(diagonals: Sequence[Diagonal]) -> Vector:
    """The small leaves' deviations are joined, so that their norms share two kernels."""
    sampled = {i: x.deviations for i, x in enumerate(diagonals) if x.deviations is not None}
    spreads = [jnp.zeros_like(x.mean) if x.spread is None else x.spread for x in diagonals]
    if sampled:
        joined = Joined.of([diagonals[i].mean for i in sampled])
        norms = [batch_norm(x) for x in jax.vmap(joined.join)(list(sampled.values()))]
        for i, norm in zip(sampled, joined.split(norms), strict=True):
            spreads[i] = norm if diagonals[i].spread is None else hypot(norm, spreads[i])
    return spreads
