"""Random vectors, drawn with few calls to the generator."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core import threefry, trees
from jaxdiag._core.layout import stored
from jaxdiag._core.trees import Vector

_WORD = 32
_SIGN_BIT = np.uint32(0x8000_0000)
_ONE = np.uint32(0x3F80_0000)  # The bits of 1.0 in float32.


def signs(key: jax.Array, index: jax.Array, shapes: Sequence[tuple[int, ...]]) -> Vector:
    """The independent float32 signs of probe `index`, 32 to a random word."""
    lengths = [(-(-math.prod(shape) // _WORD),) for shape in shapes]
    words = stored(lambda: threefry.words(key, index, sum(n for (n,) in lengths)))
    shifts = jnp.arange(_WORD, dtype=jnp.uint32)[None, :]

    def unpack(words: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        bits = ((words[:, None] << shifts) & _SIGN_BIT) | _ONE
        flat = jax.lax.bitcast_convert_type(bits, jnp.float32).reshape(-1)
        return flat[: math.prod(shape)].reshape(shape)

    return list(map(unpack, trees.split(words, lengths), shapes))


def entries(
    sample: Callable[[jax.Array, tuple[int, ...], Any], jax.Array],
    key: jax.Array,
    shapes: Sequence[tuple[int, ...]],
    dtype: Any,
) -> Vector:
    """Independent entries from `sample`. Small leaves share one call, which compiles faster."""
    small = [shape for shape in shapes if math.prod(shape) < trees.SMALL_LEAF]
    if len(small) == len(shapes):
        return trees.split(sample(key, (sum(map(math.prod, small)),), dtype), small)
    pooled = iter(entries(sample, jax.random.fold_in(key, len(shapes)), small, dtype))
    return [
        next(pooled) if shape in small else sample(jax.random.fold_in(key, i), shape, dtype)
        for i, shape in enumerate(shapes)
    ]


def normals(key: jax.Array, index: jax.Array, space: trees.Space) -> Vector:
    """The real standard normal entries of probe `index`, in the types of `space`."""
    dtype = trees.real_dtype(trees.wide_dtype(*(spec.dtype for spec in space.specs)))
    key = jax.random.fold_in(key, index)
    return space.cast(entries(jax.random.normal, key, space.shapes, dtype))
