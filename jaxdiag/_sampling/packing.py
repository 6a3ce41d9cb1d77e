"""Regrouping a sample's entries into arrays of a size that the compiler handles well."""

import abc
import collections
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxdiag._runtime.sharding import may_be_sharded
from jaxdiag._statistics import moments
from jaxdiag._statistics.moments import Moments, Samples
from jaxdiag._vectors import trees
from jaxdiag._vectors.trees import Shaped, Vector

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


class Joined(Packing):
    """Joins the small leaves of each dtype, so that many of them cost one set of kernels."""

    def __init__(self, leaves: Sequence[Shaped]) -> None:
        groups = collections.defaultdict(list)
        for i, leaf in enumerate(leaves):
            # With several devices a leaf may be sharded, and joining it would gather it.
            small = leaf.size < trees.SMALL_LEAF and not may_be_sharded()
            groups[leaf.dtype.name if small else i].append(i)
        self._groups = list(groups.values())
        self._shapes = [leaf.shape for leaf in leaves]

    def pack(self, leaves: Vector) -> Vector:
        def joined(group: list[int]) -> jax.Array:
            if len(group) == 1:
                return leaves[group[0]]
            return trees.flatten([jnp.broadcast_to(leaves[i], self._shapes[i]) for i in group])

        return [joined(group) for group in self._groups]

    def unpack(self, packed: Vector) -> Vector:
        leaves: dict[int, jax.Array] = {}
        for group, array in zip(self._groups, packed, strict=True):
            shapes = [self._shapes[i] for i in group]
            parts = [array] if len(group) == 1 else trees.unflatten(array, shapes)
            leaves.update(zip(group, parts, strict=True))
        return [leaves[i] for i in range(len(leaves))]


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
    if few and batch_size > _WIDE_BATCH and jax.default_backend() == "cpu":
        return Separate(leaves)
    return Joined(leaves)
