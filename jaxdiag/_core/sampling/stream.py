"""The streaming loop: draw a batch, measure it, fold it into a state, and drop it."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.batching import default_batch_size, even_size
from jaxdiag._core.runtime.buffers import materialize, zeros_like_result
from jaxdiag._core.runtime.spelling import for_loops
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics.norms import batch_sum
from jaxdiag._core.vectors.trees import ArrayMap, Index, PyTree
from jaxdiag._programs.tracing.programs import traced

State = TypeVar("State")
Drawn = TypeVar("Drawn")
Update: TypeAlias = Callable[[State, PyTree, Index], State]
"""The next state, from the last one, a batch, and the place of its first sample."""

MAX_BATCH = 256  # Matrix products gain nothing from wider batches.
SHORT_BATCH = 8


@dataclasses.dataclass(frozen=True)
class Stream:
    """Samples 0, 1, …, count − 1, which `make(indices)` gives a batch at a time."""

    make: Callable[[jax.Array], PyTree]
    count: int
    batch_size: int
    schedule: Schedule

    @classmethod
    def of(
        cls,
        draw: Callable[[jax.Array], Drawn],
        measure: Callable[[Drawn], PyTree],
        count: int,
        schedule: Schedule,
        *,
        max_batch: int = MAX_BATCH,
    ) -> "Stream":
        """The stream whose sample k is `measure(draw(k))`, stacked along axis 0 in a batch."""
        share = schedule.share(count)
        once = traced(measure, draw(schedule.first_index()))
        fast = for_loops(once)

        def make(indices: jax.Array) -> PyTree:
            drawn = materialize(lambda: over_batch(draw, indices, len(indices)))
            if count == 1:  # A lone sample is read once, so it needs no copy of its own.
                return over_batch(fast, drawn, 1)
            return materialize(lambda: over_batch(fast, drawn, len(indices)))

        size = schedule.batch_size or default_batch_size(once.program, share, max_batch)
        return cls(make, count, min(size, share), schedule)

    def batch(self, start: Index, size: int) -> PyTree:
        """`size` of this device's samples."""
        return self.make(self.schedule.indices(start, size))

    def fold(
        self, update: Update[State], state: State, first: Index = 0, count: int | None = None
    ) -> State:
        """Applies `update` to every batch, or to those of the `count` samples from `first`."""
        start = first // self.schedule.num_devices
        num_batches, left_over = divmod(self.schedule.share(count or self.count), self.batch_size)
        state = self._loop(update, state, start, num_batches, self.batch_size)
        if left_over:  # A short last batch, not padding: the operator never sees a vector too many.
            state = self._loop(update, state, start + num_batches * self.batch_size, 1, left_over)
        return state

    def fold_between(self, update: Update[State], state: State, start: Index, stop: Index) -> State:
        """`fold` over a range of samples that is known only at run time.

        A batch's size is fixed at compile time, so the range is used up by full batches, then by
        short ones, then by single samples.
        """
        start //= self.schedule.num_devices
        stop //= self.schedule.num_devices
        short = min(self.batch_size, SHORT_BATCH)
        full = self.batch_size // short * short
        for size in sorted({full, short, 1}, reverse=True):
            num_batches = (stop - start) // size
            state = self._loop(update, state, start, num_batches, size)
            start = start + num_batches * size
        return state

    def _loop(
        self, update: Update[State], state: State, start: Index, num_batches: Index, size: int
    ) -> State:
        def step(i: Index, state: State) -> State:
            first = jnp.asarray(start, jnp.int32) + jnp.asarray(i, jnp.int32) * size
            state = update(state, self.batch(first, size), first)
            self.schedule.report((first + size) * self.schedule.num_devices, self.count, state)
            return state

        if isinstance(num_batches, int) and num_batches <= 1:
            return step(0, state) if num_batches else state
        zero = jnp.int32(0) if checks.is_traced(num_batches) else 0  # The bounds share a type.
        return jax.lax.fori_loop(zero, num_batches, step, state)

    def sum(self) -> PyTree:
        """The sum of the samples."""

        def add(state: PyTree, batch: PyTree, _: Index) -> PyTree:
            return jax.tree.map(lambda total, rows: total + batch_sum(rows), state, batch)

        return self.fold(add, zeros_like_result(lambda: jax.tree.map(batch_sum, self.batch(0, 1))))

    def stack(self, report: Callable[[Index, PyTree], None] | None = None) -> PyTree:
        """Every sample, along axis 0. `report` gets their number so far, and the last batch."""

        def write(state: PyTree, batch: PyTree, first: Index) -> PyTree:
            def write_leaf(whole: jax.Array, rows: jax.Array) -> jax.Array:
                return jax.lax.dynamic_update_slice_in_dim(whole, rows, first, 0)

            if report is not None:
                report(first + len(jax.tree.leaves(batch)[0]), batch)
            return jax.tree.map(write_leaf, state, batch)

        def all_rows() -> PyTree:
            one = self.batch(0, 1)
            return jax.tree.map(lambda x: jnp.broadcast_to(x, (self.count, *x.shape[1:])), one)

        return self.fold(write, zeros_like_result(all_rows))


def each_row(function: ArrayMap, rows: jax.Array, batch_size: int | None) -> jax.Array:
    """`function` of a few vectors that exist already, in as few batches as memory allows."""
    once = traced(function, rows[0])
    size = even_size(
        len(rows), batch_size or default_batch_size(once.program, len(rows), MAX_BATCH)
    )
    rows, fast = materialize(lambda: rows), for_loops(once)
    if size == len(rows):
        return materialize(lambda: over_batch(fast, rows, size))
    return jax.lax.map(fast, rows, batch_size=size if size > 1 else None)


def over_batch(function: Callable[[PyTree], PyTree], batch: PyTree, size: int) -> PyTree:
    if size == 1:  # No vmap, so that this also serves a function that cannot be batched.
        single = function(jax.tree.map(lambda x: x[0], batch))
        return jax.tree.map(lambda x: x[None], single)
    try:
        return jax.vmap(function, axis_size=size)(batch)
    except (AssertionError, NotImplementedError) as error:  # Both come from JAX's rules.
        raise ValueError(
            f"The function cannot be batched with `jax.vmap` ({error}). Pass `batch_size=1`."
        ) from error
