"""Roots of positive semidefinite matrices. A matrix that is not gives NaN.

A product here acts on each row of an array alone, so it stands for one matrix for each row.
Where a loss saturates, its Hessian is all rounding. So each function also takes a `typical` one,
which says how negative rounding can make it.
"""

import functools

import jax
import jax.numpy as jnp

from jaxdiag._core.sampling.probes import pilots
from jaxdiag._core.statistics import norms
from jaxdiag._core.vectors.linalg import dot, factorized
from jaxdiag._core.vectors.trees import ArrayMap, Vector

_einsum = functools.partial(jnp.einsum, precision="highest")


@jax.custom_jvp
def matrix_root(matrix: jax.Array, typical: jax.Array) -> jax.Array:
    eigenvalues, basis = factorized(jnp.linalg.eigh, matrix)
    return dot(basis * roots(eigenvalues, typical)[None], basis.T)


@matrix_root.defjvp
def _(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    """Solves L·dL + dL·L = dH, which unlike the derivative of `eigh` allows equal eigenvalues."""
    eigenvalues, basis = factorized(jnp.linalg.eigh, primals[0])
    sizes = roots(eigenvalues, primals[1])
    sums = sizes[:, None] + sizes[None]
    change = dot(dot(basis.T, tangents[0]), basis) * jnp.where(sums > 0, 1 / sums, 0)
    return dot(basis * sizes[None], basis.T), dot(dot(basis, change), basis.T)


def roots(curvatures: jax.Array, typical: jax.Array) -> jax.Array:
    """√curvatures; NaN where one is negative by more than rounding."""
    typical = jnp.where(jnp.isfinite(typical), jnp.abs(typical), 0)
    scale = jnp.maximum(jnp.abs(curvatures).max(initial=0), typical.max(initial=0))
    rounding = 256 * jnp.finfo(curvatures.dtype).eps * scale
    flat = (-rounding <= curvatures) & (curvatures <= 0)
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, curvatures)))


def _for_each_row(matrices: jax.Array, typical: jax.Array) -> jax.Array:
    rows = matrices.shape[:-2]
    found = jax.vmap(matrix_root)(
        *(x.reshape(-1, *x.shape[len(rows) :]) for x in (matrices, typical))
    )
    return found.reshape(matrices.shape)


def dense_root(product: ArrayMap, typical: ArrayMap, signs: jax.Array) -> jax.Array:
    """H^½·signs, from every column of H."""

    def written_out(product: ArrayMap) -> jax.Array:
        identity = jnp.eye(signs.shape[-1], dtype=signs.dtype)
        return jax.vmap(lambda e: product(jnp.broadcast_to(e, signs.shape)), out_axes=-1)(identity)

    return _einsum(
        "...ij,...j->...i", _for_each_row(written_out(product), written_out(typical)), signs
    )


def low_rank_root(
    product: ArrayMap, diagonal: jax.Array, typical: jax.Array, rank: int, signs: jax.Array
) -> jax.Array:
    """L·signs for H = D + E, where E has at most this rank. It takes O(rank²) passes over a row.

    Scale H to N = S⁻¹HS⁻¹, with S = √D where D is positive. With P the projection on those entries,
    N − P has low rank. Let B be an orthonormal basis of its range, cut in two along P. Outside B, N
    is P, so L = S·(P(I − BBᵀ) + B·(BᵀNB)^½·Bᵀ). A last product checks that LLᵀ is H.

    Args:
        typical: The diagonal of the typical Hessian.
    """
    eps = float(jnp.finfo(signs.dtype).eps)
    # One more than the rank allows for one negative entry of D, or for an unlucky pilot.
    vectors = pilots(signs, rank + 2, [signs.ndim - 1]) + jnp.zeros_like(diagonal)[None]
    checker, vectors = vectors[0], vectors[1:]
    image = product(checker)
    coupling = jax.lax.stop_gradient(jnp.abs(image - diagonal * checker))
    size = _largest(jax.lax.stop_gradient(diagonal)) + _largest(coupling)
    unit = jnp.where(size > 0, size, 1)
    positive = diagonal > jnp.maximum(16 * eps * coupling, eps**2 * size)
    scale = jnp.sqrt(jnp.where(positive, diagonal, unit))
    scaled = jax.vmap(lambda v: product(v / scale) / scale)

    images = scaled(vectors)
    noise = 16 * eps * (_length(vectors) + _length(images))
    spanning = images - jnp.where(positive[None], vectors, 0)
    halves = [jnp.where(part[None], spanning, 0) for part in (positive, ~positive)]
    basis = jnp.stack([q for half in halves for q in _orthonormal(half, noise)])
    core = _einsum("a...n,b...n->...ab", basis, scaled(basis))
    rounding = jax.lax.stop_gradient(32 * jnp.maximum(_largest(typical) / unit, 1))
    core_root = _for_each_row((core + core.mT) / 2, rounding)

    def root_of_scaled(v: jax.Array) -> jax.Array:
        along = _einsum("a...n,...n->...a", basis, v)
        outside = jnp.where(positive, v - _einsum("a...n,...a->...n", basis, along), 0)
        return outside + _einsum(
            "a...n,...a->...n", basis, _einsum("...ab,...b->...a", core_root, along)
        )

    gap = scale * root_of_scaled(root_of_scaled(scale * checker)) - image
    holds = _largest(gap) <= 1e-2 * size + 256 * eps * _largest(typical)
    return jnp.where(holds, scale * root_of_scaled(signs), jnp.nan)


def _largest(x: jax.Array) -> jax.Array:
    return jnp.abs(x).max(-1, keepdims=True)


def _total(x: jax.Array) -> jax.Array:
    return norms.sum_over(x, [x.ndim - 1])


def _length(x: jax.Array) -> jax.Array:
    return norms.root(_total(x**2))


def _orthonormal(vectors: jax.Array, noise: jax.Array) -> Vector:
    """Gram-Schmidt, twice over. A vector of which only noise is left becomes 0."""
    basis: Vector = []
    for y, floor in zip(vectors, noise, strict=True):
        for q in basis + basis:
            y = y - q * _total(q * y)
        length = _length(y)
        basis.append(jnp.where(length > floor, y / jnp.where(length > floor, length, 1), 0))
    return basis
