"""Bounds on a total index from the other inputs' indices.

1 − Σⱼ≠ᵢ Sⱼ exceeds Tᵢ by the interactions that leave i out. Each of those has at least two other
inputs. So for any one other input m,

    1 − Σⱼ≠ᵢ Sⱼ − Σⱼ≠ᵢ,ₘ (Tⱼ − Sⱼ)  ≤  Tᵢ  ≤  1 − Σⱼ≠ᵢ Sⱼ

If i and m make most of the interactions, that leaves far less doubt than pick-and-freeze does.
"""

import jax
import jax.numpy as jnp

from jaxdiag._sensitivity.indices.shares import Part
from jaxdiag._statistics import norms


def left_by_others(variance: jax.Array, first: jax.Array) -> jax.Array:
    """For each input, the variance that the others do not explain alone."""
    return variance[..., None] - _sum_of_others(first)


def fenced_by_others(total: Part, first: Part, variance: jax.Array, sampled: jax.Array) -> Part:
    """`total`, but for the `sampled` inputs whose bounds are closer than their standard error."""
    interactions = total.high - first.low
    left_out = _sum_of_others(interactions) - _largest_of_others(interactions)
    low = left_by_others(variance, first.high) - left_out
    high = left_by_others(variance, first.low)
    gap = (high - low).mean(0)  # Noise can make it negative.
    error = norms.batch_norm(total.low - total.low.mean(0, keepdims=True)) / len(low)
    return Part(low, high, gap / 2).where(sampled[None] & (jnp.abs(gap) < error), total)


def _sum_of_others(x: jax.Array) -> jax.Array:
    return x.sum(-1, keepdims=True) - x


def _largest_of_others(x: jax.Array) -> jax.Array:
    """The inputs are ranked by their means over the replicates."""
    ranks = jnp.broadcast_to(jnp.argsort(jnp.argsort(-x.mean(0))), x.shape)
    largest, second = (jnp.where(ranks == k, x, 0).sum(-1, keepdims=True) for k in (0, 1))
    return jnp.where(ranks == 0, second, largest)
