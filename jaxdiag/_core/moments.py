"""Running moments and their merge.

Every estimate is a regression through the origin, y ≈ mean·x; a plain average has x = 1.
The residual is kept as a norm, not a sum of squares, so that it neither overflows nor
underflows while the samples themselves are representable.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.trees import Vector, real_dtype, scaled, widen

_UNROLLED = 4


class Samples(NamedTuple):
    """Responses y and, unless they are all 1, real regressors x that broadcast against them."""

    y: Vector
    x: Vector | None = None
    flag: jax.Array | None = None  # Samples to count exactly, which a float sum would not do.


class Moments(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    mean: Vector
    spread: Vector  # ‖y − mean·x‖
    weight: Vector | None  # Σx²; None where that is the count.
    flagged: jax.Array | None = None

    def weights(self) -> Vector:
        if self.weight is not None:
            return self.weight
        return [self.count.astype(spread.dtype) for spread in self.spread]

    def stderr(self, count: Any = None) -> Vector:
        """Standard errors of the means: infinite below two samples, and NaN where a mean is."""
        count = self.count if count is None else count

        def one(mean: jax.Array, spread: jax.Array, weight: jax.Array) -> jax.Array:
            freedom = (count - 1).astype(spread.dtype) * weight
            known = freedom > 0
            error = jnp.where(known, spread / jnp.sqrt(jnp.where(known, freedom, 1)), jnp.inf)
            return jnp.where(jnp.isnan(mean), jnp.nan, error)

        return list(map(one, self.mean, self.spread, self.weights()))

    @classmethod
    def from_stderr(
        cls, count: jax.Array, mean: Vector, stderr: Vector, weight: Vector | None
    ) -> "Moments":
        """The inverse of `stderr`."""
        moments = cls(count, mean, stderr, weight)
        spread = [
            jnp.where(jnp.isinf(error), 0, error) * root((count - 1).astype(error.dtype) * w)
            for error, w in zip(stderr, moments.weights(), strict=True)
        ]
        return moments._replace(spread=spread)


def root(x: jax.Array) -> jax.Array:
    """√x with derivative 0 at 0, so that an exact entry does not make gradients NaN."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def abs_squared(x: jax.Array) -> jax.Array:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def unit_and_inverse(size: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A power of two near `size` ≥ 0, and its reciprocal, both read off the exponent bits."""
    info = jnp.finfo(size.dtype)
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(size), f"int{info.bits}")
    top = 2 * (info.maxexp - 1)
    exponent = jnp.clip((bits >> info.nmant) & (top + 1), 1, top - 1)
    unit, inverse = (
        jax.lax.bitcast_convert_type(e << info.nmant, size.dtype)
        for e in (exponent, top - exponent)
    )
    return unit, inverse


def relative_square(size: jax.Array, inverse: jax.Array) -> jax.Array:
    """(size·inverse)², where `inverse` is from `unit_and_inverse` of something no smaller."""
    # No finite size reaches the cap. It keeps XLA from regrouping a constant size's square as
    # size²·inverse², which is 0·∞.
    return jnp.minimum(size * inverse, 8) ** 2


def hypot(*parts: jax.Array) -> jax.Array:
    """√Σ|part|², elementwise."""
    sizes = [jnp.abs(part) for part in parts]
    unit, inverse = unit_and_inverse(functools.reduce(jnp.add, sizes))
    return unit * root(
        functools.reduce(jnp.add, [relative_square(size, inverse) for size in sizes])
    )


def batch_sum(x: jax.Array) -> jax.Array:
    """The sum over axis 0. `jnp.sum` is up to 30 times slower there on JAX 0.10's CPU."""
    if jax.typeof(x).sharding.spec[0] is not None:
        return x.sum(0)
    if len(x) <= _UNROLLED:
        return functools.reduce(jnp.add, [x[i] for i in range(len(x))])
    return jnp.tensordot(jnp.ones(len(x), x.dtype), x, 1, precision="highest")


