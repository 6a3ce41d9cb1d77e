"""Running moments, and the one merge that serves batches, devices and whole runs.

Every estimate is a regression through the origin, y ≈ mean·x. A plain average has x = 1. For each
entry, three numbers describe the samples so far:

    weight = Σx²        mean = Σxy / weight        spread = ‖y − mean·x‖

The spread is a norm, not a sum of squares, so that it stays in range whenever the samples do.
Sets of samples k combine as

    weight = Σ weightₖ        mean = Σ weightₖ·meanₖ / weight
    spread² = Σ spreadₖ² + Σ weightₖ·|meanₖ − mean|²
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.statistics import norms
from jaxdiag._core.statistics.norms import batch_norm, batch_sum, hypot, root
from jaxdiag._core.vectors.trees import Vector, real_dtype, scaled, widen


class Samples(NamedTuple):
    """Responses y and, unless they are all 1, real regressors x that broadcast against them."""

    y: Vector
    x: Vector | None = None
    flag: jax.Array | None = None  # Samples to count exactly, which a float sum would not do.


class _Leaf(NamedTuple):
    """The moments of one leaf's entries."""

    mean: jax.Array
    spread: jax.Array
    weight: jax.Array


class Moments(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    mean: Vector
    spread: Vector
    weight: Vector | None  # None for a plain average, where it is the count.
    flagged: jax.Array | None = None

    def leaves(self) -> list[_Leaf]:
        weights = self.weight
        if weights is None:
            weights = [self.count.astype(spread.dtype) for spread in self.spread]
        return [_Leaf(*fields) for fields in zip(self.mean, self.spread, weights, strict=True)]

    def stderr(self, count: jax.Array | None = None) -> Vector:
        """spread/√((count − 1)·weight): infinite below two samples, and NaN where a mean is."""
        freedom = (self.count if count is None else count) - 1
        errors = []
        for mean, spread, weight in self.leaves():
            divisor = freedom.astype(spread.dtype) * weight
            known = divisor > 0
            error = jnp.where(known, spread / jnp.sqrt(jnp.where(known, divisor, 1)), jnp.inf)
            errors.append(jnp.where(jnp.isnan(mean), mean.real + mean.imag, error))
        return errors

    @classmethod
    def from_stderr(
        cls, count: jax.Array, mean: Vector, stderr: Vector, weight: Vector | None
    ) -> "Moments":
        """The inverse of `stderr`."""
        spreads = []
        for _, error, total in cls(count, mean, stderr, weight).leaves():
            divisor = (count - 1).astype(error.dtype) * total
            spreads.append(jnp.where(jnp.isinf(error), 0, error) * root(divisor))
        return cls(count, mean, spreads, weight)


def _collect(
    count: jax.Array, leaves: list[_Leaf], flagged: jax.Array | None, *, weighted: bool
) -> Moments:
    weights = [leaf.weight for leaf in leaves] if weighted else None
    means = [leaf.mean for leaf in leaves]
    return Moments(count, means, [leaf.spread for leaf in leaves], weights, flagged)


def _share(part: jax.Array, whole: jax.Array) -> jax.Array:
    """part/whole, where a whole of 0 has parts of 0."""
    return part / jnp.where(whole > 0, whole, 1)


def summarize(batch: Samples) -> Moments:
    """The moments of samples that are stacked along axis 0."""
    count = jnp.int32(len(batch.y[0]))
    flagged = None if batch.flag is None else jnp.sum(batch.flag, dtype=jnp.int32)
    if batch.x is None:
        leaves = [_average(widen(y)) for y in batch.y]
    else:
        leaves = [_regress(widen(y), x) for y, x in zip(batch.y, batch.x, strict=True)]
    return _collect(count, leaves, flagged, weighted=batch.x is not None)


def _average(y: jax.Array) -> _Leaf:
    weight = jnp.float32(len(y))
    if len(y) == 1:
        return _Leaf(y[0], jnp.zeros_like(y[0].real), weight)
    # Centring on the first sample keeps equal samples exact.
    mean = y[0] + batch_sum(y - y[:1]) / len(y)
    return _Leaf(mean, batch_norm(y - mean[None]), weight)


def _regress(y: jax.Array, x: jax.Array) -> _Leaf:
    x = x.astype(real_dtype(y.dtype))
    x = x.reshape(x.shape + (1,) * (y.ndim - x.ndim))
    weight = batch_sum(x * x)
    mean = scaled(batch_sum(scaled(y, x)), _share(jnp.ones_like(weight), weight))
    return _Leaf(mean, batch_norm(y - scaled(mean[None], x)), weight)


def merge(parts: Sequence[Moments], axis_name: AxisName = None) -> Moments:
    """The moments of all the parts' samples, and of those on the other devices of a mesh axis."""
    weighted = parts[0].weight is not None
    add_part = functools.partial(_add_part, weighted=weighted)
    by_leaf = zip(*(part.leaves() for part in parts), strict=True)
    leaves = [functools.reduce(add_part, leaf_parts) for leaf_parts in by_leaf]
    counts = [(part.count, part.flagged) for part in parts]
    count, flagged = jax.tree.map(lambda *each: functools.reduce(jnp.add, each), *counts)
    if axis_name is not None:
        leaves = [_add_devices(leaf, axis_name) for leaf in leaves]
        count, flagged = jax.lax.psum((count, flagged), axis_name)
    return _collect(count, leaves, flagged, weighted=weighted)


def _add_part(old: _Leaf, new: _Leaf, *, weighted: bool) -> _Leaf:
    """For two sets, Σ weightₖ·|meanₖ − mean|² is old.weight·new.weight/weight·|gap|²."""
    weight = old.weight + new.weight
    share = _share(new.weight, weight)
    gap = new.mean - old.mean
    mean = old.mean + scaled(gap, share)
    if weighted:
        between = scaled(gap, root(old.weight * share))
    else:
        # new.mean − mean is gap·old.weight/weight. Not reading the old mean again lets a loop
        # overwrite it in place.
        factor = jnp.where(old.weight > 0, _share(new.weight * weight, old.weight), 0)
        between = scaled(new.mean - mean, root(factor))
    return _Leaf(mean, hypot(old.spread, new.spread, between), weight)


def _add_devices(own: _Leaf, axis_name: AxisName) -> _Leaf:
    """Each Σ over the sets is an all-reduce."""
    total = functools.partial(jax.lax.psum, axis_name=axis_name)
    weight = total(own.weight)
    mean = total(scaled(own.mean, _share(own.weight, weight)))
    residual = hypot(own.spread, scaled(own.mean - mean, root(own.weight)))
    return _Leaf(mean, norms.norm_over_devices(residual, axis_name), weight)
