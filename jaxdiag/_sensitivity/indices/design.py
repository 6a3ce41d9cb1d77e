"""The runs of pick-and-freeze, a block of samples at a time.

A sample has two independent points, A and B. The model runs at them, and at their mixtures. Each
kind of point is a *column*: A, B, A with each set of inputs taken from B, then for second-order
indices B with each set taken from A, and last, for a noisy model, A again.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core.runtime import host
from jaxdiag._core.runtime.branches import when
from jaxdiag._core.runtime.buffers import zeros_of_result
from jaxdiag._core.runtime.compiled import prepared
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import Stream
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.space import Space
from jaxdiag._programs.tracing.programs import Traced, traced
from jaxdiag._sensitivity.expansion.basis import Basis, degree_for
from jaxdiag._sensitivity.expansion.fit import MANY_INPUTS
from jaxdiag._sensitivity.expansion.terms import Sets
from jaxdiag._sensitivity.models.host import HostModel
from jaxdiag._sensitivity.models.runner import AnyModel
from jaxdiag._sensitivity.points.inputs import Point
from jaxdiag._sensitivity.points.joined import JoinedInputs
from jaxdiag._sensitivity.points.sampling import Sampling

_MAX_BLOCK = 2048  # Samples. The expansion is fitted to the first block.
_MIN_BLOCK = 128
_BLOCK_NUMBERS = 2**21  # In the largest array of a block, unless that would make it too short.


class Drawn(NamedTuple):
    """A block's points. `x` and `t` have a first axis for A and B, and `stretches` are at A."""

    x: Any
    t: Any
    stretches: Any
    basis: Basis


class Block(NamedTuple):
    """A block's runs. `y` has axes for the samples, the columns and the outputs. If there are
    `slopes`, it has the column of A alone until an input turns out to need the others."""

    number: Any
    drawn: Drawn
    y: Any
    slopes: Any


