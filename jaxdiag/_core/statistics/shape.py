"""Running skewness and kurtosis, from which the error of a variance follows.

They are held without units, so that no fourth power can leave the floating-point range.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.statistics import norms


class Shape(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    mean: jax.Array
    deviation: jax.Array  # With `count` as the divisor.
    skewness: jax.Array
    kurtosis: jax.Array

    @classmethod
    def of(cls, samples: jax.Array) -> "Shape":
        """Of samples that are stacked along axis 0."""
        count = len(samples)
        mean = samples[0] + norms.batch_sum(samples - samples[:1]) / count
        deviation = norms.batch_norm(samples - mean[None]) / count**0.5
        scores = _ratio(samples - mean[None], deviation[None])
        third, fourth = (norms.batch_sum(scores**power) / count for power in (3, 4))
        return cls(jnp.asarray(count, mean.dtype), mean, deviation, third, fourth)

    def plus(self, other: "Shape") -> "Shape":
        count = self.count + other.count
        mean = self.mean + (other.mean - self.mean) * (other.count / count)
        deviation = norms.hypot(self._part(count, mean), other._part(count, mean))
        powers = [each._powers(count, mean, deviation) for each in (self, other)]
        return Shape(count, mean, deviation, *jax.tree.map(jnp.add, *powers))

    def over_devices(self, axis_name: AxisName) -> "Shape":
        """Of devices that have equally many samples."""
        if axis_name is None:
            return self
        total: Callable[..., jax.Array] = functools.partial(jax.lax.psum, axis_name=axis_name)
        count = self.count * jax.lax.axis_size(axis_name)
        mean = total(self.mean * (self.count / count))
        deviation = norms.norm_over_devices(self._part(count, mean), axis_name)
        return Shape(count, mean, deviation, *total(self._powers(count, mean, deviation)))

    def _part(self, count: jax.Array, mean: jax.Array) -> jax.Array:
        """These samples' part in the deviation of a larger set."""
        return norms.root(self.count / count) * norms.hypot(self.deviation, self.mean - mean)

    def _powers(
        self, count: jax.Array, mean: jax.Array, deviation: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Their parts in its skewness and kurtosis: a score z of theirs is a·z + b there."""
        a = _ratio(self.deviation, deviation)
        b = jnp.where(self.count > 0, _ratio(self.mean - mean, deviation), 0)
        third = a**3 * self.skewness + 3 * a**2 * b + b**3
        fourth = a**4 * self.kurtosis + 4 * a**3 * b * self.skewness + 6 * (a * b) ** 2 + b**4
        return self.count / count * third, self.count / count * fourth

    def variance_stderr(self) -> jax.Array:
        n = self.count
        excess = self.kurtosis - (n - 3) / jnp.maximum(n - 1, 1)
        return self.deviation**2 * norms.root(excess / n)


def _ratio(x: jax.Array, deviation: jax.Array) -> jax.Array:
    return x / jnp.where(deviation > 0, deviation, 1)