def batch_norm(x: jax.Array) -> jax.Array:
    """The 2-norm over axis 0."""
    if len(x) <= _UNROLLED:
        return hypot(*(x[i] for i in range(len(x))))
    unit, inverse = unit_and_inverse(batch_sum(jnp.abs(x)))
    return unit * root(batch_sum(relative_square(jnp.abs(x), inverse[None])))


def _share(part: jax.Array, whole: jax.Array) -> jax.Array:
    return part / jnp.where(whole > 0, whole, 1)


def _average(y: jax.Array) -> tuple[jax.Array, jax.Array]:
    if len(y) == 1:
        return y[0], jnp.zeros_like(y[0].real)
    # Centring on the first sample keeps equal samples exact.
    mean = y[0] + batch_sum(y - y[:1]) / len(y)
    return mean, batch_norm(y - mean[None])


def _regress(y: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    x = x.astype(real_dtype(y.dtype))
    x = x.reshape(x.shape + (1,) * (y.ndim - x.ndim))
    weight = batch_sum(x * x)
    mean = scaled(batch_sum(scaled(y, x)), _share(jnp.ones_like(weight), weight))
    return mean, batch_norm(y - scaled(mean[None], x)), weight


def summarize(batch: Samples) -> Moments:
    """The moments of samples that are stacked along axis 0."""
    count = jnp.int32(len(batch.y[0]))
    y = [widen(leaf) for leaf in batch.y]
    flagged = None if batch.flag is None else jnp.sum(batch.flag, dtype=jnp.int32)
    if batch.x is None:
        mean, spread = map(list, zip(*map(_average, y), strict=True))
        return Moments(count, mean, spread, None, flagged)
    mean, spread, weight = map(list, zip(*map(_regress, y, batch.x), strict=True))
    return Moments(count, mean, spread, weight, flagged)


def merge(a: Moments, b: Moments) -> Moments:
    """The moments of both sets of samples together."""
    mean, spread, weight = [], [], []
    for i, (weight_a, weight_b) in enumerate(zip(a.weights(), b.weights(), strict=True)):
        share = _share(weight_b, weight_a + weight_b)
        gap = b.mean[i] - a.mean[i]
        mean.append(a.mean[i] + scaled(gap, share))
        if a.weight is None:
            # The same term from the new mean, so that a loop can overwrite the old one in place.
            lever = jnp.where(weight_a > 0, _share(weight_b * (weight_a + weight_b), weight_a), 0)
            term = scaled(b.mean[i] - mean[i], root(lever))
        else:
            term = scaled(gap, root(weight_a * share))
        spread.append(hypot(a.spread[i], b.spread[i], term))
        weight.append(weight_a + weight_b)
    flagged = jax.tree.map(jnp.add, a.flagged, b.flagged)
    return Moments(a.count + b.count, mean, spread, a.weight and weight, flagged)


def merge_across(local: Moments, axis_name: Any) -> Moments:
    """`merge` over a mesh axis, by all-reduces alone."""
    mean, spread, weight = [], [], []
    for i, own in enumerate(local.weights()):
        weight.append(jax.lax.psum(own, axis_name))
        mean.append(jax.lax.psum(scaled(local.mean[i], _share(own, weight[i])), axis_name))
        residual = hypot(local.spread[i], scaled(local.mean[i] - mean[i], root(own)))
        unit, inverse = unit_and_inverse(jax.lax.psum(residual, axis_name))
        spread.append(unit * root(jax.lax.psum(relative_square(residual, inverse), axis_name)))
    count, flagged = jax.lax.psum((local.count, local.flagged), axis_name)
    return Moments(count, mean, spread, local.weight and weight, flagged)


def merge_all(parts: list[Moments], axis_name: Any = None) -> Moments:
    merged = functools.reduce(merge, parts)
    return merged if axis_name is None else merge_across(merged, axis_name)
