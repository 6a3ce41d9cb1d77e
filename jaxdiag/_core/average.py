"""The running moments of a stream of samples."""

from collections.abc import Callable
from typing import Any

import jax

from jaxdiag._core import moments
from jaxdiag._core.layout import zeros
from jaxdiag._core.moments import Moments, Samples
from jaxdiag._core.packing import packing
from jaxdiag._core.stream import MAX_PROBES, Schedule, Stream
from jaxdiag._core.trees import PyTree

_WIDE_BATCH = 4096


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
            y, x, flag = measure(drawn)
            self._packing = packing(y, wide_batch=min(max_batch, count) > _WIDE_BATCH)
            return Samples(self._packing.pack(y), x and self._packing.pack(x), flag)

        self._stream = Stream(draw, packed, count, schedule, max_batch=max_batch)

    def run(self, first: Any = 0, count: int | None = None) -> Moments:
        return self.read(self._stream.fold(_absorb, self.start(), first, count))

    def start(self) -> Moments:
        return zeros(lambda: moments.summarize(self._stream.batch(0, 1)))

    def advance(self, state: Moments, start: jax.Array, stop: jax.Array) -> Moments:
        """Takes in the samples from `start` up to `stop`."""
        return self._stream.fold_between(_absorb, state, start, stop)

    def read(self, state: Moments) -> Moments:
        """The moments of every device's samples, one for each leaf of a sample."""
        count, mean, spread, weight, flagged = moments.merge_all(
            [state], self._stream.schedule.axis_name
        )
        unpack = self._packing.unpack
        return Moments(count, unpack(mean), unpack(spread), weight and unpack(weight), flagged)


def _absorb(state: Moments, batch: Samples, _: Any) -> Moments:
    return moments.merge(state, moments.summarize(batch))
