"""The relative error of an estimate's median entry, from a few exact ones, with its range.

A calibrated result has two numbers for this, and checkpoints do not let it gain more. The first is
the median. If the second is below 0, it holds both ends of the range as whole numbers of steps.
Otherwise the result is of an earlier format, and that number is its error in the 2-norm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

_LEVELS = 2048
_STEPS = 100  # To a factor of ten.
_NINETY_PERCENT = 1.645  # Standard deviations.
_NEGLIGIBLE = 1e-6  # Of the largest exact entry.


class Measured(NamedTuple):
    num_entries: int
    median: float
    range: tuple[float, float] | None

    @classmethod
    def from_stored(cls, num_entries: int, median: float, second: float) -> "Measured":
        if not second < 0:
            return cls(num_entries, median, None)
        low, high = (10 ** ((x - _LEVELS / 2) / _STEPS) for x in divmod(-second - 1, _LEVELS))
        return cls(num_entries, median, (low, high))


def relative(error: jax.Array, value: jax.Array, exact: jax.Array) -> jax.Array:
    """`error` over each exact entry. It is −1 where the entry and its estimate are both 0 or
    rounding, as in a table's unused rows: those would flatter the median, or swamp it."""
    size = jnp.abs(exact).astype(error.dtype)
    is_zero = jnp.maximum(size, jnp.abs(value).astype(error.dtype)) <= _NEGLIGIBLE * size.max()
    return jnp.where(is_zero, -1, error / jnp.where(error == 0, 1, size))


def median_and_range(ratios: jax.Array, weights: jax.Array) -> jax.Array:
    """The weighted median of the `relative` errors, and the ends of its 90% interval."""
    weights = jnp.where(ratios < 0, 0, weights.astype(ratios.dtype))
    shares = weights / jnp.where(weights.any(), weights.sum(), 1)
    # The share of the weight below the true median has the variance Σ shares²/4.
    levels = 0.5 + _NINETY_PERCENT / 2 * jnp.sqrt(jnp.sum(shares**2)) * jnp.array(
        [0, -1, 1], ratios.dtype
    )
    below = jnp.where(ratios[None] <= ratios[:, None], shares[None], 0).sum(1)
    reaches = (below[None] >= jnp.minimum(levels, 0.999)[:, None]) & (shares > 0)[None]
    found = jnp.where(weights.any(), jnp.where(reaches, ratios[None], jnp.inf).min(1), 0)
    return jnp.where(jnp.isnan(ratios).any(), jnp.nan, found)


def stored(found: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The two numbers for the result of `median_and_range`."""
    low, high = jnp.clip(_STEPS * jnp.log10(found[1:]) + _LEVELS / 2, 0, _LEVELS - 1)
    return found[0], -1 - (jnp.floor(low) * _LEVELS + jnp.ceil(high))
