"""Curvature for the weights that AdaHessian's estimates have missed.

An estimate sees one batch. A table's row, or a rare class's weights, may have next to no curvature
there, and a large gradient in the next batch. Dividing the one by the other gives an endless step.
"""

import jax
import jax.numpy as jnp

from jaxdiag._core.statistics.norms import sum_of_entries
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Vector

# Of its leaf's usual step. From 1 to 4, small language models train alike.
_LONG_STEP = 2


def _sum_where(mask: jax.Array, x: jax.Array) -> jax.Array:
    return sum_of_entries([jnp.where(mask, x, 0)])


def with_stand_ins(
    squares: Vector, correction: jax.Array, momenta: Vector, skips_steps: bool | jax.Array
) -> Vector:
    """The curvature's sizes √(correction·square). One of 0 takes its leaf's mean, or that of all.

    If the estimates skip steps, a size is also raised, up to that mean, as far as it takes to
    keep its step from being far longer than the others'.
    """
    # These share no array with the sizes or with each other. XLA would hold it for every leaf.
    sums = [trees.scaled(_sum_where(v < jnp.inf, jnp.sqrt(v)), correction**0.5) for v in squares]
    counts = [_sum_where(v > 0, jnp.float32(1)) for v in squares]
    overall = trees.scaled(trees.total(sums), 1 / jnp.maximum(trees.total(counts), 1))

    def of_leaf(
        square: jax.Array, momentum: jax.Array, total: jax.Array, count: jax.Array
    ) -> jax.Array:
        size, pull = jnp.sqrt(trees.scaled(square, correction)), jnp.abs(momentum)
        own = trees.scaled(total, 1 / jnp.maximum(count, 1))
        mean = jnp.where(count > 0, own, overall.astype(size.dtype))
        # With no curvature anywhere, each step is the learning rate.
        stand_in = jnp.where(mean > 0, mean, pull)
        if skips_steps is False:
            return jnp.where(size == 0, stand_in, size)
        all_pulls = _sum_where((square > 0) & (square < jnp.inf), pull)
        enough = pull / jnp.where(all_pulls > 0, all_pulls, jnp.inf) * total / _LONG_STEP
        least = jnp.where(skips_steps, jnp.minimum(mean, enough), 0)
        return jnp.where(size == 0, stand_in, jnp.maximum(size, least))

    return list(map(of_leaf, squares, momenta, sums, counts))
