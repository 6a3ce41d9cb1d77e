"""Bounds on the total Sobol indices, their sampling error, and the signs that they do not hold.

    E[τ·g]²/(σ²V)  ≤  total index  ≤  min(C·E[g²], E[τ·g²])/V

Both need f to be continuous in the input. Then Cov(x, f) = E[τ·g], so a gap between those two shows
a jump, and Cov(x, f)²/(σ²V) is a lower bound in any case. Jumps that cancel in that test still show
if the upper bounds sum to less than 1, though not which input has them.

A jump that is too small to be flagged can still outweigh the input's smooth effect. So an interval
allows for the largest gap that the samples permit. If the program shows that f is continuous, the
gap is stored as exactly 0.

Arrays here have the output's axes first, and then one axis for all the inputs.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.statistics.quantiles import student_quantile
from jaxdiag._core.vectors.trees import PyTree, Scalar
from jaxdiag._sensitivity.results.flat import Flat
from jaxdiag._sensitivity.results.precision import CONSTANT_WITHIN, Precision
from jaxdiag._sensitivity.results.sums import RunningSums

_FALSE_ALARM = 1e-4  # The chance that a continuous model is flagged, if its means are normal.
_LEAST_JUMP = 0.005  # Of f's deviation. Inexact derivatives and tables leave smaller gaps.
# A step with a share p of a uniform input below it has 1/√(3p(1 − p)) times the deviation that its
# gap shows. This covers p from 0.1 to 0.9.
_STEP_OVER_GAP = 2
_FEW_SAMPLES = 0.2  # A mean with this relative error is as good as one of 25 equal terms.


class _Uncertain(NamedTuple):
    """A figure and its standard error."""

    mean: jax.Array
    stderr: jax.Array

    def at_most(self, t: jax.Array) -> jax.Array:
        """For a positive figure, whose error is skewed, and nearer to normal in its logarithm."""
        relative = self.stderr / jnp.where(self.mean > 0, self.mean, 1)
        return self.mean * jnp.exp(t.astype(self.mean.dtype) * relative)

    def size_at_least(self, t: jax.Array) -> jax.Array:
        return jnp.maximum(jnp.abs(self.mean) - t.astype(self.mean.dtype) * self.stderr, 0)


@dataclasses.dataclass(frozen=True)
class IndexBounds:
    sums: RunningSums
    precision: Precision | None  # None in format 1.
    poincare: PyTree  # None without distributions.

    @property
    def flat(self) -> Flat:
        return Flat(self.sums.means.square, self.sums.spread.ndim)

    @functools.cached_property
    def deviation(self) -> jax.Array:
        """Of each output."""
        sums = self.sums
        # Independent points lose a degree of freedom to their mean; Sobol points lose almost none.
        independent = sums.draws == sums.kept
        freedom = (sums.kept - independent.astype(jnp.int32)).astype(sums.spread.dtype)
        return jnp.where(freedom > 0, sums.spread / jnp.sqrt(jnp.maximum(freedom, 1)), jnp.nan)

    @functools.cached_property
    def _rounding(self) -> jax.Array:
        mean = self.sums.means.output
        eps = jnp.finfo(mean.dtype).eps if self.precision is None else self.precision.eps
        return CONSTANT_WITHIN * jnp.asarray(eps, mean.dtype) * jnp.abs(mean)

    @functools.cached_property
    def constant(self) -> jax.Array:
        return self.deviation <= self._rounding

    @functools.cached_property
    def _square(self) -> jax.Array:
        return self.flat.join(self.sums.means.square)

    def _for_inputs(self, of_outputs: jax.Array) -> jax.Array:
        dtype = self._square.dtype if of_outputs.dtype != bool else bool
        return jnp.broadcast_to(of_outputs[..., None], self._square.shape).astype(dtype)

    @functools.cached_property
    def _scale(self) -> jax.Array:
        """The deviation, or NaN where no bound holds. Dropping points makes inputs dependent."""
        holds = ~self.constant & (self.sums.num_invalid == 0)
        return jnp.where(
            self.out_of_range, jnp.nan, self._for_inputs(jnp.where(holds, self.deviation, jnp.nan))
        )

    @functools.cached_property
    def out_of_range(self) -> jax.Array:
        """Where the units are so small or large that the stored squares underflow or overflow."""
        info = jnp.finfo(self._square.dtype)
        least = float(info.tiny) / float(info.eps)
        lost = self._for_inputs(~self.constant & (self.deviation < least**0.5)) | jnp.isinf(
            self._square
        )
        return lost if self.poincare is None else lost | (self.flat.join(self.poincare) < least)

    def _share(self, variance: jax.Array) -> jax.Array:
        return variance / self._scale / self._scale

    def _quantile(self, delta: Scalar, shares: int = 1) -> jax.Array:
        assert self.precision is not None
        dtype = self._square.dtype
        log_delta = jnp.log(jnp.asarray(delta, dtype)) - math.log(shares)
        return jax.lax.stop_gradient(student_quantile(log_delta, self.precision.by_draw.count - 1))

    @functools.cached_property
    def _errors(self) -> PyTree:
        assert self.precision is not None
        return self.precision.by_draw.stderr()

    @functools.cached_property
    def _sparse(self) -> PyTree:
        """For each of the `Measures`, whether a few samples carry it, or none."""
        assert self.precision is not None
        found = self.precision.by_sample
        return jax.tree.map(
            lambda mean, error: (mean == 0) | (error > _FEW_SAMPLES * mean),
            found.mean,
            found.stderr(),
        )

    @functools.cached_property
    def few_samples(self) -> jax.Array:
        if self.precision is None:
            return jnp.zeros(self._square.shape, bool)
        return self._sparse.square & ~self._for_inputs(self.constant) & ~self.out_of_range

    @functools.cached_property
    def jump(self) -> jax.Array:
        if self.precision is None or self.poincare is None:
            return jnp.zeros(self._square.shape, bool)
        means = self.precision.by_draw.mean
        t = self._quantile(_FALSE_ALARM, self._square.size)
        gap = _Uncertain(means.jump, self._errors.jump).size_at_least(t)
        slack = _LEAST_JUMP * (self._scale + jnp.abs(means.stein_gradient))
        seen = gap > slack + 2 * self._for_inputs(self._rounding)
        highest = jnp.fmin(*self._upper_limits(self._quantile(_FALSE_ALARM)))
        unexplained = (highest.sum(-1) < 1 - _LEAST_JUMP) & ~seen.any(-1)
        return seen | self._for_inputs(unexplained)

    def _upper_limits(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Poincaré's bound and Stein's, with each mean t errors to the unfavourable side.

        So the errors add up in full, which is right however the means are correlated.
        """
        square = _Uncertain(self._square, self.flat.join(self.sums.stderr[0]))
        stein = _Uncertain(self.flat.join(self.sums.means.stein_square), self._errors.stein_square)
        doubt = self._variance_error_factor(t)
        poincare = self.flat.join(self.poincare) * square.at_most(t)
        return self._share(poincare) * doubt, self._share(stein.at_most(t)) * doubt

    def _variance_error_factor(self, t: jax.Array) -> jax.Array:
        """The factor by which V may be off."""
        relative = self._share(self._for_inputs(self._errors.variance))
        return jnp.exp(t * relative)

    def point_bounds(self) -> tuple[jax.Array, jax.Array]:
        """Without their sampling error. They are NaN where they are not available."""
        if self.poincare is None:
            nothing = jnp.full_like(self._square, jnp.nan)
            return nothing, nothing
        means = self.sums.means
        slope = self.flat.join(means.stein_gradient)
        if self.precision is not None:
            slope = jnp.where(self.jump, self.precision.by_draw.mean.covariance, slope)
        upper = jnp.fmin(
            self.flat.join(self.poincare) * self._square, self.flat.join(means.stein_square)
        )
        return (slope / self._scale) ** 2, jnp.where(self.jump, jnp.nan, self._share(upper))

    def interval(self, delta: Scalar) -> tuple[jax.Array, jax.Array]:
        """An end that is not known is 0 or 1. Both are NaN if there is no index to bound."""
        low = high = jnp.full_like(self._square, jnp.nan)
        if self.precision is not None and self.poincare is not None:
            t = self._quantile(delta)
            stein = _Uncertain(
                self.flat.join(self.sums.means.stein_gradient), self._errors.stein_gradient
            )
            covariance = _Uncertain(self.precision.by_draw.mean.covariance, self._errors.covariance)
            slope = jnp.where(self.jump, covariance.size_at_least(t), stein.size_at_least(t))
            low = (slope / self._scale) ** 2 / self._variance_error_factor(t)
            limits = zip(self._upper_limits(t), self._sparse, strict=True)
            high = jnp.fmin(*(jnp.where(sparse | self.jump, 1, x) for x, sparse in limits))
            gap = (
                jnp.abs(self.precision.by_draw.mean.jump) + t.astype(high.dtype) * self._errors.jump
            )
            high = (jnp.sqrt(high) + _STEP_OVER_GAP * jnp.nan_to_num(gap / self._scale)) ** 2
        high = jnp.fmin(high, 1)
        low = jnp.minimum(jnp.fmax(low, 0), high)
        undefined = (
            self._for_inputs(self.constant) | jnp.isnan(self._square) | (self.sums.kept == 0)
        )
        return jnp.where(undefined, jnp.nan, low), jnp.where(undefined, jnp.nan, high)
