"""Jansen's estimator, streamed: f at a point A, and at A with one input or group taken from B.

With Δᵢ the change from taking input i, and Δ that from taking them all,

    E[Δᵢ²]/2 = the variance that involves i        E[Δ²]/2 = f's variance
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.sampling.average import Average
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import Stream
from jaxdiag._core.statistics.moments import Moments, Samples
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import PyTree, Vector
from jaxdiag._sensitivity.indices.units import Units
from jaxdiag._sensitivity.models.host import HostModel
from jaxdiag._sensitivity.models.runner import AnyModel
from jaxdiag._sensitivity.points.inputs import Inputs, Point
from jaxdiag._sensitivity.points.sampling import Sampling

_PILOTS = 8  # The points that fix the units.


class Terms(NamedTuple):
    """What is averaged. The axes are for the outputs, and then for the inputs or groups."""

    total: jax.Array  # Δᵢ²/2, less the noise.
    both: jax.Array  # `total` + `whole`, whose spread gives the covariance of those two.
    whole: jax.Array  # Δ²/2
    cubed: jax.Array  # `whole` to the power 3/2. Its mean square gives the skewness of `whole`.
    noise: jax.Array  # Half the squared change when nothing is taken from B.
    outputs: jax.Array  # f(A) and f(B).


@dataclasses.dataclass(frozen=True)
class Jansen:
    model: AnyModel
    laws: Inputs
    members: dict[str, PyTree]  # Each group's entries. If there are none, each input is one.
    points: Sampling

    @property
    def size(self) -> int:
        """The number of inputs or groups."""
        return len(self.members) or self.laws.space.size

    def units(self) -> Units:
        pairs, model = self.points.pairs(self.laws.space), self.model

        def draw(k: jax.Array) -> Vector:
            return self.laws.point(pairs(k % self.points.count)[0]).x

        values = Stream.of(draw, self._evaluate, _PILOTS, Schedule()).stack()
        return Units.of(values, model.eps, (model.offset / model.scale).ravel())

    def moments(self, units: Units, schedule: Schedule, drop_invalid: bool) -> Moments:
        """Of the `Terms`. If there are replicates, each has its own, along axis 0."""
        points, pairs = self.points, self.points.pairs(self.laws.space)

        def draw(k: jax.Array) -> list[Vector]:
            return [self.laws.point(each).x for each in pairs(k)]

        def measure(drawn: list[Vector]) -> Samples:
            values = units.measured(self._values(*drawn)).T
            terms, is_invalid = list(self._terms(values)), ~jnp.isfinite(values).all()
            # A simulator's run is too dear to lose, so its failures always stay out of the sums.
            if not (drop_invalid or isinstance(self.model, HostModel)):
                return Samples(terms, None, is_invalid)
            valid = [jnp.isfinite(x) for x in terms]
            kept = [jnp.where(*pair, 0) for pair in zip(valid, terms, strict=True)]
            return Samples(kept, [x.astype(values.dtype) for x in valid], is_invalid)

        max_batch = min(self.model.max_batch, points.size)
        average = Average.of(draw, measure, points.count, schedule, max_batch=max_batch)
        if points.replicates == 1:
            return average.run()
        return points.each_replicate(lambda _, k: (None, average.run(k, points.size)), None)[1]

    def _evaluate(self, x: Vector) -> jax.Array:
        return trees.widen(self.model.value(Point(x))).ravel()

    def _values(self, a: Vector, b: Vector) -> jax.Array:
        """A row for each input taken from B, and then for A, B, and if f is noisy, A again."""
        size, space = self.size, self.laws.space
        by_group = zip(*(jax.tree.leaves(m) for m in self.members.values()), strict=True)
        masks = [jnp.stack(each) for each in by_group]

        def mixed(k: jax.Array) -> Vector:
            own = [m[k] for m in masks] if masks else [at == k for at in space.positions()]
            taken = [jnp.where(k < size, mask, k == size + 1) for mask in own]
            return [jnp.where(*each) for each in zip(taken, b, a, strict=True)]

        return Stream.of(mixed, self._evaluate, size + 2 + self.model.is_noisy, Schedule()).stack()

    def _terms(self, values: jax.Array) -> Terms:
        size = self.size
        changes = values - values[:, size, None]
        whole = changes[:, size + 1] ** 2 / 2
        noise = changes[:, -1] ** 2 / 2 if self.model.is_noisy else jnp.zeros_like(whole)
        total = changes[:, :size] ** 2 / 2 - noise[:, None]
        cubed = jax.lax.stop_gradient(whole) ** 1.5
        return Terms(total, total + whole[:, None], whole, cubed, noise, values[:, size : size + 2])


def _kept(found: Moments) -> Terms:
    """How many samples each mean holds."""
    count = found.count.astype(found.mean[0].dtype)
    everywhere = [count.reshape(count.shape + (1,) * (x.ndim - count.ndim)) for x in found.mean]
    return Terms(*(found.weight or everywhere))


def variance_within(found: Moments) -> jax.Array:
    """For each replicate, the mean of (f − f's mean over them all)².

    Sobol points give the variance far better from f's own spread than from differences.
    """
    mean, spread = Terms(*found.mean).outputs, Terms(*found.spread).outputs
    return jnp.mean(
        spread**2 / _kept(found).outputs + (mean - mean.mean((0, 2), keepdims=True)) ** 2, -1
    )


def mean_squares(found: Moments) -> Terms:
    """Of each term, over all the samples."""
    each = zip(found.mean, found.spread, _kept(found), strict=True)
    squares = [mean**2 + spread**2 / count for mean, spread, count in each]
    return jax.lax.stop_gradient(Terms(*(x.mean(0) if found.count.ndim else x for x in squares)))


def has_invalid(found: Moments) -> jax.Array:
    """For each output, whether it was ever not finite."""
    counts, means = _kept(found), Terms(*found.mean)
    everything = _kept(found._replace(weight=None))
    lacking = [
        ((own < full) | ~jnp.isfinite(mean)).any(-1)
        for own, full, mean in zip(
            *((x.total, x.outputs) for x in (counts, everything, means)), strict=True
        )
    ]
    either = lacking[0] | lacking[1]
    return either.any(0) if found.count.ndim else either
