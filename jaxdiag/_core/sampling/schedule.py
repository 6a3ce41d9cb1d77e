"""How a streaming loop is run."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.sharding import AxisName, device_index, num_devices
from jaxdiag._core.sampling.progress import Progress, reporter
from jaxdiag._core.vectors.trees import Index, PyTree, is_inexact


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A call's `batch_size`, `axis_name` and `progress`. None changes which samples are drawn."""

    batch_size: int | None = None
    axis_name: AxisName = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        size = checks.optional_count("batch_size", self.batch_size)
        object.__setattr__(self, "batch_size", size)
        object.__setattr__(self, "progress", reporter(self.progress))

    def one_at_a_time(self) -> "Schedule":
        """For a loop around another, to which a `batch_size` that the user chose belongs."""
        return self if self.batch_size is None else dataclasses.replace(self, batch_size=1)

    def counting_from(self, first: int, total: int) -> "Schedule":
        """For a part of a larger job, which has `total` steps and has taken `first`."""
        progress = self.progress
        if not callable(progress):
            return self
        return dataclasses.replace(self, progress=lambda done, _: progress(first + done, total))

    def shareable(self, count: int) -> int:
        """The least number from `count` up that the devices can share evenly."""
        return -(-count // self.num_devices) * self.num_devices

    @property
    def num_devices(self) -> int:
        return num_devices(self.axis_name)

    def device(self) -> Index:
        """This device's place among those that share the samples."""
        return device_index(self.axis_name)

    def share(self, count: int) -> int:
        """How many of `count` samples each device takes."""
        devices = self.num_devices
        if count % devices:
            raise ValueError(
                f"{count} samples cannot be shared among the {devices} devices of `axis_name` "
                f"{self.axis_name!r}. Use a multiple of {devices}."
            )
        return count // devices

    def indices(self, start: Index, size: int) -> jax.Array:
        """The numbers of `size` of this device's samples. They are dealt out like cards."""
        own = jnp.arange(size, dtype=jnp.int32) + jnp.asarray(start, jnp.int32)
        return own if self.axis_name is None else own * self.num_devices + self.device()

    def first_index(self) -> jax.Array:
        """A sample's number, to trace with."""
        return self.indices(0, 1)[0]

    def report(self, done: Index, total: int, state: PyTree) -> None:
        """Tells `progress` that `done` samples have gone into `state`."""
        self.report_part(0, 1, 1, done, total, state)

    def report_part(
        self, first: Index, size: int, count: int, done: Index, total: int, state: PyTree
    ) -> None:
        """The same for `count` rounds of `total` steps, in the `size` rounds from `first`."""
        progress = self.progress
        if not callable(progress):
            return

        def call(first: jax.Array, done: jax.Array, device: jax.Array, _: jax.Array) -> None:
            if device == 0:
                progress((int(first) * total + size * int(done)) // count, total)

        # Reading the state makes the callback wait for the work that it reports.
        some_leaf = next(leaf for leaf in jax.tree.leaves(state) if is_inexact(leaf))
        jax.debug.callback(call, first, done, self.device(), jax.lax.stop_gradient(some_leaf).sum())
