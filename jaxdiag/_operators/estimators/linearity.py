"""The error of a linear map's products, measured by how far they are from linear.

For any vectors u and v, and numbers a and b, an exact map has no

    gap = A(a·u + b·v) − a·Au − b·Av.

One number for each row then shows rounding in any precision, an offset, and a solver that stops
short. It cannot show an error that is itself linear, such as that of a stored factor.

A gap as large as the products may still be rounding, in a matrix that cancels to 0. So a fourth
product, A(−2u), tells whether the map is linear at all. Rounding scales exactly with that factor,
and an offset or a curve does not.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core.runtime.buffers import zeros_like_result
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.sampling import probes
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import Stream
from jaxdiag._core.statistics.norms import sum_of_entries
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Index, Vector, VectorMap

# A row's gap is one draw of its error, and falls below an eighth of another draw one time in
# twenty. The rows' pooled gap, as a floor, makes that rare. A larger margin only widens intervals.
MARGIN = 8
# A row whose gap is this many times that floor rounds unlike the rest: chance does that to one row
# in thousands. With no floor to help, it takes the margin twice.
_APART = 64

# Irrational, since rounded images lie on a grid. With simple fractions they often cancel exactly.
_A, _B = -np.cos(1), -np.sin(1)
_OF_U_AND_V = np.array([[1, 0], [0, 1], [_A, _B], [-2, 0]])
# What each product adds to the gap, to the rows' sizes, and to the sums that test the scaling.
_TO_GAP = np.array([-_A, -_B, 1, 0])
_TO_SIZES = np.array([1, 1, 1, 0]) / 3
_TO_SUMS = np.array([[1, 1, 1 / 2], [0, 0, 0], [0, 0, 0], [1 / 2, -1 / 2, 1 / 4]])
# Of a product's size. Below this, the gap's bound serves: the noise of a finite difference does.
_FAR_FROM_LINEAR = 0.05


class Gap(NamedTuple):
    """Each row's gap, and the mean size of its three images."""

    signed: Vector
    sizes: Vector

    @property
    def share(self) -> jax.Array:
        """The gap of all the rows together, over their size."""
        error, size = (
            sum_of_entries([jnp.where(jnp.isfinite(x), jnp.abs(x), 0) for x in each])
            for each in self
        )
        return error / jnp.where(size > 0, size, 1)

    def bounds(self, share: jax.Array, entries: Vector) -> Vector:
        """A bound on each row's error, which is infinite where a product was not finite.

        A gap may be small by chance, so each row gets at least that `share` of its size. So may a
        size, which is at least that of one of the row's `entries`.
        """
        bounds = []
        for gap, size, entry in zip(self.signed, self.sizes, entries, strict=True):
            least = trees.scaled(jnp.maximum(size, jnp.abs(entry).astype(size.dtype)), share)
            own = jnp.abs(gap)
            bound = MARGIN * jnp.where(own > _APART * least, MARGIN * own, jnp.maximum(own, least))
            bounds.append(jnp.where(jnp.isnan(bound), jnp.inf, bound))
        return bounds


class _Sums(NamedTuple):
    gap: Gap
    unscaled: jax.Array  # What Σy and Σ|y| lack of scaling with the vector.
    size: jax.Array  # The mean Σ|y| of the two products that they compare.


def gap_of(
    apply: VectorMap,
    space: Space,
    batch_size: int | None,
    varies_like: object,
    weights: Vector | None = None,
) -> Gap:
    """From three products. u and v are fixed, have variance 1, and are then scaled by `weights`."""
    return _summed(apply, space, batch_size, varies_like, weights, 3).gap


def gap_and_verdict(
    apply: VectorMap,
    space: Space,
    batch_size: int | None,
    varies_like: object,
    weights: Vector | None = None,
) -> tuple[Gap, jax.Array]:
    """With the fourth product, also whether the map is linear."""
    found = _summed(apply, space, batch_size, varies_like, weights, 4)
    return found.gap, ~(jnp.abs(found.unscaled).max() > _FAR_FROM_LINEAR * found.size)


def _summed(
    apply: VectorMap,
    space: Space,
    batch_size: int | None,
    varies_like: object,
    weights: Vector | None,
    count: int,
) -> _Sums:
    def mixed(k: jax.Array) -> Vector:
        of_u, of_v = jnp.asarray(_OF_U_AND_V)[k]
        pairs = zip(probes.fixed_vector(space, 0), probes.fixed_vector(space, 1), strict=True)
        return [trees.scaled(u, of_u) + trees.scaled(v, of_v) for u, v in pairs]

    def draw(k: jax.Array) -> Vector:
        vector = space.generate(mixed, k)
        if weights is not None:
            vector = [trees.times(x, weight) for x, weight in zip(vector, weights, strict=True)]
        return varying_like(space.cast(vector), varies_like)

    def measure(vector: Vector) -> Vector:
        return [trees.widen(y) for y in jax.lax.stop_gradient(apply(vector))]

    def of_product(image: Vector, k: Index) -> _Sums:
        to_gap, to_sizes, to_sums = (jnp.asarray(x)[k] for x in (_TO_GAP, _TO_SIZES, _TO_SUMS))
        sizes = [jnp.abs(y) for y in image]
        gap = Gap(
            [trees.scaled(y, to_gap) for y in image], [trees.scaled(x, to_sizes) for x in sizes]
        )
        signed, size = sum_of_entries([y.real for y in image]), sum_of_entries(sizes)
        sums = trees.scaled(jnp.stack([signed, size, size]), to_sums)
        return _Sums(gap, sums[:2], sums[2])

    def add(so_far: _Sums, images: Vector, first: Index) -> _Sums:
        for k in range(len(images[0])):
            so_far = jax.tree.map(jnp.add, so_far, of_product([y[k] for y in images], first + k))
        return so_far

    stream = Stream.of(draw, measure, count, Schedule(batch_size))
    if count % stream.batch_size:  # A short last batch would compile the product again.
        stream = dataclasses.replace(stream, batch_size=1)
    return stream.fold(add, zeros_like_result(lambda: of_product(measure(draw(jnp.int32(0))), 0)))
