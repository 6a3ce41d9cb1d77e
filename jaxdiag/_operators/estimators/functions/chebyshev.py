"""A function's Chebyshev series on an interval, and the error of cutting it short."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import tracing
from jaxdiag._core.vectors.trees import Index

MAX_DEGREE = 2048
_GRID = 4 * MAX_DEGREE  # The error is measured between the points that would determine p, too.
_ANGLES = np.arange(_GRID + 1) * np.pi / _GRID

Function = Callable[[jax.Array], jax.Array]


class Interval(NamedTuple):
    low: jax.Array
    high: jax.Array

    @property
    def radius(self) -> jax.Array:
        return self.high / 2 - self.low / 2

    @property
    def centre(self) -> jax.Array:
        return self.high / 2 + self.low / 2

    @property
    def reach(self) -> jax.Array:
        """The largest size of a point in it."""
        return jnp.maximum(jnp.abs(self.low), jnp.abs(self.high))


def evaluate(f: Function, points: jax.Array) -> jax.Array:
    """f at each point, in their precision."""
    with tracing("f", "is given an array of eigenvalues, and acts on each, as `jnp.exp` does."):
        values = jnp.asarray(f(points))
    if values.shape != points.shape:
        raise ValueError(
            f"`f` must act on each entry of an array of eigenvalues, as `jnp.exp` does, but for "
            f"shape {points.shape} it gave {checks.describe(values)}."
        )
    field = jnp.complex64 if trees.is_complex(values) else jnp.float32
    return values.astype(trees.wide_dtype(points.dtype, field))


@jax.jit
def _grid(interval: Interval) -> jax.Array:
    """centre + radius·cos(angle), measured from the nearer end so as to stay accurate there."""
    dtype = interval.low.dtype
    from_top = interval.high - interval.radius * (2 * np.sin(_ANGLES / 2) ** 2).astype(dtype)
    from_bottom = interval.low + interval.radius * (2 * np.cos(_ANGLES / 2) ** 2).astype(dtype)
    return jnp.where(np.pi / 2 > _ANGLES, from_top, from_bottom).at[-1].set(interval.low)


def _cosine_sums(x: jax.Array) -> jax.Array:
    """Σⱼ xⱼ·cos(k·angleⱼ) for each k, with the terms that are not at an end counted twice."""
    sums = jnp.fft.fft(jnp.concatenate([x, x[-2:0:-1]]))[: _GRID + 1]
    return sums if trees.is_complex(x) else sums.real


class Series(NamedTuple):
    """f = Σ cₖ·Tₖ((x − centre)/radius)."""

    interval: Interval
    values: jax.Array  # Of f, on the grid.
    coefficients: jax.Array
    tails: jax.Array  # Σ|cₖ| over k > d, for each degree d: about the error of stopping there.
    full_degree: jax.Array  # Further terms are lost in rounding, or are past `MAX_DEGREE`.
    converges: jax.Array

    @classmethod
    def of(cls, f: Function, interval: Interval, eps: float) -> "Series":
        return _series(interval, evaluate(f, _grid(interval)), eps)

    def error(self, degree: Index, eps: float) -> jax.Array:
        """A bound on ‖f(A) − p(A)‖, and so on each entry, for p(A) as it is computed."""
        fixed = jax.lax.stop_gradient(self)
        k = jnp.arange(MAX_DEGREE + 1, dtype=fixed.tails.dtype)
        sizes = jnp.where(k <= jnp.asarray(degree, k.dtype), jnp.abs(fixed.coefficients), 0)
        # Rounding moves an eigenvalue by eps·‖A‖, and Tₖ has slopes of up to k².
        radius = fixed.interval.radius
        stretch = jnp.where(radius > 0, fixed.interval.reach / radius, 0)
        rounding = eps * jnp.sum(sizes * (1 + stretch * k**2))
        distance = _distance(fixed.values, fixed.coefficients, degree)
        return jnp.where(fixed.converges, distance + rounding, jnp.inf)


def _distance(values: jax.Array, coefficients: jax.Array, degree: Index) -> jax.Array:
    """max|f − p| on the grid, plus the most that it changes from one point to the next."""
    k = jnp.arange(MAX_DEGREE + 1, dtype=jnp.int32)
    kept = jnp.where(k <= degree, coefficients, 0)
    halved = jnp.where(k == 0, kept, kept / 2)
    gap = values - _cosine_sums(jnp.pad(halved, (0, _GRID - MAX_DEGREE)))
    return jnp.abs(gap).max() + jnp.abs(jnp.diff(gap)).max()


@jax.jit(static_argnums=2)
def _series(interval: Interval, values: jax.Array, eps: float) -> Series:
    coefficients = _cosine_sums(values / _GRID)[: MAX_DEGREE + 1].at[0].multiply(0.5)
    fixed_values, fixed = jax.lax.stop_gradient((values, coefficients))
    sizes = jnp.abs(fixed)
    peak = jnp.abs(fixed_values).max()
    # The transform leaves rounding in every coefficient, which would add up over a long tail.
    sizes = jnp.where(sizes > jnp.finfo(sizes.dtype).eps * peak / 4, sizes, 0)
    tails = jnp.append(jnp.cumsum(sizes[:0:-1])[::-1], jnp.zeros(1, sizes.dtype))
    full_degree = jnp.sum(tails > min(eps, 1e-5) * peak, dtype=jnp.int32)
    # At a pole or a jump, eight times the degree does not halve the error. At a kink it does.
    last = _distance(fixed_values, fixed, MAX_DEGREE)
    earlier = _distance(fixed_values, fixed, MAX_DEGREE // 8)
    converges = (last <= earlier / 2) | (last <= jnp.sqrt(jnp.finfo(last.dtype).eps) * peak)
    return Series(
        interval, values, coefficients, tails, full_degree, converges & jnp.isfinite(peak)
    )
