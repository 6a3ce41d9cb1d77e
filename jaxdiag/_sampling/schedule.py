"""How a streaming loop is run."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._tracing.sharding import AxisName, device_index, num_devices
from jaxdiag._vectors.trees import Index, PyTree, is_inexact

Progress = Callable[[int, int], object]


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A call's `batch_size`, `axis_name` and `progress`. None changes which samples are drawn."""

    batch_size: int | None = None
    axis_name: AxisName = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        size = checks.optional_count("batch_size", self.batch_size)
        object.__setattr__(self, "batch_size", size)
        if self.progress is not None:
            checks.function("progress", self.progress, "It is called as `progress(done, total)`.")

    def one_at_a_time(self) -> "Schedule":
        """For a loop around another, to which a `batch_size` that the user chose belongs."""
        return self if self.batch_size is None else dataclasses.replace(self, batch_size=1)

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
        if self.progress is None:
            return
        progress = self.progress

        def call(done: jax.Array, device: jax.Array, _: jax.Array) -> None:
            if device == 0:
                progress(int(done), total)

        # Reading the state makes the callback wait for the work that it reports.
        some_leaf = next(leaf for leaf in jax.tree.leaves(state) if is_inexact(leaf))
        jax.debug.callback(call, done, self.device(), jax.lax.stop_gradient(some_leaf).sum())
