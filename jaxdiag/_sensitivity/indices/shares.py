"""From each replicate's variances to their shares of f's, with errors and bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._sensitivity.results.indices import Figures
from jaxdiag._statistics import norms


class Part(NamedTuple):
    """A part of the variance, with axes for the outputs and the inputs. It lies between two ends.

    Attributes:
        low, high: The ends, as each replicate gives them, along a first axis. They may be equal.
        guess: How far above `low` it is taken to be.
    """

    low: jax.Array
    high: jax.Array
    guess: jax.Array

    @classmethod
    def at(cls, value: jax.Array) -> "Part":
        return cls(value, value, jnp.zeros_like(value[0]))

    def where(self, condition: jax.Array, other: "Part") -> "Part":
        """Itself for the inputs for which `condition` holds, and `other` for the rest."""

        def chosen(own: jax.Array, others: jax.Array) -> jax.Array:
            return jnp.where(jnp.broadcast_to(condition, own.shape), own, others)

        return jax.tree.map(chosen, self, other)

    def with_weighted_sum(self, weights: jax.Array) -> "Part":
        """With one more output, which is the sum of the others."""
        return jax.tree.map(lambda x: with_weighted_sum(x, weights), self)

    def share_of(self, variance: jax.Array, widening: jax.Array, rounding: jax.Array) -> Figures:
        """`variance` is each replicate's. The other two are relative to the error and the value."""
        whole = variance.mean(0)

        def end(part: jax.Array) -> tuple[jax.Array, jax.Array]:
            share = part.mean(0) / whole
            count = len(part)
            spread = norms.batch_norm(part - share[None] * variance) / (count * (count - 1)) ** 0.5
            return share, norms.hypot(
                widening * spread / whole, rounding * norms.root(jnp.abs(share))
            )

        (low, low_error), (high, high_error) = end(self.low), end(self.high)
        value = jnp.clip(low + self.guess / whole, 0, 1)
        return Figures(
            value, jnp.minimum(low, value), low_error, jnp.maximum(high, value), high_error
        )


def with_weighted_sum(x: jax.Array, weights: jax.Array) -> jax.Array:
    """Along the last axis but one. An output with no weight may be NaN."""
    factors = jnp.broadcast_to(weights.astype(x.dtype)[:, None], x.shape)
    return jnp.concatenate([x, jnp.where(factors > 0, factors * x, 0).sum(-2, keepdims=True)], -2)
