"""Measuring each output from its own centre and in its own unit, to keep its powers in range."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stream import Stream
from jaxdiag._sensitivity.models.runner import AnyModel
from jaxdiag._sensitivity.points.inputs import Inputs, Point
from jaxdiag._sensitivity.points.sampling import Sampling
from jaxdiag._sensitivity.results.precision import CONSTANT_WITHIN
from jaxdiag._statistics import norms
from jaxdiag._vectors import trees
from jaxdiag._vectors.trees import Vector

PILOTS = 8  # The points that fix the units.
_SKEW = 20


class Units(NamedTuple):
    """For the flattened outputs."""

    centre: jax.Array
    unit: jax.Array

    @classmethod
    def of(cls, model: AnyModel, laws: Inputs, points: Sampling) -> "Units":
        pairs = points.pairs(laws.space)

        def draw(k: jax.Array) -> Point:
            return laws.point(pairs(k % points.count)[0])

        def evaluate(point: Point) -> jax.Array:
            return trees.widen(model.value(point)).ravel()

        values = jax.lax.stop_gradient(Stream.of(draw, evaluate, PILOTS, Schedule()).stack())
        values = jnp.where(jnp.isfinite(values), values, jnp.nan)
        centre = jnp.nan_to_num(jnp.nanmean(values / PILOTS, 0) * PILOTS)
        # Points that all agree, as before a rare event, show only the size of their value.
        reach = jnp.nanmax(jnp.abs(values - centre[None]), 0)
        size = jnp.where(reach > 0, reach, jnp.where(centre != 0, jnp.abs(centre), 1))
        return cls(centre, norms.unit_and_inverse(size)[0])

    def measured(self, y: jax.Array) -> jax.Array:
        return (trees.widen(y).ravel() - self.centre) / self.unit

    def value(self, model: AnyModel, x: Vector) -> jax.Array:
        return self.measured(model.value(Point(x)))

    def rounding(self, model: AnyModel) -> jax.Array:
        """That of one value of each output."""
        level = self.centre + jnp.asarray(
            model.offset.ravel() / model.scale.ravel(), self.unit.dtype
        )
        in_transit = jnp.finfo(self.unit.dtype).eps * jnp.abs(self.centre)
        return jnp.maximum(model.eps * jnp.abs(level), in_transit) / self.unit

    def is_constant(self, model: AnyModel, variance: jax.Array) -> jax.Array:
        return variance <= (CONSTANT_WITHIN * self.rounding(model)) ** 2


def skew_factor(excess: jax.Array) -> jax.Array:
    """By how much to widen an index's error, from the squared relative error of f's variance.

    Where a few points carry the variance, most runs lack the rarest, and so see too little error.
    The constant is a margin, set so that intervals cover on products of log-normal inputs.
    """
    return jax.lax.stop_gradient(1 + _SKEW * jnp.nan_to_num(excess))
