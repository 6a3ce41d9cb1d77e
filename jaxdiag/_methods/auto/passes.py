"""Passes over the entries, in which each colour is probed by three vectors.

Entry i has three random values zᵢ, which lie on a sphere. Its three images are

    yᵢ = Aᵢᵢ·zᵢ + Σ Aᵢⱼ·zⱼ,    over the other entries j of its colour.

That sum is equally likely to point in any direction. So the part of yᵢ along zᵢ estimates Aᵢᵢ, the
two parts across zᵢ show its error, and their ratio has Student's law with two degrees of freedom.
Normal values have that law too, but three times the variance.

If no neighbour shares its colour, the parts across are rounding. A search then *settles* the entry,
and leaves it out of later passes, which makes the others easier to settle.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._methods.base import Request
from jaxdiag._runtime.buffers import materialize, zeros_like_result
from jaxdiag._runtime.sharding import varying_like
from jaxdiag._sampling import threefry
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stream import each_row
from jaxdiag._statistics import norms
from jaxdiag._statistics.intervals import SEARCH_LOOKS
from jaxdiag._vectors import trees
from jaxdiag._vectors.trees import ArrayMap

SWEEPS = 3  # With two, float32 settles about one entry in 30,000 wrongly.

_ROUNDING = 4  # Rounding units of a row's size, within which an entry is settled.
_ON_SPHERE = SWEEPS  # The `slot` of an entry that is in all three vectors.
_SPARE_COLORS = 64  # For the derivatives of the entries that a search left open.
_OWN_COUNTERS = np.uint32(0x8000_0000)  # No probe has these numbers.


class Start(NamedTuple):
    """The first pass.

    Attributes:
        is_lattice: Whether entry i has the colour i mod `num_colors`, and not a random one.
        is_units: Whether each entry gets a unit vector, and no colour.
        settles: Whether to search. If not, there is only this pass.
        limit: The most products to take, if they seem enough to settle every entry.
    """

    num_colors: jax.Array
    is_lattice: jax.Array
    is_units: jax.Array
    settles: jax.Array
    limit: jax.Array


class Layout(NamedTuple):
    """Each entry's colour, or −1. `slot` is the one vector that it is in, or `_ON_SPHERE`."""

    color: jax.Array
    slot: jax.Array
    num_colors: jax.Array


class Found(NamedTuple):
    """`parts` has the estimate, and its two errors. `layout` gives all that was settled at once."""

    parts: jax.Array
    layout: Layout
    num_open: jax.Array

    @property
    def stderr(self) -> jax.Array:
        return norms.hypot(self.parts[1], self.parts[2]) / math.sqrt(2)


def search_cost(neighbours: Any, count: Any) -> Any:
    """About how many products settle `count` entries, with that many `neighbours` each.

    With a colour for each neighbour, a share 1/e of each colour is settled. So each neighbour costs
    e colours. Then the last pairs thin out by a factor of e for about e more.
    """
    return SWEEPS * math.e * (neighbours + neighbours.__array_namespace__().log1p(count))


class _State(NamedTuple):
    found: Found
    upcoming: Start
    number: jax.Array  # Of passes so far.
    row_size: jax.Array  # The largest that each row has shown.
    noise: jax.Array  # The mean error of the open entries.


