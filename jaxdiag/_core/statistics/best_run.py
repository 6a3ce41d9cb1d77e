"""Pooling runs of a default call, whose samples may differ in worth by many orders."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.statistics import looks
from jaxdiag._core.statistics.description import Description
from jaxdiag._core.statistics.intervals import Evidence
from jaxdiag._core.vectors import trees


def best_of(
    pooled: Evidence, parts: Sequence[Evidence], description: Description, axis_name: AxisName
) -> Evidence:
    """The `pooled` samples, unless a run that found the matrix's structure is better alone.

    A search knows each entry to its own degree, so there each takes the run that knows it best. A
    search's interval is the widest for a given noise, and so covers those of the others.
    """

    def least(arrays: Sequence[jax.Array]) -> jax.Array:
        found = jax.lax.stop_gradient(functools.reduce(jnp.fmin, arrays))
        return found if axis_name is None else jax.lax.pmin(found, axis_name)

    def mean_where(masks: Sequence[jax.Array], arrays: Sequence[jax.Array]) -> jax.Array:
        total = sum(jnp.where(mask, x, 0) for mask, x in zip(masks, arrays, strict=True))
        count = sum(mask.astype(jnp.int32) for mask in masks)
        if axis_name is not None:
            total, count = jax.lax.psum((total, count), axis_name)
        return total / jnp.asarray(count).astype(arrays[0].dtype)

    def has_law(part: Evidence, law: str) -> jax.Array:
        return jnp.asarray([each == law for each in description.laws])[looks.choice(part.looks)]

    def score(part: Evidence) -> jax.Array:
        """Below ½ if it is quieter than the pooled samples. A search leads, after unit vectors."""
        pairs = zip(part.noise, pooled.noise, strict=True)
        shares = [jnp.where(a == b, 0.5, 1 / (1 + b / a)) for a, b in pairs]
        share = (trees.total(shares) / sum(x.size for x in shares)).astype(jnp.float32)
        lead = jnp.where(has_law(part, "exact"), 2, jnp.where(has_law(part, "searched"), 1, 0))
        return jnp.where(looks.choice(part.looks) > 0, share - lead.astype(jnp.float32), jnp.inf)

    runs, scores = [pooled, *parts], [jnp.float32(0.5), *map(score, parts)]
    best = least(scores)
    leads = [each == best for each in scores]

    def of_leader(field: Callable[[Evidence], jax.Array]) -> jax.Array:
        pairs = zip(leads, map(field, runs), strict=True)
        return least([jnp.where(lead, x, jnp.asarray(2**31 - 1, x.dtype)) for lead, x in pairs])

    leader = pooled._replace(count=of_leader(lambda x: x.count), looks=of_leader(lambda x: x.looks))
    may_help = [jnp.bool_(True), *(has_law(part, "searched") for part in parts)]
    is_search = has_law(leader, "searched")
    counts = [lead | (is_search & helps) for lead, helps in zip(leads, may_help, strict=True)]

    def of_leaf(i: int) -> tuple[jax.Array, jax.Array]:
        values, noise = [run.value[i] for run in runs], [run.noise[i] for run in runs]
        known = [jnp.where(jnp.isnan(x), jnp.inf, x) for x in noise]
        quietest = least([jnp.where(a, x, jnp.inf) for a, x in zip(counts, known, strict=True)])
        masks = [a & (x == quietest) for a, x in zip(counts, known, strict=True)]
        return mean_where(masks, values), mean_where(masks, noise)

    value, noise = zip(*map(of_leaf, range(len(pooled.value))), strict=True)
    return leader._replace(value=list(value), noise=list(noise))
