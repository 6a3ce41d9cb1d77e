"""The number of points at which a run could have stopped, as `Estimate._looks` stores it.

An interval divides δ among them. Pooled runs could have stopped at any combination of theirs, so
the numbers multiply, and soon overflow. A large one is therefore stored as minus its logarithm.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxdiag._runtime.sharding import AxisName

_LARGEST_LOG = 40.0


def logarithm(stored: jax.Array) -> jax.Array:
    return jnp.where(stored < 0, -stored, jnp.log(jnp.abs(stored)))


def pooled(stored: Sequence[jax.Array], axis_name: AxisName) -> jax.Array:
    total = logarithm(jnp.stack(stored)).sum()
    if axis_name is not None:
        total = jax.lax.psum(total, axis_name)
    return jnp.where(total > _LARGEST_LOG, -total, jnp.exp(jnp.minimum(total, _LARGEST_LOG)))
