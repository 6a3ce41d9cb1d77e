"""The running moments of a stream of samples."""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._core import moments, trees
from jaxdiag._core.layout import zeros
from jaxdiag._core.moments import Moments, Samples
from jaxdiag._core.stream import MAX_PROBES, Schedule, Stream
from jaxdiag._core.trees import PyTree, Vector


class _Packing:
    """Joins the small leaves of each dtype, so that many of them cost one set of kernels."""

    def __init__(self, leaves: Vector) -> None:
        groups = collections.defaultdict(list)
        for i, leaf in enumerate(leaves):
            # With several devices a leaf may be sharded, and joining it would gather it.
            small = leaf.size < trees.SMALL_LEAF and jax.device_count() == 1
            groups[leaf.dtype.name if small else i].append(i)
        self._groups = list(groups.values())
        self._shapes = [leaf.shape for leaf in leaves]

    def pack(self, leaves: Vector) -> Vector:
        def joined(group: list[int]) -> jax.Array:
            parts = [jnp.broadcast_to(leaves[i], self._shapes[i]).ravel() for i in group]
            return jnp.concatenate(parts)

        return [joined(group) if group[1:] else leaves[group[0]] for group in self._groups]

    def unpack(self, packed: Vector) -> Vector:
        leaves: dict[int, jax.Array] = {}
        for group, array in zip(self._groups, packed, strict=True):
            parts = trees.split(array, [self._shapes[i] for i in group]) if group[1:] else [array]
            leaves.update(zip(group, parts, strict=True))
        return [leaves[i] for i in range(len(leaves))]


class Average:
    """The moments of the `Samples` that `measure(draw(k))` returns."""

    def __init__(
        self,
        draw: Callable[[jax.Array], PyTree],
        measure: Callable[[Any], Samples],
        count: int,
        schedule: Schedule,
        *,
        max_batch: int = MAX_PROBES,
    ) -> None:
        def packed(drawn: PyTree) -> Samples:
            y, x = measure(drawn)
            self._packing = _Packing(y)
            return Samples(self._packing.pack(y), x and self._packing.pack(x))

        self._stream = Stream(draw, packed, count, schedule, max_batch=max_batch)

    def run(self) -> Moments:
        return self.read(self._stream.fold(_absorb, self.start()))

    def start(self) -> Moments:
        return zeros(lambda: moments.summarize(self._stream.batch(0, 1)))

    def advance(self, state: Moments, start: jax.Array, stop: jax.Array) -> Moments:
        """Takes in the samples from `start` up to `stop`."""
        return self._stream.fold_between(_absorb, state, start, stop)

    def read(self, state: Moments) -> Moments:
        """The moments of every device's samples, one for each leaf of a sample."""
        count, mean, spread, weight = moments.merge_all([state], self._stream.schedule.axis_name)
        unpack = self._packing.unpack
        return Moments(count, unpack(mean), unpack(spread), weight and unpack(weight))


def _absorb(state: Moments, batch: Samples, _: Any) -> Moments:
    return moments.merge(state, moments.summarize(batch))
