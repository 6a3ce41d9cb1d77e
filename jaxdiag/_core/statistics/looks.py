"""What a run decided as it went, in the one float that `Estimate._looks` stores.

Checkpoints restore by a result's leaves, so a result cannot gain one. The float holds one of these:

- From 1 up, the number of points at which the run could have stopped. An interval divides δ among
  them.
- Below 0, minus the logarithm of that number. Pooled runs could have stopped at any combination of
  their own points, so the numbers multiply, and soon overflow.
- 2⁻ᵏ, for a run of fixed length that took the k-th of its method's `Traits.choices`.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import AxisName

_LARGEST_LOG = 40.0


def logarithm(stored: jax.Array) -> jax.Array:
    """The logarithm of the number of points at which the run could have stopped."""
    return jnp.where(stored < 0, -stored, jnp.log(jnp.maximum(stored, 1)))


def of_choice(choice: jax.Array) -> jax.Array:
    """What to store for a choice. They count from 1, and 0 is the method itself."""
    return jnp.ldexp(jnp.float32(1), -choice)


def choice(stored: jax.Array) -> jax.Array:
    """The inverse of `of_choice`."""
    return jnp.where((stored > 0) & (stored < 1), 1 - jnp.frexp(stored)[1], 0)


def pooled(stored: Sequence[jax.Array], axis_name: AxisName) -> jax.Array:
    """Runs keep their choice if they all made the same one, and else count as the method's own."""
    each = jax.lax.stop_gradient(jnp.stack(stored))
    total, least, most = logarithm(each).sum(), each.min(), each.max()
    if axis_name is not None:
        total = jax.lax.psum(total, axis_name)
        least, most = jax.lax.pmin(least, axis_name), jax.lax.pmax(most, axis_name)
    number = jnp.where(total > _LARGEST_LOG, -total, jnp.exp(jnp.minimum(total, _LARGEST_LOG)))
    return jnp.where((least == most) & (choice(most) > 0), most, number)
