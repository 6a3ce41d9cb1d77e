"""Pick-and-freeze: f at a point A, and at A with one input or group taken from another point B.

With Δᵢ the change from taking input i, and Δ that from taking them all,

    E[Δᵢ²]/2 = the variance that involves i (Jansen)       E[Δ²]/2 = f's variance
    E[Δᵢ·(Δ − Δᵢ/2)] = the variance that is i's alone

None needs a derivative, or f's mean.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._sampling.average import Average
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stream import Stream
from jaxdiag._sensitivity.indices.units import Units
from jaxdiag._sensitivity.models.host import HostModel
from jaxdiag._sensitivity.models.runner import AnyModel
from jaxdiag._sensitivity.points.inputs import Inputs
from jaxdiag._sensitivity.points.sampling import Sampling
from jaxdiag._statistics.moments import Moments, Samples
from jaxdiag._vectors.trees import Index, PyTree, Vector

Explained = Callable[[jax.Array, Vector], jax.Array]
"""From a sample's number and a point's words: the part of f that each input is known to give."""


class Terms(NamedTuple):
    """What is averaged. The axes are for the outputs, and then for the inputs or groups."""

    total: jax.Array  # Δᵢ²/2, less the noise.
    first: jax.Array
    both: jax.Array  # `total` + `whole`, whose spread gives the covariance of those two.
    whole: jax.Array  # Δ²/2
    noise: jax.Array  # Half the squared change when nothing is taken from B.
    outputs: jax.Array  # f(A) and f(B).


class Chosen(NamedTuple):
    """The inputs to evaluate, which are known only at run time, and whether f(B) is needed."""

    inputs: jax.Array
    needs_whole: jax.Array


@dataclasses.dataclass(frozen=True)
class Pairs:
    model: AnyModel
    laws: Inputs
    members: dict[str, PyTree]  # Each group's entries. If there are none, each input is one.
    points: Sampling
    units: Units
    schedule: Schedule
    drop_invalid: bool

    @property
    def size(self) -> int:
        """The number of inputs or groups."""
        return len(self.members) or self.laws.space.size

    def evaluations(self, chosen: Chosen | None = None) -> Index:
        """For each sample."""
        if chosen is None:
            return self.size + 2 + self.model.is_noisy
        return 1 + chosen.inputs.sum(dtype=jnp.int32) + chosen.needs_whole.astype(jnp.int32)

    def average(self, chosen: Chosen | None = None, explained: Explained | None = None) -> Average:
        """Of the `Terms`, with any part that is `explained` taken out of each Δᵢ."""
        pairs = self.points.pairs(self.laws.space)

        def draw(k: jax.Array) -> tuple[jax.Array, list[Vector], list[Vector]]:
            words = pairs(k)
            return k, words, [self.laws.point(each).x for each in words]

        def measure(drawn: tuple[jax.Array, list[Vector], list[Vector]]) -> Samples:
            k, (a, b), points = drawn
            values = self._values(points[0], points[1], chosen)
            known = 0 if explained is None else explained(k, b) - explained(k, a)
            terms = list(self._terms(values, jnp.asarray(known, values.dtype)))
            is_invalid = ~jnp.isfinite(values).all()
            # A simulator's run is too dear to lose, so its failures always stay out of the sums.
            if not (self.drop_invalid or isinstance(self.model, HostModel)):
                return Samples(terms, None, is_invalid)
            valid = [jnp.isfinite(x) for x in terms]
            kept = [jnp.where(*pair, 0) for pair in zip(valid, terms, strict=True)]
            return Samples(kept, [x.astype(values.dtype) for x in valid], is_invalid)

        max_batch = min(self.model.max_batch, self.points.size)
        return Average.of(draw, measure, self.points.count, self.schedule, max_batch=max_batch)

    def _values(self, a: Vector, b: Vector, chosen: Chosen | None) -> jax.Array:
        """A column for each input taken from B, and then for A, B, and if f is noisy, A again."""
        size, space = self.size, self.laws.space
        by_group = zip(*(jax.tree.leaves(m) for m in self.members.values()), strict=True)
        masks = [jnp.stack(each) for each in by_group]

        def mixed(k: jax.Array) -> Vector:
            own = [m[k] for m in masks] if masks else [at == k for at in space.positions()]
            taken = [jnp.where(k < size, mask, k == size + 1) for mask in own]
            return [jnp.where(*each) for each in zip(taken, b, a, strict=True)]

        def evaluate(point: Vector) -> jax.Array:
            return self.units.value(self.model, point)

        if chosen is None:
            return Stream.of(mixed, evaluate, int(self.evaluations()), Schedule()).stack().T
        wanted = jnp.concatenate([chosen.inputs, jnp.zeros(1, bool), chosen.needs_whole[None]])
        order = jnp.argsort(~wanted).astype(jnp.int32)

        def fill(i: jax.Array, values: jax.Array) -> jax.Array:
            return jax.lax.dynamic_update_index_in_dim(
                values, evaluate(mixed(order[i])), order[i], 0
            )

        at_a = evaluate(a)
        start = jnp.broadcast_to(at_a, (size + 2, len(at_a)))
        return jax.lax.fori_loop(jnp.int32(0), wanted.sum(dtype=jnp.int32), fill, start).T

    def _terms(self, values: jax.Array, known: jax.Array) -> Terms:
        size = self.size
        changes = values - values[:, size, None]
        own, whole = changes[:, :size] - known, changes[:, size + 1]
        noise = changes[:, -1] ** 2 / 2 if self.model.is_noisy else jnp.zeros_like(whole)
        total = own**2 / 2 - noise[:, None]
        first = own * (whole[:, None] - own / 2)
        both = total + whole[:, None] ** 2 / 2
        return Terms(total, first, both, whole**2 / 2, noise, values[:, size : size + 2])

    def by_replicate(self, average: Average) -> Moments:
        """Each replicate's own moments, along axis 0."""
        size = self.points.size
        numbers = jnp.arange(self.points.replicates, dtype=jnp.int32)
        return jax.lax.map(lambda number: average.run(number * size, size), numbers)


def kept(found: Moments) -> Terms:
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
        spread**2 / kept(found).outputs + (mean - mean.mean((0, 2), keepdims=True)) ** 2, -1
    )


def excess(found: Moments) -> jax.Array:
    """The squared relative error that independent points would leave in f's variance."""
    mean, spread, count = Terms(*found.mean).whole, Terms(*found.spread).whole, kept(found).whole
    if found.count.ndim:  # Replicates.
        between = count * (mean - mean.mean(0, keepdims=True)) ** 2
        count = jnp.broadcast_to(count, mean.shape).sum(0)
        mean, spread = mean.mean(0), jnp.sqrt(jnp.sum(spread**2 + between, 0))
    return (spread / (count * mean)) ** 2


def has_invalid(found: Moments) -> jax.Array:
    """For each output, whether it was ever not finite."""
    counts, means = kept(found), Terms(*found.mean)
    everything = kept(found._replace(weight=None))
    lacking = [
        ((own < full) | ~jnp.isfinite(mean)).any(-1)
        for own, full, mean in zip(
            *((x.total, x.outputs) for x in (counts, everything, means)), strict=True
        )
    ]
    either = lacking[0] | lacking[1]
    return either.any(0) if found.count.ndim else either
