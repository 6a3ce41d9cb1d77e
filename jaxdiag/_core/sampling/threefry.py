"""JAX's default generator, Threefry-2x32, addressed by counters and fast on the CPU.

JAX runs its rounds as a loop over memory there. Unrolled, they fuse into one pass, and need no key
to be derived for each sample.

The unrolled rounds must never fuse with anything else. If a kernel broadcasts their result along
the axis that it vectorizes, LLVM checks that the value is the same in every lane by following each
of the million paths through the rounds, and then again for each value on the way. It does not
finish. So `_encrypted` is the only way to them, and gives them a kernel of their own.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.buffers import in_own_kernel
from jaxdiag._core.runtime.sharding import by_platform, varying_like
from jaxdiag._core.vectors.trees import Index

Result = TypeVar("Result")

_PARITY = np.uint32(0x1BD11BDA)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def block(key: jax.Array, high: jax.Array, low: jax.Array, count: int) -> tuple[jax.Array, ...]:
    """One or two independent random words for each pair of uint32 counters."""
    return _encrypted(key, high, low, lambda a, b: (a, b)[:count])


@np.errstate(over="ignore")
def block_on_host(key: jax.Array, high: np.ndarray, low: np.ndarray) -> tuple[Any, ...]:
    """Both words of `block`, by NumPy."""
    first, second = np.asarray(jax.random.key_data(key))
    return _rounds(first, second, high, low)


def subkey(key: jax.Array, first: Index, second: Index) -> jax.Array:
    """An independent key for each pair of numbers. Its counters are none that a sample has."""
    high = ~jnp.asarray(first).astype(jnp.uint32)
    return checks.from_key_data(
        jnp.stack(block(key, high, jnp.asarray(second).astype(jnp.uint32), 2))
    )


def words(key: jax.Array, index: jax.Array, numbers: jax.Array) -> jax.Array:
    """The random words of sample `index` that have the given uint32 `numbers`."""
    return _encrypted(key, index.astype(jnp.uint32), numbers, jnp.bitwise_xor)


def _encrypted(
    key: jax.Array, high: jax.Array, low: jax.Array, keep: Callable[[jax.Array, jax.Array], Result]
) -> Result:
    """What `keep` makes of the two words that Threefry gives for each pair of counters."""
    first, second = jax.random.key_data(key)

    def by_primitive() -> Result:
        operands = jnp.broadcast_arrays(first, second, high, low)
        return keep(*threefry2x32_p.bind(*varying_like(operands, operands)))

    return by_platform(
        lambda: in_own_kernel(lambda: keep(*_unrolled(first, second, high, low))), by_primitive
    )


def _rounds(first: Any, second: Any, high: Any, low: Any) -> tuple[Any, Any]:
    schedule = (first, second, first ^ second ^ _PARITY)
    a, b = high + first, low + second
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a = a + schedule[(group + 1) % 3]
        b = b + (schedule[(group + 2) % 3] + (group + 1))
    return a, b


_unrolled = jax.jit(_rounds)