@dataclasses.dataclass(frozen=True)
class Design:
    """Which points a call runs.

    Attributes:
        block: How many samples of each replicate a block holds, one replicate after another.
    """

    inputs: JoinedInputs
    space: Space
    points: Sampling
    block: int
    sets: Sets
    has_slopes: bool
    second_order: bool
    is_noisy: bool

    @staticmethod
    def in_blocks(points: Sampling, num_inputs: int, num_indices: int) -> tuple[Sampling, int]:
        """The points, with a few more random ones if that makes the blocks equal, and `block`."""
        width = max(num_indices, num_inputs * degree_for(num_inputs) // 4)
        samples = min(max(_BLOCK_NUMBERS // width, _MIN_BLOCK), _MAX_BLOCK)
        most = 2 ** (max(samples // points.replicates, 1).bit_length() - 1)
        num_blocks = -(-points.size // most)
        block = -(-points.size // num_blocks)
        return dataclasses.replace(points, count=num_blocks * block * points.replicates), block

    @property
    def num_columns(self) -> int:
        return 2 + self.sets.size * (1 + self.second_order) + self.is_noisy

    def from_b(self, column: Any) -> Any:
        """Which inputs the column takes from B."""
        xp, size = host.namespace(column, self.sets), self.sets.size
        own, members = (column - 2) % size, self.sets.members
        inside = (
            xp.arange(size, dtype="int32") == own if members is None else xp.asarray(members)[own]
        )
        is_mixed = (column >= 2) & (column < self.num_columns - self.is_noisy)
        return xp.where(is_mixed, inside ^ (column >= 2 + size), column == 1)

    def wanted(self, is_open: Any) -> Any:
        """The columns that the open sets need, when A has been run with its gradients."""
        xp = host.namespace(is_open)
        ends = xp.stack([xp.zeros_like(is_open[0]), is_open.any()])
        return xp.concatenate([ends, *[is_open] * (1 + self.second_order)])

    def draw(self, number: jax.Array) -> Drawn:
        inputs, pairs = self.inputs, self.points.pairs(self.inputs.space)
        starts = np.arange(self.points.replicates)[:, None] * self.points.size
        samples = np.ravel(starts + np.arange(self.block)).astype(np.int32) + number * self.block
        words = jnp.stack([each for (each,) in jax.vmap(pairs)(jnp.asarray(samples))])
        u = jax.vmap(jax.vmap(inputs.levels))(words)
        x, t = (jax.vmap(jax.vmap(each))(u) for each in (inputs.values, inputs.coordinates))
        stretches = jax.vmap(inputs.stretches)(u[0]) if self.has_slopes else None
        return Drawn(x, t, stretches, inputs.basis())

    def point(self, x: jax.Array) -> Point:
        return Point(self.space.cast(trees.unflatten(x, self.space.shapes)))


@dataclasses.dataclass
class Runner:
    """Runs the model on a design. Outside `jit`, it hands back NumPy arrays in float64."""

    model: AnyModel
    derivative: Traced[Any] | None
    design: Design
    schedule: Schedule
    is_bare: bool
    _programs: dict[Any, Callable[..., Any]] = dataclasses.field(default_factory=dict)

    def begin(self, number: Any) -> Block:
        """The runs that every call takes: the gradients at A, or else all the columns."""
        drawn = self._call(Design.draw, (self.design,), number, is_brief=True)
        if not self.design.has_slopes:
            return Block(number, drawn, self._columns(number, drawn.x), None)
        fixed = self.derivative, self.model.max_batch, self.design, self.schedule
        y, gradients = self._call(_gradients, fixed, number, drawn.x[0])
        with host.numpy_rules():
            return Block(number, drawn, y[:, None], gradients * drawn.stretches[..., None])

    def finish(self, block: Block, is_open: Any) -> Block:
        """With the runs that the open inputs still need."""
        if not self.design.has_slopes:
            return block
        if not self.is_bare or is_open.any():
            others = self._columns(block.number, block.drawn.x, self.design.wanted(is_open))
            block = block._replace(
                y=host.namespace(others).concatenate([block.y, others[:, 1:]], 1)
            )
        if not self.is_bare:
            self.schedule.report(
                (block.number + 1) * len(block.y), self.design.points.count, block.y
            )
        elif callable(self.schedule.progress):
            jax.effects_barrier()
            self._report(block.number, len(block.y) * self.design.num_columns)
        return block

    def _columns(self, number: Any, x: Any, wanted: Any = None) -> Any:
        """The outputs, by sample, column and output. A column that is not `wanted` is zero."""
        if not (self.is_bare and isinstance(self.model, HostModel)):
            return self._call(_columns, (self.model, self.design, self.schedule), number, x, wanted)
        found = []
        for column in range(self.design.num_columns):
            rows = np.where(self.design.from_b(column), x[1], x[0])
            for first in range(0, len(rows), self.model.max_batch):
                found.append(self.model.values(rows[first : first + self.model.max_batch]))
                self._report(number, column * len(rows) + first + len(found[-1]))
        return np.concatenate(found).reshape(self.design.num_columns, len(rows), -1).swapaxes(0, 1)

    def _report(self, number: int, runs: int) -> None:
        if callable(self.schedule.progress):
            points = self.design.points
            before = int(number) * self.design.block * points.replicates
            self.schedule.progress(before + runs // self.design.num_columns, points.count)

    def _call(
        self,
        function: Callable[..., Any],
        fixed: tuple[Any, ...],
        *args: Any,
        is_brief: bool = False,
    ) -> Any:
        if not self.is_bare:
            return function(*fixed, *jax.tree.map(jnp.asarray, args))
        given = trees.with_floats_as(args, self.design.inputs.dtype)
        if function not in self._programs:
            self._programs[function] = prepared(function, fixed, *given, is_brief=is_brief)
        return trees.with_floats_as(jax.device_get(self._programs[function](*given)), float)


def _gradients(
    derivative: Traced[Any],
    max_batch: int,
    design: Design,
    schedule: Schedule,
    number: jax.Array,
    x: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    return _at_rows(
        lambda row: derivative(*design.point(row).x), x, max_batch, design, schedule, number, 0
    )


def _columns(
    model: AnyModel,
    design: Design,
    schedule: Schedule,
    number: jax.Array,
    x: jax.Array,
    wanted: jax.Array | None,
) -> jax.Array:
    def measure(row: jax.Array) -> jax.Array:
        return trees.widen(model.value(design.point(row)).ravel(), x)

    def run(column: jax.Array) -> jax.Array:
        rows = jnp.where(design.from_b(column)[None], x[1], x[0])
        return _at_rows(measure, rows, model.max_batch, design, schedule, number, column)

    def if_wanted(column: jax.Array) -> jax.Array:
        flag = wanted is None or wanted[column]
        return when(flag, functools.partial(run, column), differentiable=True)

    columns = jnp.arange(design.num_columns, dtype=jnp.int32)
    if wanted is None or design.sets.size <= MANY_INPUTS:
        return jax.lax.map(if_wanted, columns).swapaxes(0, 1)
    # Under `vmap`, those branches would run every column. This loop does not, but reverse mode
    # cannot pass through it.
    order, once = columns[jnp.argsort(~wanted)], traced(run, columns[0])
    none = zeros_of_result(once)

    def fill(k: jax.Array, found: jax.Array) -> jax.Array:
        return found.at[order[k]].set(once(order[k]))

    start = varying_like(jnp.broadcast_to(none, (len(columns), *none.shape)), wanted)
    return jax.lax.fori_loop(jnp.int32(0), wanted.sum(dtype=jnp.int32), fill, start).swapaxes(0, 1)


def _at_rows(
    measure: Callable[[jax.Array], Any],
    rows: jax.Array,
    max_batch: int,
    design: Design,
    schedule: Schedule,
    number: jax.Array,
    column: Any,
) -> Any:
    """`measure` at each row. Devices that share the rows each get all the results."""
    count, devices = len(rows), schedule.num_devices
    silent = dataclasses.replace(schedule, progress=None)

    def report(done: Any, state: Any) -> None:
        # With slopes, `Runner.finish` reports the last run.
        runs = column * count + jnp.minimum(done * devices, count) - int(design.has_slopes)
        schedule.report(number * count + runs // design.num_columns, design.points.count, state)

    def gathered(own: jax.Array) -> jax.Array:
        is_mine = jnp.arange(devices, dtype=jnp.int32) == schedule.device()
        share = own[: len(own) // devices, None]
        dealt = jnp.where(is_mine.reshape(1, -1, *[1] * (own.ndim - 1)), share, 0)
        return jax.lax.psum(dealt, schedule.axis_name).reshape(own.shape)[:count]

    padded = schedule.shareable(count)
    stream = Stream.of(lambda k: rows[k % count], measure, padded, silent, max_batch=max_batch)
    found = stream.stack(report if callable(schedule.progress) else None)
    return found if schedule.axis_name is None else jax.tree.map(gathered, found)
