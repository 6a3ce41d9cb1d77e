"""The running moments of a stream of samples."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxdiag._core.runtime.buffers import zeros_like_result, zeros_of_result
from jaxdiag._core.runtime.hoisting import hoisted
from jaxdiag._core.runtime.spelling import for_loops
from jaxdiag._core.sampling.packing import Packing, packing_for
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import MAX_BATCH, Stream
from jaxdiag._core.statistics import moments
from jaxdiag._core.statistics.moments import Moments, Samples
from jaxdiag._core.vectors.trees import Index, PyTree
from jaxdiag._programs.tracing.programs import Traced, traced

Drawn = TypeVar("Drawn")


@dataclasses.dataclass(frozen=True)
class Average:
    """The moments of a stream of samples.

    `run` gives them in one go. A loop that looks at them on the way uses `start`, `advance` and
    `read`; the state that those pass around is packed, and is this device's alone.
    """

    stream: Stream
    packing: Packing
    summarize: Callable[[PyTree], Moments]  # Of one of the stream's batches.
    start: Callable[[], Moments]  # The state before any sample.

    @classmethod
    def of(
        cls,
        draw: Callable[[jax.Array], Drawn],
        measure: Callable[[Drawn], Samples],
        count: int,
        schedule: Schedule,
        *,
        max_batch: int = MAX_BATCH,
    ) -> "Average":
        """The average whose sample k is `measure(draw(k))`."""
        once = traced(measure, draw(schedule.first_index()))
        packing = packing_for(once.output.y, batch_size=min(max_batch, count))

        def packed(drawn: Drawn) -> Samples:
            y, x, flag = once(drawn)
            return Samples(packing.pack(y), None if x is None else packing.pack(x), flag)

        stream = Stream.of(draw, packed, count, schedule, max_batch=max_batch)

        def start() -> Moments:
            return zeros_like_result(lambda: packing.summarize(stream.batch(0, 1)))

        return cls(stream, packing, packing.summarize, start)

    @classmethod
    def of_batches(
        cls,
        summarize: Callable[[jax.Array], Moments],
        count: int,
        batch_size: int,
        schedule: Schedule,
    ) -> "Average":
        """The average of samples that are made, and summarized, many together.

        `summarize(indices)` is traced once for each size of batch. All in it that does not depend
        on the indices is computed only once.
        """
        size = min(batch_size, schedule.share(count))

        @functools.cache
        def for_size(size: int) -> Traced[Moments]:
            return for_loops(traced(summarize, schedule.indices(0, size)))

        usual = for_size(size) if count == size else hoisted(for_size(size))
        packing = packing_for(for_size(size).output.mean, batch_size=1)

        def packed(found: Moments) -> Moments:
            return found._replace(mean=packing.pack(found.mean), spread=packing.pack(found.spread))

        def make(indices: jax.Array) -> Moments:
            return (usual if len(indices) == size else for_size(len(indices)))(indices)

        stream = Stream(make, count, size, schedule)
        return cls(stream, packing, packed, lambda: packed(zeros_of_result(for_size(size))))

    def run(self, first: Index = 0, count: int | None = None) -> Moments:
        """The moments of every sample, or of the `count` samples from `first`."""
        return self.read(self.take(self.start(), first, count))

    def take(self, state: Moments, first: Index, count: int | None) -> Moments:
        """Takes in the `count` samples from `first`."""
        return self.stream.fold(self._absorb, state, first, count)

    def advance(self, state: Moments, start: jax.Array, stop: jax.Array) -> Moments:
        """Takes in the samples from `start` up to `stop`."""
        return self.stream.fold_between(self._absorb, state, start, stop)

    def read(self, state: Moments) -> Moments:
        """The moments of every device's samples, one for each leaf of a sample."""
        return self.packing.unpacked(moments.merge([state], self.stream.schedule.axis_name))

    def _absorb(self, state: Moments, batch: PyTree, _: Index) -> Moments:
        return moments.merge([state, self.summarize(batch)])
