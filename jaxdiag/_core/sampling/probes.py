"""Random vectors, drawn with few calls to the generator."""

import functools
import math
from collections.abc import Callable, Container, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxdiag._core.runtime.sharding import may_be_sharded, numbered
from jaxdiag._core.sampling import threefry
from jaxdiag._core.statistics import norms
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector

_WORD = 32
_SIGN_BIT = np.uint32(0x8000_0000)
_ONE = np.uint32(0x3F80_0000)  # The bits of 1.0 in float32.


def signs(
    key: jax.Array,
    index: jax.Array,
    shapes: Sequence[tuple[int, ...]],
    joined: Joined | None = None,
) -> Vector:
    """The independent float32 signs of probe `index`, 32 to a random word.

    Each leaf starts at a new word, so a leaf gets the same signs whether or not it is `joined`.
    """
    sizes = [math.prod(shape) for shape in shapes]
    edges = trees.offsets(-(-size // _WORD) for size in sizes)
    if may_be_sharded():
        return [_signs_in_place(key, index, *leaf) for leaf in zip(shapes, edges, strict=False)]
    words = threefry.words(key, index, jnp.arange(edges[-1], dtype=jnp.uint32))

    def of_group(first: int, *others: int) -> jax.Array:
        if not others:
            return _unpacked(words[edges[first] : edges[first + 1]], shapes[first])
        bits = np.concatenate([np.arange(sizes[i]) + _WORD * edges[i] for i in (first, *others)])
        own = words.at[(bits // _WORD).astype(np.int32)].get(mode="promise_in_bounds")
        return _sign(own, jnp.asarray(bits % _WORD, jnp.uint32))

    groups = [(i,) for i in range(len(shapes))] if joined is None else joined.groups
    return [of_group(*group) for group in groups]


def _sign(words: jax.Array, shifts: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(((words << shifts) & _SIGN_BIT) | _ONE, jnp.float32)


def _unpacked(words: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    bits = _sign(words[..., None], numbered((1,) * words.ndim + (_WORD,), jnp.uint32))
    size = math.prod(shape)
    return (bits if bits.size == size else bits.reshape(-1)[:size]).reshape(shape)


def _signs_in_place(
    key: jax.Array, index: jax.Array, shape: tuple[int, ...], first: int
) -> jax.Array:
    """The same signs, made in the leaf's own shape, so that none travels between devices."""
    size = math.prod(shape)
    if shape and shape[-1] % _WORD == 0:
        layout = (*shape[:-1], shape[-1] // _WORD)
    elif size >= 2**32:  # Too many entries to number.
        layout = (-(-size // _WORD),)
    else:
        entry = numbered(shape, jnp.uint32)
        return _sign(threefry.words(key, index, entry // _WORD + np.uint32(first)), entry % _WORD)
    words = threefry.words(key, index, numbered(layout, jnp.uint32) + np.uint32(first))
    return _unpacked(words, shape)


def sign_vector(key: jax.Array, index: jax.Array, space: Space) -> Vector:
    """`signs`, in the types and on the devices of `space`."""
    draw = functools.partial(signs, shapes=space.apart.shapes, joined=space.grouping)
    return space.cast(space.generate(draw, key, index))


def reflected(signs: jax.Array, q: jax.Array) -> jax.Array:
    """Reflects each row of `signs`, so that the unit vector q ≥ 0 gets one sign all to itself.

    Their covariance stays the identity. If q is a matrix's null direction, the other signs then
    have one dimension fewer to share, which for two classes leaves no variance at all.
    """
    q = jax.lax.stop_gradient(q)
    place = jax.lax.broadcasted_iota(jnp.int32, q.shape, q.ndim - 1)
    normal = q + (place == q.argmax(-1, keepdims=True).astype(jnp.int32)).astype(q.dtype)
    along = norms.sum_over(normal * signs, [q.ndim - 1]) / norms.sum_over(normal**2, [q.ndim - 1])
    return signs - 2 * normal * along


def entries(
    sample: Callable[[jax.Array, tuple[int, ...], DTypeLike], jax.Array],
    key: jax.Array,
    space: Space,
    dtype: DTypeLike,
) -> Vector:
    """Independent entries from `sample`. Small leaves share one call, which compiles faster."""
    shapes = space.apart.shapes
    small = [shape for shape in shapes if math.prod(shape) < trees.SMALL_LEAF]

    def make(key: jax.Array) -> Vector:
        last = key if small == shapes else jax.random.fold_in(key, len(shapes))
        size = sum(math.prod(shape) for shape in small)
        pooled = iter(_pieces(sample(last, (size,), dtype), small))
        return [
            next(pooled) if shape in small else sample(jax.random.fold_in(key, i), shape, dtype)
            for i, shape in enumerate(shapes)
        ]

    return space.join(space.apart.generate(make, key))


def _pieces(flat: jax.Array, shapes: Sequence[tuple[int, ...]]) -> Vector:
    if not may_be_sharded():
        return trees.unflatten(flat, shapes)
    # Slicing would shard `flat` and then move its parts. With a lookup, each device makes it all.
    starts = trees.offsets(math.prod(shape) for shape in shapes)
    return [flat[numbered(shape, jnp.int32) + n] for shape, n in zip(shapes, starts, strict=False)]


def normals(key: jax.Array, index: jax.Array, space: Space) -> Vector:
    """The real standard normal entries of probe `index`, in the types of `space`."""
    dtype = trees.real_dtype(trees.wide_dtype(*(spec.dtype for spec in space.specs)))
    return space.cast(entries(jax.random.normal, jax.random.fold_in(key, index), space, dtype))


def pilots(like: jax.Array, count: int, axes: Container[int]) -> jax.Array:
    """Fixed vectors to measure M with, of variance 1. Unlike signs, they never cancel exactly.

    They vary along `axes`, and repeat along the others.
    """
    shape = [length if axis in axes else 1 for axis, length in enumerate(like.shape)]
    return _fixed_noise((count, *shape), trees.wide_dtype(like.dtype))


def fixed_vector(space: Space, number: int) -> Vector:
    """A vector that needs no key, in float32 or wider. Each `number`, 0 or 1, gives another."""
    return [
        _fixed_noise(spec.shape, trees.real_dtype(trees.wide_dtype(spec.dtype)), 2 * i + number)
        for i, spec in enumerate(space.specs)
    ]


def _fixed_noise(shape: tuple[int, ...], dtype: DTypeLike, number: int = 0) -> jax.Array:
    """Entries that look uniform, with variance 1, from a hash of their places and of `number`."""
    word = numbered(shape, jnp.uint32) + np.uint32((1 + number * 0x632BE5AB) % 2**32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B):
        word = word * np.uint32(multiplier)
        word ^= word >> 15
    return 3**0.5 * ((word >> 8).astype(jnp.int32).astype(dtype) / 2**23 - 1)
