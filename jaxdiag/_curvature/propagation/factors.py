"""Pairs of random vectors u, w with E[u·wᵀ] = M, for a block's curvature M.

For signs z and any invertible S that does not depend on z, u = Sz and w = MᵀS⁻ᵀz will do. The
variance is least when SSᵀ is near |M|, which makes u and w alike in size.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._sampling import probes
from jaxdiag._statistics import norms
from jaxdiag._vectors import trees
from jaxdiag._vectors.linalg import dot
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Vector

Product = Callable[[Vector], Vector]
Pair = Callable[[Vector], tuple[Vector, Vector]]

_MAX_DENSE = 32
_PILOTS = 2
_FLOOR = 1e-4  # Of SSᵀ, relative to the block's typical row. It keeps S invertible.


def elementwise(diagonal: Vector) -> Pair:
    """M is diagonal, and S = √|M|."""
    scales = [jax.lax.stop_gradient(jnp.sqrt(jnp.abs(m))) for m in diagonal]
    rests = [m * _inverse(s) for m, s in zip(diagonal, scales, strict=True)]
    return lambda z: (list(map(trees.times, scales, z)), list(map(trees.times, rests, z)))


def coupled(product: Product, space: Space, key: jax.Array, is_head: bool) -> Pair:
    """The pair for any other M. The loss's head dominates the variance, so it gets more care."""
    spec = space.specs[0]
    short = len(space.specs) == 1 and 0 < (spec.shape or (0,))[-1] <= _MAX_DENSE
    if is_head and short and (spec.sharding is None or spec.sharding.spec[-1] is None):
        return _dense_rows(product, space, key)
    return _balanced(product, space, key, by_entry=is_head)


def _balanced(product: Product, space: Space, key: jax.Array, by_entry: bool) -> Pair:
    """S is diagonal: the root of the size of M's rows, as a few separate probes measure it.

    Sizes are shared along the last axis unless `by_entry`, which suits a loss over many classes.
    """
    sizes = _floored(_row_sizes(product, space, key, by_entry))
    scales = [jnp.sqrt(size) for size in sizes]

    def pair(z: Vector) -> tuple[Vector, Vector]:
        divided = list(map(trees.times, map(_inverse, scales), z))
        return list(map(trees.times, scales, z)), product(divided)

    return pair


def _dense_rows(product: Product, space: Space, key: jax.Array) -> Pair:
    """S is a Cholesky factor along the last axis, which suits a loss over a few classes.

    M is taken to couple only the entries of one row. What it couples beyond that is measured and
    added to the diagonal, and a row that is not positive definite gets a diagonal S.
    """
    (shape,) = space.shapes
    identity = jnp.eye(shape[-1], dtype=trees.wide_dtype(space.specs[0].dtype))
    columns = jax.vmap(lambda e: product([jnp.broadcast_to(e, shape)])[0], out_axes=-1)(identity)
    guess = jax.lax.stop_gradient(columns + columns.mT) / 2
    (missed,) = _row_sizes(lambda v: [product(v)[0] - _apply(guess, v[0])], space, key)
    own = jnp.abs(guess).max((-2, -1))[..., None]
    (size,) = _floored([own + missed])
    identity = _identities(guess)
    relative = guess * _inverse(size)[..., None]
    factor, inverse = _cholesky(relative + (missed * _inverse(size) + _FLOOR)[..., None] * identity)
    definite = jnp.isfinite(factor + inverse).all((-2, -1), keepdims=True)
    factor = jnp.where(definite, factor, identity) * jnp.sqrt(size)[..., None]
    inverse = jnp.where(definite, inverse, identity) * _inverse(jnp.sqrt(size))[..., None]
    return lambda z: ([_apply(factor, z[0])], product([_apply(inverse.mT, z[0])]))


def _apply(matrices: jax.Array, rows: jax.Array) -> jax.Array:
    return dot(matrices, rows.astype(matrices.dtype)[..., None])[..., 0]


def _identities(like: jax.Array) -> jax.Array:
    identity = jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.dtype), like.shape)
    return identity + jnp.zeros_like(like)  # This gives it the sharding of `like`.


def _cholesky(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    """L and L⁻¹, by elimination on the whole stack at once, which LAPACK takes one by one."""
    size = matrices.shape[-1]
    row = jax.lax.broadcasted_iota(jnp.int32, (*matrices.shape[:-1], 1), matrices.ndim - 2)

    def eliminate(k: Any, both: jax.Array) -> jax.Array:
        column = jax.lax.dynamic_slice_in_dim(both, k, 1, -1)
        root = jax.lax.rsqrt(jax.lax.dynamic_slice_in_dim(column, k, 1, -2))
        pivot_row = jax.lax.dynamic_slice_in_dim(both, k, 1, -2) * root
        below = jnp.where(row > k, column * root, 0)
        return jnp.where(row == k, pivot_row, both - below * pivot_row)

    start = jnp.concatenate([matrices, _identities(matrices)], -1)
    both = jax.lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, start)
    return jnp.triu(both[..., :size]).mT, both[..., size:]


def _row_sizes(product: Product, space: Space, key: jax.Array, by_entry: bool = False) -> Vector:
    """The RMS of Mz. Unlike signs, normal z never cancel exactly."""
    pilots = jnp.arange(2 * _PILOTS if by_entry else _PILOTS)
    images = jax.vmap(lambda k: product(probes.normals(key, k, space)))(pilots)

    def size(image: jax.Array) -> jax.Array:
        axes = (0,) if by_entry or image.ndim == 1 else (0, -1)
        unit, inverse = norms.unit_and_inverse(jnp.abs(image).max())
        squares = norms.relative_square(jnp.abs(image), inverse)
        return unit * jnp.sqrt(squares.mean(axes, keepdims=True)[0])

    return list(map(size, jax.lax.stop_gradient(images)))


def _floored(sizes: Vector) -> Vector:
    typical = trees.total([size.mean() for size in sizes]) / len(sizes)
    return [size + (_FLOOR * typical).astype(size.dtype) for size in sizes]


def _inverse(x: jax.Array) -> jax.Array:
    return jnp.where(x == 0, 0, 1 / x)
