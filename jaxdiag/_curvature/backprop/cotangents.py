"""What the backward pass carries to a value."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxdiag._core.statistics.norms import batch_sum, hypot
from jaxdiag._core.vectors import trees

Item = TypeVar("Item")


def _either(a: Item | None, b: Item | None, both: Callable[[Item, Item], Item]) -> Item | None:
    if a is None or b is None:
        return b if a is None else a
    return both(a, b)


class Diagonal(NamedTuple):
    """A batch of probes' samples of a diagonal, in float32 or wider. None stands for zero.

    The mean stands apart, so that a program that ignores the error never forms the rest.
    """

    mean: jax.Array
    deviations: jax.Array | None = None  # Each probe's sample minus the mean, along axis 0.
    spread: jax.Array | None = None  # The norm of further deviations, independent of those.

    @classmethod
    def of(cls, samples: jax.Array) -> "Diagonal":
        if len(samples) == 1:
            return cls(samples[0])
        mean = batch_sum(samples) / len(samples)
        return cls(mean, samples - mean[None])

    def plus(self, other: "Diagonal") -> "Diagonal":
        return Diagonal(
            self.mean + other.mean,
            _either(self.deviations, other.deviations, jnp.add),
            _either(self.spread, other.spread, hypot),
        )

    def mapped(self, function: Callable[[jax.Array], jax.Array]) -> "Diagonal":
        """Its image under a linear map. With a `spread`, the map must not add entries together."""
        return Diagonal(
            function(self.mean),
            None if self.deviations is None else jax.vmap(function)(self.deviations),
            None if self.spread is None else function(self.spread),
        )

    def samples(self, count: int) -> jax.Array:
        assert self.spread is None
        if self.deviations is None:
            return jnp.broadcast_to(self.mean, (count, *self.mean.shape))
        return self.mean[None] + self.deviations


class Cotangents(NamedTuple):
    """All that has come back to one value. None stands for zero."""

    gradient: jax.Array | None = None  # The loss's own.
    probes: jax.Array | None = None  # The random ones, of shape (sides, probes, …).
    diagonal: Diagonal | None = None  # Products that are already taken, or exact curvature.

    def plus(self, other: "Cotangents") -> "Cotangents":
        return Cotangents(
            _either(self.gradient, other.gradient, jnp.add),
            _either(self.probes, other.probes, jnp.add),
            _either(self.diagonal, other.diagonal, Diagonal.plus),
        )

    def steps_first(self) -> "Cotangents":
        """With the value's first axis ahead of the sides and probes, as `scan` wants it."""
        return self._moved(lambda x, leading: jnp.moveaxis(x, leading, 0))

    def steps_in_place(self) -> "Cotangents":
        """The inverse of `steps_first`."""
        return self._moved(lambda x, leading: jnp.moveaxis(x, 0, leading))

    def _moved(self, move: Callable[[jax.Array, int], jax.Array]) -> "Cotangents":
        diagonal = self.diagonal
        if diagonal is not None and diagonal.deviations is not None:
            diagonal = diagonal._replace(deviations=move(diagonal.deviations, 1))
        probes = None if self.probes is None else move(self.probes, 2)
        return Cotangents(self.gradient, probes, diagonal)


def side_product(probes: jax.Array, axis: int = 0) -> jax.Array:
    """u∘w for the two sides along `axis`, or u² for one."""
    sides = probes.shape[axis]
    u, w = (jax.lax.index_in_dim(probes, k, axis, keepdims=False) for k in (0, sides - 1))
    return trees.times(u, w)
