"""The running moments of a stream of samples."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxdiag._sampling.packing import Packing, packing_for
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stream import MAX_BATCH, Stream
from jaxdiag._statistics import moments
from jaxdiag._statistics.moments import Moments, Samples
from jaxdiag._tracing.buffers import zeros_like_result
from jaxdiag._tracing.programs import traced
from jaxdiag._vectors.trees import Index

Drawn = TypeVar("Drawn")


@dataclasses.dataclass(frozen=True)
class Average:
    """The moments of a stream of packed `Samples`.

    `run` gives them in one go. A loop that looks at them on the way uses `start`, `advance` and
    `read`; the state that those pass around is packed, and is this device's alone.
    """

    stream: Stream
    packing: Packing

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

        return cls(Stream.of(draw, packed, count, schedule, max_batch=max_batch), packing)

    def run(self, first: Index = 0, count: int | None = None) -> Moments:
        """The moments of every sample, or of the `count` samples from `first`."""
        return self.read(self.stream.fold(_absorb, self.start(), first, count))

    def start(self) -> Moments:
        return zeros_like_result(lambda: moments.summarize(self.stream.batch(0, 1)))

    def advance(self, state: Moments, start: jax.Array, stop: jax.Array) -> Moments:
        """Takes in the samples from `start` up to `stop`."""
        return self.stream.fold_between(_absorb, state, start, stop)

    def read(self, state: Moments) -> Moments:
        """The moments of every device's samples, one for each leaf of a sample."""
        pooled = moments.merge([state], self.stream.schedule.axis_name)
        return pooled._replace(
            mean=self.packing.unpack(pooled.mean),
            spread=self.packing.unpack(pooled.spread),
            weight=None if pooled.weight is None else self.packing.unpack(pooled.weight),
        )


def _absorb(state: Moments, batch: Samples, _: Index) -> Moments:
    return moments.merge([state, moments.summarize(batch)])
