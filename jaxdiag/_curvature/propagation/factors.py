"""Pairs of random vectors u, w with E[u·wᵀ] = M, for a block's curvature M.

For signs z and any invertible S that does not depend on z, u = Sz and w = MᵀS⁻ᵀz will do. The
variance is least when SSᵀ is near |M|, which makes u and w alike in size. So all that is guessed
here about M sets the variance alone.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag._core.sampling import probes
from jaxdiag._core.sampling.probes import pilots
from jaxdiag._core.statistics import norms
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._curvature.propagation.curvature import CurvatureAt

Pair = Callable[[Vector], tuple[Vector, Vector]]

_FLOOR = 1e-4  # Of SSᵀ, relative to its typical entry. It keeps S invertible.


def inverse(x: jax.Array) -> jax.Array:
    """1/x, or 0 for a scale of 0, which belongs to an entry that has no curvature."""
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))


def _like_each(vectors: jax.Array, like: jax.Array) -> jax.Array:
    """Broadcasts each of the vectors to the shape and sharding of `like`."""
    return vectors + trees.widen(jnp.zeros_like(like))[None]


def balanced_roots(m: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two factors of equal size whose product is m. The second has its sign and derivative."""
    scale = jax.lax.stop_gradient(jnp.sqrt(jnp.abs(m)))
    return scale, m * inverse(scale)


def entrywise(product: CurvatureAt) -> Pair:
    """M is diagonal, and S = √|M|."""
    scales, rests = zip(*(balanced_roots(m) for m in product.without_sums()), strict=True)

    def pair(signs: Vector) -> tuple[Vector, Vector]:
        u = [trees.times(scale, z) for scale, z in zip(scales, signs, strict=True)]
        return u, [trees.times(rest, z) for rest, z in zip(rests, signs, strict=True)]

    return pair


def balanced(product: CurvatureAt) -> Pair:
    """For any M. S is diagonal: the root of the size of M's rows, as a few pilots measure it."""
    count = 4
    vectors = [
        _like_each(pilots(x, count * (n + 1), range(x.ndim))[-count:], x)
        for n, x in enumerate(product.like)
    ]
    images = jax.lax.stop_gradient(jax.vmap(product.apply)(vectors))
    sizes = [norms.batch_sum(jnp.abs(image)) / count for image in images]
    floor = _FLOOR * trees.total([size.mean() for size in sizes]) / len(sizes)
    scales = [jnp.sqrt(size + floor.astype(size.dtype)) for size in sizes]

    def pair(signs: Vector) -> tuple[Vector, Vector]:
        pairs = list(zip(scales, signs, strict=True))
        divided = [trees.times(inverse(scale), z) for scale, z in pairs]
        return [trees.times(scale, z) for scale, z in pairs], product.apply(divided)

    return pair


