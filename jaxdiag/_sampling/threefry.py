"""JAX's default generator, Threefry-2x32, written as plain array arithmetic.

JAX runs its rounds as a loop over memory on the CPU. Unrolled, they fuse into one pass, and can
be addressed by any pair of counters, with no key to derive for each sample.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._vectors.trees import Index

_PARITY = np.uint32(0x1BD11BDA)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def block(key: jax.Array, high: jax.Array, low: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two independent random words for each pair of uint32 counters."""
    first, second = jax.random.key_data(key)
    schedule = (first, second, first ^ second ^ _PARITY)
    a, b = high + first, low + second
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a = a + schedule[(group + 1) % 3]
        b = b + (schedule[(group + 2) % 3] + (group + 1))
    return a, b


def subkey(key: jax.Array, first: Index, second: Index) -> jax.Array:
    """An independent key for each pair of numbers. Its counters are none that a sample has."""
    high = ~jnp.asarray(first).astype(jnp.uint32)
    return checks.from_key_data(jnp.stack(block(key, high, jnp.asarray(second).astype(jnp.uint32))))


def words(key: jax.Array, index: jax.Array, numbers: jax.Array) -> jax.Array:
    """The random words of sample `index` that have the given uint32 `numbers`."""
    a, b = block(key, index.astype(jnp.uint32), numbers)
    return a ^ b