def run(
    apply: ArrayMap, size: int, eps: float, budget: int, start: Start, request: Request
) -> Found:
    """All the passes. The open entries get their mean, weighted by how quiet each pass was."""
    position = jnp.arange(size, dtype=jnp.int32)
    image = _image_like(apply, size)
    real = trees.real_dtype(image.dtype)

    def one_pass(state: _State) -> _State:
        (old, record, num_open), upcoming = state.found, state.upcoming
        is_open = record.color < 0
        words = _words(request.key, state.number, size)
        rank = jnp.cumsum(is_open, dtype=jnp.int32) - 1
        count = jnp.where(upcoming.is_units, -(-num_open // SWEEPS), upcoming.num_colors)
        mixed = jnp.where(upcoming.is_lattice, position, _random_numbers(words)) % count
        layout = Layout(
            jnp.where(is_open, jnp.where(upcoming.is_units, rank // SWEEPS, mixed), -1),
            jnp.where(upcoming.is_units, rank % SWEEPS, _ON_SPHERE),
            count,
        )

        def report(color: jax.Array, images: jax.Array) -> None:
            done = SWEEPS * (record.num_colors + color + 1)
            request.schedule.report(jnp.minimum(done, budget - 1), budget, images)

        new, shown = _probed(apply, layout, words, image, request.schedule, report)
        row_size = jnp.maximum(state.row_size, shown)
        error = jnp.abs(new[1]) + jnp.abs(new[2])
        # A value that is not finite will stay so, and is settled too.
        is_quiet = ~(error > _ROUNDING * eps * row_size)
        settles = is_open & (is_quiet | ~upcoming.settles)
        remains = is_open & ~settles
        left = remains.sum(dtype=jnp.int32)
        noise = jnp.where(remains, error / jnp.maximum(left, 1).astype(real), 0).sum()
        share = 1 / (1 + (noise / state.noise) ** 2)
        mean = jnp.where(remains[None], old + trees.scaled(new - old, share), old)
        record = Layout(
            jnp.where(settles, record.num_colors + layout.color, record.color),
            jnp.where(settles, layout.slot, record.slot),
            record.num_colors + count,
        )
        following = _following(upcoming, count, num_open, left, SWEEPS * record.num_colors, budget)
        found = Found(jnp.where(settles[None], new, mean), record, left)
        return _State(found, following, state.number + 1, row_size, noise * jnp.sqrt(share))

    def goes_on(state: _State) -> jax.Array:
        has_work = state.upcoming.is_units | (state.upcoming.num_colors > 0)
        return (state.found.num_open > 0) & has_work & (state.number < SEARCH_LOOKS - 1)

    nothing = Layout(
        jnp.full(size, -1, jnp.int32), jnp.full(size, _ON_SPHERE, jnp.int32), jnp.int32(0)
    )
    found = Found(jnp.zeros((SWEEPS, size), image.dtype), nothing, jnp.int32(size))
    first = _State(found, start, jnp.int32(0), jnp.zeros(size, real), jnp.asarray(jnp.inf, real))
    return jax.lax.while_loop(goes_on, one_pass, varying_like(first, [request.key, image])).found


def _following(
    last: Start,
    num_colors: jax.Array,
    before: jax.Array,
    left: jax.Array,
    used: jax.Array,
    budget: int,
) -> Start:
    """The next pass. With d open neighbours and c colours, a share exp(−d/c) was settled."""
    colors, was_open, is_open = (x.astype(jnp.float32) for x in (num_colors, before, left))
    settled = (was_open - is_open + 0.5) / (was_open + 1)
    neighbours = -colors * jnp.log(settled) * is_open / was_open
    cost, room = search_cost(neighbours, is_open), last.limit - used
    steered = jnp.minimum(
        jnp.maximum(jnp.round(neighbours).astype(jnp.int32) + 1, 2), room // SWEEPS
    )
    return last._replace(
        # A search that cannot finish spends the rest of the budget, and no more, on one last pass.
        num_colors=jnp.where(cost <= room.astype(jnp.float32), steered, (budget - used) // SWEEPS),
        is_lattice=varying_like(jnp.bool_(False), last),
        is_units=(left + SWEEPS <= room) & (is_open <= cost),
    )


def repeated(apply: ArrayMap, layout: Layout, limit: int, request: Request) -> Found:
    """One pass over the `layout` that `run` found, which reverse mode can differentiate."""
    size = len(layout.color)
    words = _words(request.key, jnp.int32(0), size)
    is_open = layout.color < 0
    spare = layout.num_colors + _random_numbers(words) % _SPARE_COLORS
    color = jnp.where(is_open, spare, layout.color)
    frame, image = (
        _frame(words, layout.slot, _image_like(apply, size).dtype),
        _image_like(apply, size),
    )
    nothing = varying_like(jnp.zeros((SWEEPS, size), image.dtype), [request.key, image])

    @jax.checkpoint
    def of_color(number: jax.Array) -> jax.Array:
        def own() -> jax.Array:
            return _images(apply, color == number, frame[0], request.schedule)[0]

        return jax.lax.cond(number <= color.max(), own, lambda: nothing)

    numbers = jnp.arange(limit // SWEEPS + _SPARE_COLORS, dtype=jnp.int32)
    images, _ = jax.lax.scan(lambda total, k: (total + of_color(k), None), nothing, numbers)
    return Found(_parts(frame, images), layout, is_open.sum(dtype=jnp.int32))


def _image_like(apply: ArrayMap, size: int) -> jax.Array:
    return zeros_like_result(lambda: apply(jnp.zeros(size, jnp.float32)))


def _words(key: jax.Array, number: jax.Array, size: int) -> tuple[jax.Array, ...]:
    counter = _OWN_COUNTERS + number.astype(jnp.uint32)
    return threefry.block(key, counter, jnp.arange(size, dtype=jnp.uint32), 2)


def _random_numbers(words: tuple[jax.Array, ...]) -> jax.Array:
    """From the low 9 bits of each word, which `_frame` does not read."""
    return (((words[0] & 511) << 9) | (words[1] & 511)).astype(jnp.int32)


def _frame(words: tuple[jax.Array, ...], slot: jax.Array, dtype: np.dtype) -> jax.Array:
    """For each entry, z and two vectors across it, all of length √3. A unit vector has only z."""
    u, v = (((x >> 9).astype(trees.real_dtype(dtype)) + 0.5) / 2**22 - 1 for x in words)
    # On a sphere the height is uniform, and so is the angle around it.
    radius, cos, sin = jnp.sqrt((1 - u) * (1 + u)), jnp.cos(np.pi * v), jnp.sin(np.pi * v)
    rows = [[radius * cos, radius * sin, u], [u * cos, u * sin, -radius], [-sin, cos, 0 * u]]
    alone = (np.arange(SWEEPS)[:, None] == 0)[..., None] & (
        np.arange(SWEEPS, dtype=np.int32)[None, :, None] == slot[None, None]
    )
    sphere = math.sqrt(SWEEPS) * jnp.array(rows)
    return materialize(
        lambda: jnp.where(slot[None, None] == _ON_SPHERE, sphere, alone.astype(u.dtype))
    )


def _images(
    apply: ArrayMap, is_member: jax.Array, z: jax.Array, schedule: Schedule
) -> tuple[jax.Array, jax.Array]:
    """The three images on a colour's own entries, and everywhere."""
    probes = jnp.where(is_member[None], z, 0)
    images = each_row(apply, probes, schedule.batch_size)
    return jnp.where(probes != 0, images, 0), images


def _parts(frame: jax.Array, images: jax.Array) -> jax.Array:
    along = sum(trees.scaled(images[k][None], frame[:, k]) for k in range(SWEEPS))
    return trees.scaled(along, 1 / sum(frame[:1, k] ** 2 for k in range(SWEEPS)))  # type: ignore[arg-type]


def _probed(
    apply: ArrayMap,
    layout: Layout,
    words: tuple[jax.Array, ...],
    like: jax.Array,
    schedule: Schedule,
    report: Callable[[jax.Array, jax.Array], None],
) -> tuple[jax.Array, jax.Array]:
    """One pass: its `parts`, and the size that each row showed, which its rounding goes with."""
    frame = _frame(words, layout.slot, like.dtype)

    def add(color: jax.Array, so_far: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        own, images = _images(apply, layout.color == color, frame[0], schedule)
        report(color, own)
        return so_far[0] + own, so_far[1] + sum(jnp.abs(images[k]) for k in range(SWEEPS)) / SWEEPS

    nothing = jnp.zeros((SWEEPS, *like.shape), like.dtype), jnp.zeros_like(like.real)
    start = varying_like(nothing, [words, like])
    images, row_size = jax.lax.fori_loop(jnp.int32(0), layout.num_colors, add, start)
    return _parts(frame, images), row_size