def by_rows(
    product: CurvatureAt,
    axes: tuple[int, ...],
    floor_axes: tuple[int, ...],
    *,
    is_softmax: bool,
    is_head: bool,
) -> Pair:
    """M couples the entries of one input along `axes` alone, as a softmax or a norm does.

    It is then a diagonal D plus a few rank-one terms in each row. Here S = √d·A, where d is near
    |D|, and A stretches each row along orthonormal directions q, by the root of the size of
    N = d^(−½)·M·d^(−½) along them:

    - The first is √d. A softmax or a norm ignores a shift of its row, so there N is 0 where D is
      not. For cross-entropy, this makes S an exact root of M.
    - Two more span the rank-one terms, which in a norm are far larger than D. A softmax needs none.

    Args:
        floor_axes: The axes along which M couples any entries at all, even if not all.
    """
    (like,) = product.like
    total = functools.partial(norms.sum_over, axes=axes)
    (diagonal,) = jax.lax.stop_gradient(product.without_sums())
    of_ones, _, *low_rank = _images(product, floor_axes)
    d = jnp.abs(diagonal) + (jnp.abs(low_rank[0]) + jnp.abs(low_rank[1])) / 4
    typical = norms.sum_over(d, floor_axes) / math.prod(d.shape[axis] for axis in floor_axes)
    scale = jnp.sqrt(d + _FLOOR * typical)
    # From here on, all is in units of the row's typical size, so that squares stay in range.
    unit = inverse(jnp.sqrt(typical))
    root = scale * unit
    per_square = inverse(total(root**2))
    shift = root * jnp.sqrt(per_square)
    along_shift = jnp.sqrt(total((of_ones * inverse(scale) * unit) ** 2) * per_square)
    least = float(jnp.finfo(like.dtype).eps) ** 0.5  # Below this, S⁻¹ would magnify rounding.
    stretches = [(shift, jnp.maximum(along_shift, least))]
    if not is_softmax:
        scaled = [y * inverse(scale) * unit for y in low_rank]
        stretches += _along_range([y - shift * total(shift * y) for y in scaled], root, total)

    def pair(signs: Vector) -> tuple[Vector, Vector]:
        z = trees.widen(signs[0])
        if is_head and axes == (z.ndim - 1,):
            z = probes.reflected(z, shift)
        u = w = z
        for q, size in stretches:
            along = total(q * z)
            u += q * (along * (jnp.sqrt(size) - 1))
            w += q * (along * (jax.lax.rsqrt(size) - 1))
        return [scale * u], product.apply([inverse(scale) * w])

    return pair


def _images(product: CurvatureAt, axes: tuple[int, ...]) -> Vector:
    """M times ones, and M − D times three pilots. One product serves all, to save kernels."""
    (like,) = product.like
    vectors = pilots(like, 3, axes)
    vectors = _like_each(jnp.concatenate([jnp.ones_like(vectors[:1]), vectors]), like)
    (images,) = jax.vmap(product.apply)([vectors])
    (diagonal,) = product.without_sums()
    return jax.lax.stop_gradient(
        [images[0], *(images[k] - diagonal * vectors[k] for k in (1, 2, 3))]
    )


def _along_range(
    images: Vector, root: jax.Array, total: Callable[[jax.Array], jax.Array]
) -> list[tuple[jax.Array, jax.Array]]:
    """Two directions in the span of y = d^(−½)·Ez for two pilots z, with N's size along them.

    If E is μ times a projection and d is constant, that size is μ/d, and |y|⁴/|√d·y|² estimates
    its square. The 1 is for D.
    """
    first, second = images
    squares = first**2 + second**2
    size = jnp.sqrt(1 + total(squares) ** 2 * inverse(2 * total(squares * root**2)))
    first = _unit(first, total)
    return [(first, size), (_unit(second - first * total(first * second), total), size)]


def _unit(x: jax.Array, total: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """Each row with length 1. What is left of a row after a projection is 0 if it is so short that
    rounding would spoil the right angle."""
    squares = total(x**2)
    usable = squares > jnp.finfo(x.dtype).eps ** 0.5
    return x * jnp.where(usable, jax.lax.rsqrt(jnp.where(usable, squares, 1)), 0)


def diagonal_of_rows(product: CurvatureAt, axes: tuple[int, ...]) -> jax.Array:
    """The diagonal of M = D + E, which is exact if E has rank 3 at most in each row.

    With an orthonormal basis q of E's range, diag(E) = Σ q∘Eq.
    """
    (diagonal,) = product.without_sums()
    total = functools.partial(norms.sum_over, axes=axes)
    basis: Vector = []
    for y in _images(product, axes)[1:]:  # The compiler shares these with `by_rows`.
        y = y * inverse(jnp.abs(y).max(axes, keepdims=True))
        for q in basis:
            y = y - q * total(q * y)
        basis.append(_unit(y, total))
    stacked = jnp.stack(basis)
    low_rank = jax.vmap(product.apply)([stacked])[0] - diagonal[None] * stacked
    return diagonal + norms.batch_sum(stacked * low_rank)
