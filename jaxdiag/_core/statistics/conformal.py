"""Split conformal prediction: an interval from an estimate's errors on a few exact entries."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.trees import Scalar, Vector

EXACT = -1.0  # Every score of a result that is exact, for which no entry was drawn.
_ROUNDING = 16  # Rounding units. The "exact" entries round too, and perhaps in the same way.
SLACK = 1e-5  # So that rounding does not put δ·(m + 1) just below a whole number.


class Scores(NamedTuple):
    ranked: jax.Array  # The exact entries' errors over their scales, from the least up.
    typical: Vector  # One size for each leaf.


def typical_sizes(joined: Joined, values: Vector) -> Vector:
    """The geometric mean of each leaf's nonzero sizes, from the joined `values`.

    Unlike a median, it needs no sorting, which would gather a sharded leaf. A leaf of zeros takes
    the largest of the others' sizes.
    """
    means = []
    for x, (owners, count) in zip(values, joined.owners(), strict=True):
        size = jnp.abs(x)
        counts = (size > 0) & (size < jnp.inf)
        terms = jnp.log(jnp.where(counts, size, 1)), counts.astype(size.dtype)
        total, number = (
            term.sum() if count == 1 else jax.ops.segment_sum(term, owners, count) for term in terms
        )
        means.append(jnp.where(number > 0, jnp.exp(total / jnp.maximum(number, 1)), 0))
    largest = jnp.stack([mean.max().astype(jnp.float32) for mean in means]).max()
    filled = [jnp.where(mean > 0, mean, largest.astype(mean.dtype)) for mean in means]
    return joined.of_scalars().split(filled, to_keep=True)


def scales(joined: Joined, values: Vector, errors: Vector, typical: Vector) -> Vector:
    """What each entry's error is measured in. `values`, `errors` and the result are joined."""
    sizes = [
        size if count == 1 else size[owners]
        for size, (owners, count) in zip(
            joined.of_scalars().join(typical), joined.owners(), strict=True
        )
    ]
    arrays = zip(values, errors, sizes, strict=True)
    return [jnp.abs(x) + jnp.where(jnp.isinf(error), 0, error) + size for x, error, size in arrays]


def half_widths(
    scores: Scores, joined: Joined, values: Vector, errors: Vector, delta: Scalar
) -> Vector:
    """Each entry's scale, times the ⌈(1 − δ)(m + 1)⌉-th smallest of the m scores."""
    count = len(scores.ranked)
    rank = count - jnp.floor(jnp.asarray(delta) * (count + 1) + SLACK).astype(jnp.int32)
    factor = jnp.where(rank < count, scores.ranked[jnp.clip(rank, 0, count - 1)], jnp.inf)
    factor = jnp.where(scores.ranked[0] == EXACT, 0, factor)
    factor = jnp.where(jnp.isnan(scores.ranked[-1]), jnp.nan, factor)
    return [
        jnp.where(
            jnp.isinf(factor),
            jnp.inf,
            (factor.astype(scale.dtype) + _ROUNDING * jnp.finfo(scale.dtype).eps) * scale,
        )
        for scale in scales(joined, values, errors, scores.typical)
    ]
