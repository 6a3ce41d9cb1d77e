"""Regrouping a sample's entries into arrays of a size that the compiler handles well."""

import abc
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import on_cpu
from jaxdiag._core.statistics import moments
from jaxdiag._core.statistics.moments import Moments, Samples
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.trees import Shaped, Vector

_FEW_ENTRIES = 96
_WIDE_BATCH = 1024


class Packing(abc.ABC):
    @abc.abstractmethod
    def pack(self, leaves: Vector) -> Vector: ...

    @abc.abstractmethod
    def unpack(self, packed: Vector) -> Vector: ...

    def summarize(self, batch: Samples) -> Moments:
        """The moments of a batch of packed samples, in the form that `unpack` reads."""
        return moments.summarize(batch)

    def unpacked(self, packed: Moments) -> Moments:
        """The moments of packed samples, as those of their leaves."""
        return packed._replace(
            mean=self.unpack(packed.mean),
            spread=self.unpack(packed.spread),
            weight=None if packed.weight is None else self.unpack(packed.weight),
        )


class Grouped(Packing):
    """Joins the small leaves of each dtype, so that many of them cost one set of kernels."""

    def __init__(self, leaves: Sequence[Shaped]) -> None:
        self._joined = Joined.of(leaves)

    def pack(self, leaves: Vector) -> Vector:
        return self._joined.join(leaves)

    def unpack(self, packed: Vector) -> Vector:
        return self._joined.split(packed, to_keep=True)


class Separate(Packing):
    """Gives each entry its own array, so that the CPU vectorizes along a wide batch."""

    def __init__(self, leaves: Sequence[Shaped]) -> None:
        self._specs = list(leaves)

    def pack(self, leaves: Vector) -> Vector:
        return [
            entry
            for leaf, spec in zip(leaves, self._specs, strict=True)
            for entry in jnp.broadcast_to(leaf, spec.shape).ravel()
        ]

    def summarize(self, batch: Samples) -> Moments:
        """With the batch as the last axis of one array, all entries share each kernel."""

        def of_entry(y: jax.Array, x: jax.Array | None) -> Moments:
            return moments.summarize(Samples([y], None if x is None else [x], batch.flag))

        x = None if batch.x is None else _stacked(batch.x)
        shared = Moments(None, 0, 0, 0, None)  # type: ignore[arg-type]
        return jax.vmap(of_entry, out_axes=shared)(_stacked(batch.y), x)

    def unpack(self, packed: Vector) -> Vector:
        pieces = trees.unflatten(packed[0], [spec.shape for spec in self._specs])
        return [x.astype(spec.dtype) for x, spec in zip(pieces, self._specs, strict=True)]


def _stacked(entries: Vector) -> jax.Array:
    return jnp.stack([trees.widen(entry, *entries) for entry in entries])


def packing_for(leaves: Sequence[Shaped], batch_size: int) -> Packing:
    few = sum(leaf.size for leaf in leaves) <= _FEW_ENTRIES
    if few and batch_size > _WIDE_BATCH and on_cpu():
        return Separate(leaves)
    return Grouped(leaves)
