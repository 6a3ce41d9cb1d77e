"""The streaming loop: draw a batch, measure it, fold it into a state, and drop it."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from jaxdiag._core import checks, moments, trees
from jaxdiag._core.batching import default_batch_size
from jaxdiag._core.compiled import traced
from jaxdiag._core.convolutions import with_fast_convolutions
from jaxdiag._core.layout import stored, zeros
from jaxdiag._core.trees import PyTree

State = TypeVar("State")
Update: TypeAlias = Callable[[State, PyTree, Any], State]
Progress = Callable[[int, int], Any]

MAX_PROBES = 256  # Matrix products gain nothing from wider batches.
SHORT_BATCH = 8


@dataclasses.dataclass(frozen=True)
class Schedule:
    """How a loop is run. None of this changes which samples are drawn."""

    batch_size: int | None = None
    axis_name: Any = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        size = checks.optional_count("batch_size", self.batch_size)
        object.__setattr__(self, "batch_size", size)
        if self.progress is not None:
            checks.function("progress", self.progress, "It is called as `progress(done, total)`.")

    def one_at_a_time(self) -> "Schedule":
        """For a loop around another, to which a `batch_size` that the user chose belongs."""
        return dataclasses.replace(self, batch_size=self.batch_size and 1)

    def device(self) -> Any:
        """This device's place among those that share the samples."""
        num_devices(self.axis_name)
        return 0 if self.axis_name is None else jax.lax.axis_index(self.axis_name)

    def report(self, done: Any, total: int, state: PyTree) -> None:
        if self.progress is None:
            return
        progress = self.progress

        def call(done: Any, device: Any, _: Any) -> None:
            if device == 0:
                progress(int(done), total)

        # Reading the state makes the callback wait for the work that it reports.
        witness = next(filter(trees.is_inexact, jax.tree.leaves(state)))
        jax.debug.callback(call, done, self.device(), jax.lax.stop_gradient(witness).sum())


def num_devices(axis_name: Any) -> int:
    """The size of a mesh axis; 1 for None."""
    try:
        return 1 if axis_name is None else jax.lax.axis_size(axis_name)
    except NameError:
        raise ValueError(
            f"`axis_name` is {axis_name!r}, but no such axis is bound. Make the call inside "
            "`jax.shard_map` over that mesh axis, or leave `axis_name` out."
        ) from None


def _batched(function: Callable[[Any], Any], batch: PyTree) -> PyTree:
    if len(jax.tree.leaves(batch)[0]) > 1:
        try:
            return jax.vmap(function)(batch)
        except (AssertionError, NotImplementedError) as error:  # Both come from JAX's rules.
            raise ValueError(
                f"The function cannot be batched with `jax.vmap` ({error}). Pass `batch_size=1`."
            ) from error
    single = function(jax.tree.map(lambda x: x[0], batch))
    return jax.tree.map(lambda x: x[None], single)


class Stream:
    """Samples 0, 1, …, count − 1, where sample k is `measure(draw(k))`."""

    def __init__(
        self,
        draw: Callable[[jax.Array], PyTree],
        measure: Callable[[Any], PyTree],
        count: int,
        schedule: Schedule,
        *,
        max_batch: int = MAX_PROBES,
    ) -> None:
        self.count, self.schedule, self._draw = count, schedule, draw
        self._devices = num_devices(schedule.axis_name)
        share = self._share(count)
        example = draw(self._indices(0, 1)[0])
        once, program = traced(measure, example)
        self._measure = with_fast_convolutions(once, program, example)
        size = schedule.batch_size or default_batch_size(program, share, max_batch)
        self.batch_size = min(size, share)

    def _share(self, count: int) -> int:
        if count % self._devices:
            raise ValueError(
                f"{count} samples cannot be shared among the {self._devices} devices of "
                f"`axis_name` {self.schedule.axis_name!r}. Use a multiple of {self._devices}."
            )
        return count // self._devices

    def _indices(self, start: Any, size: int) -> jax.Array:
        local = jnp.arange(size, dtype=jnp.int32) + jnp.asarray(start, jnp.int32)
        if self.schedule.axis_name is None:
            return local
        return local * self._devices + jax.lax.axis_index(self.schedule.axis_name)

    def batch(self, start: Any, size: int) -> PyTree:
        """`size` of this device's samples, stacked along axis 0."""
        indices = self._indices(start, size)
        drawn = stored(lambda: _batched(self._draw, indices))
        return stored(lambda: _batched(self._measure, drawn))

    def _steps(
        self,
        update: Update[State],
        state: State,
        start: Any,
        steps: Any,
        size: int,
    ) -> State:
        def step(i: Any, state: State) -> State:
            first = jnp.asarray(start, jnp.int32) + jnp.asarray(i, jnp.int32) * size
            state = update(state, self.batch(first, size), first)
            self.schedule.report((first + size) * self._devices, self.count, state)
            return state

        if isinstance(steps, int) and steps <= 1:
            return step(0, state) if steps else state
        return jax.lax.fori_loop(jnp.int32(0) if checks.is_traced(steps) else 0, steps, step, state)

    def fold(
        self, update: Update[State], state: State, first: Any = 0, count: int | None = None
    ) -> State:
        """Applies `update(state, batch, its first index)` to all, or to `count` from `first`."""
        start, size = first // self._devices, self.batch_size
        steps, rest = divmod(self._share(count or self.count), size)
        state = self._steps(update, state, start, steps, size)
        # A short last batch, not padding: the operator never sees a vector too many.
        return self._steps(update, state, start + steps * size, min(rest, 1), rest)

    def fold_between(self, update: Update[State], state: State, start: Any, stop: Any) -> State:
        """`fold` over a range of samples that is known only at run time."""
        start, stop = start // self._devices, stop // self._devices
        short = min(self.batch_size, SHORT_BATCH)
        for size in sorted({self.batch_size // short * short, short, 1}, reverse=True):
            steps = (stop - start) // size
            state = self._steps(update, state, start, steps, size)
            start = start + steps * size
        return state

    def sum(self) -> PyTree:
        def add(state: PyTree, batch: PyTree, _: Any) -> PyTree:
            return jax.tree.map(lambda s, b: s + moments.batch_sum(b), state, batch)

        return self.fold(add, zeros(lambda: jax.tree.map(moments.batch_sum, self.batch(0, 1))))

    def stack(self) -> PyTree:
        """Every sample, along axis 0."""

        def write(state: PyTree, batch: PyTree, first: Any) -> PyTree:
            return jax.tree.map(
                lambda s, b: jax.lax.dynamic_update_slice_in_dim(s, b, first, 0), state, batch
            )

        def rows() -> PyTree:
            one = self.batch(0, 1)
            return jax.tree.map(lambda x: jnp.broadcast_to(x, (self.count, *x.shape[1:])), one)

        return self.fold(write, zeros(rows))
