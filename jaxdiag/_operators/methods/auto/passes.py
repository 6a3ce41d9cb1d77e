"""Passes over the entries, in which each colour is probed by three vectors.

Entry i has three random values zᵢ, which lie on a sphere. Its three images are

    yᵢ = Aᵢᵢ·zᵢ + Σ Aᵢⱼ·zⱼ,    over the other entries j of its colour.

That sum is equally likely to point in any direction. So the part of yᵢ along zᵢ estimates Aᵢᵢ, the
two parts across zᵢ show its error, and their ratio has Student's law with two degrees of freedom.
Normal values have that law too, but three times the variance.

If no neighbour shares its colour, the parts across are rounding. A search then *settles* the entry,
and leaves it out of later passes, which makes the others easier to settle. That must be the entry's
own rounding, since its row may be far larger.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core.runtime.buffers import materialize
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.statistics.intervals import SEARCH_LOOKS
from jaxdiag._core.vectors import trees
from jaxdiag._operators.methods.auto.products import SWEEPS, Array, Products

_ROUNDING = 4  # Rounding units of a sum's terms, within which it shows no coupling.
_CANCELLING = 4  # An entry's terms are taken to be up to this many times its size.
_NEXT_TO_NONE = 1 / 16  # Of the entries that would stay open. Couplings show in far more.
_ON_SPHERE = SWEEPS  # The `slot` of an entry that is in all three vectors.
_SPARE_COLORS = 64  # For the derivatives of the entries that a search left open.


class Start(NamedTuple):
    """The first pass.

    Attributes:
        is_lattice: Whether entry i has the colour i mod `num_colors`, and not a random one.
        is_units: Whether each entry gets a unit vector, and no colour.
        settles: Whether to search. If not, there is only this pass.
        limit: The most products to take, if they seem enough to settle every entry.
    """

    num_colors: Array
    is_lattice: Array
    is_units: Array
    settles: Array
    limit: Array


class Layout(NamedTuple):
    """Each entry's colour, or −1. `slot` is the one vector that it is in, or `_ON_SPHERE`."""

    color: Array
    slot: Array
    num_colors: Array


class Found(NamedTuple):
    """`parts` has the estimate, and its two errors. `layout` gives all that was settled at once."""

    parts: Array
    layout: Layout
    num_open: Array


def search_cost(neighbours: Array, count: Array) -> Array:
    """About how many products settle `count` entries, with that many `neighbours` each.

    With a colour for each neighbour, a share 1/e of each colour is settled. So each neighbour costs
    e colours. Then the last pairs thin out by a factor of e for about e more.
    """
    return SWEEPS * math.e * (neighbours + neighbours.__array_namespace__().log1p(count))


class _State(NamedTuple):
    found: Found
    upcoming: Start
    number: Array  # Of passes so far.
    row_size: Array  # The largest that each row has shown.
    noise: Array  # The mean error of the open entries.


def run(products: Products, like: Array, eps: float, budget: int, start: Start) -> Found:
    """All the passes, on images `like` one. The open entries get their mean, weighted by how quiet
    each pass was."""
    xp, size, real = products.xp, products.size, trees.real_dtype(like.dtype)

    def one_pass(state: _State) -> _State:
        (old, record, num_open), upcoming = state.found, state.upcoming
        is_open, words = record.color < 0, products.words(state.number, size)
        layout = _layout(upcoming, is_open, num_open, words)

        def report(num_colors: Array, images: Array) -> None:
            done = SWEEPS * (record.num_colors + num_colors)
            products.report(xp.minimum(done, budget - 1), budget, images)

        new, shown = _probed(products, layout, _frame(words, layout.slot, real), like, report)
        row_size = xp.maximum(state.row_size, shown)
        error = abs(new[1]) + abs(new[2])
        is_quiet, coupled = _judged(error, abs(new[0]), row_size, is_open, eps)
        settles = is_open & (is_quiet | ~upcoming.settles)
        remains = is_open & ~settles
        left = remains.sum(dtype=np.int32)
        noise = xp.where(remains, error / xp.maximum(left, 1).astype(real), 0).sum()
        share = 1 / (1 + (noise / state.noise) ** 2)
        mean = xp.where(remains[None], old + (new - old) * share.astype(like.dtype), old)
        record = Layout(
            xp.where(settles, record.num_colors + layout.color, record.color),
            xp.where(settles, layout.slot, record.slot),
            record.num_colors + layout.num_colors,
        )
        found = Found(xp.where(settles[None], new, mean), record, left)
        following = _following(upcoming, layout.num_colors, num_open, coupled, found, budget)
        return _State(found, following, state.number + 1, row_size, noise * xp.sqrt(share))

    def goes_on(state: _State) -> Array:
        has_work = state.upcoming.is_units | (state.upcoming.num_colors > 0)
        return (state.found.num_open > 0) & has_work & (state.number < SEARCH_LOOKS - 1)

    zero = xp.asarray(0, np.int32)
    nothing = Layout(xp.full(size, -1, np.int32), xp.full(size, _ON_SPHERE, np.int32), zero)
    found = Found(xp.zeros((SWEEPS, size), like.dtype), nothing, zero + size)
    first = _State(found, start, zero, xp.zeros(size, real), xp.asarray(np.inf, real))
    found = products.loop(goes_on, one_pass, first, like).found
    products.report(budget, budget, found.parts)
    return found


def _judged(
    error: Array, size: Array, row_size: Array, is_open: Array, eps: float
) -> tuple[Array, Array]:
    """Which entries to settle, and how many of the others are surely coupled.

    An entry in which terms cancel rounds by more than its size shows. Such an error is still a
    small share of most entries, unlike a coupling's. So if next to none of the errors is large,
    all that are within their row's rounding pass. A value that is not finite will stay so, and
    passes too.
    """
    is_within_row = ~(error > _ROUNDING * eps * row_size)
    is_right = is_within_row & ~(error > _ROUNDING * _CANCELLING * eps * size)
    is_coupled = is_open & (~is_within_row | (error > eps**0.5 * size))
    doubted, coupled = (x.sum(dtype=np.float32) for x in (is_open & ~is_right, is_coupled))
    is_quiet = is_right | (is_within_row & (coupled <= _NEXT_TO_NONE * doubted))
    return is_quiet, (is_coupled & ~is_quiet).sum(dtype=np.int32)


def _layout(upcoming: Start, is_open: Array, num_open: Array, words: tuple[Array, ...]) -> Layout:
    xp = is_open.__array_namespace__()
    rank = xp.cumsum(is_open, dtype=np.int32) - 1
    count = xp.where(upcoming.is_units, -(-num_open // SWEEPS), upcoming.num_colors)
    position = xp.arange(len(is_open), dtype=np.int32)
    mixed = xp.where(upcoming.is_lattice, position, _random_numbers(words)) % count
    color = xp.where(upcoming.is_units, rank // SWEEPS, mixed)
    slot = xp.where(upcoming.is_units, rank % SWEEPS, _ON_SPHERE)
    return Layout(xp.where(is_open, color, -1), slot, count)


def _following(
    last: Start, num_colors: Array, before: Array, coupled: Array, found: Found, budget: int
) -> Start:
    """The next pass. With d open neighbours and c colours, a share exp(−d/c) of those that
    were open `before` was not `coupled`."""
    xp, used = found.parts.__array_namespace__(), SWEEPS * found.layout.num_colors
    colors, was_open, is_open = (x.astype(np.float32) for x in (num_colors, before, found.num_open))
    alone = (was_open - coupled.astype(np.float32) + 0.5) / (was_open + 1)
    neighbours = -colors * xp.log(alone) * is_open / was_open
    cost, room = search_cost(neighbours, is_open), last.limit - used
    steered = xp.minimum(xp.maximum(xp.round(neighbours).astype(np.int32) + 1, 2), room // SWEEPS)
    return last._replace(
        # A search that cannot finish spends the rest of the budget, and no more, on one last pass.
        num_colors=xp.where(cost <= room.astype(np.float32), steered, (budget - used) // SWEEPS),
        is_lattice=last.is_lattice & False,
        is_units=(found.num_open + SWEEPS <= room) & (is_open <= cost),
    )


def repeated(products: Products, like: jax.Array, layout: Layout, limit: int) -> Found:
    """One pass over the `layout` that `run` found, which reverse mode can differentiate."""
    words, is_open = products.words(0, products.size), layout.color < 0
    spare = layout.num_colors + _random_numbers(words) % _SPARE_COLORS
    color = jnp.where(is_open, spare, layout.color)
    frame = _frame(words, layout.slot, trees.real_dtype(like.dtype))
    nothing = varying_like(jnp.zeros(frame.shape[1:], like.dtype), [words, like])

    @jax.checkpoint
    def of_color(number: jax.Array) -> jax.Array:
        def own() -> jax.Array:
            return _images(products, color == number, frame[0])[0]

        return jax.lax.cond(number <= color.max(), own, lambda: nothing)

    numbers = jnp.arange(limit // SWEEPS + _SPARE_COLORS, dtype=jnp.int32)
    images, _ = jax.lax.scan(lambda total, k: (total + of_color(k), None), nothing, numbers)
    return Found(_parts(frame, images), layout, is_open.sum(dtype=jnp.int32))


def _random_numbers(words: tuple[Array, ...]) -> Array:
    """From the low 9 bits of each word, which `_frame` does not read."""
    return (((words[0] & 511) << 9) | (words[1] & 511)).astype(np.int32)


def _frame(words: tuple[Array, ...], slot: Array, dtype: np.dtype) -> Array:
    """For each entry, z and two vectors across it, all of length √3. A unit vector has only z."""
    xp = slot.__array_namespace__()
    u, v = (((x >> 9).astype(dtype) + 0.5) / 2**22 - 1 for x in words)
    # On a sphere the height is uniform, and so is the angle around it.
    radius, cos, sin = xp.sqrt((1 - u) * (1 + u)), xp.cos(math.pi * v), xp.sin(math.pi * v)
    rows = [[radius * cos, radius * sin, u], [u * cos, u * sin, -radius], [-sin, cos, 0 * u]]
    slots = np.array([range(SWEEPS), [-1] * SWEEPS, [-1] * SWEEPS], np.int32)[..., None]
    alone = (slots == slot[None, None]).astype(dtype)
    frame = xp.where(slot[None, None] == _ON_SPHERE, math.sqrt(SWEEPS) * xp.array(rows), alone)
    return frame if xp is np else materialize(lambda: frame)


def _images(products: Products, is_member: Array, z: Array) -> tuple[Array, Array]:
    """The three images on a colour's own entries, and everywhere."""
    probes = products.xp.where(is_member[None], z, 0)
    images = products.of_rows(probes)
    return products.xp.where(probes != 0, images, 0), images


def _parts(frame: Array, images: Array) -> Array:
    frame = frame.astype(images.dtype)
    along = sum(images[k][None] * frame[:, k] for k in range(SWEEPS))
    return along / sum(frame[:1, k] ** 2 for k in range(SWEEPS))


def _probed(
    products: Products,
    layout: Layout,
    frame: Array,
    like: Array,
    report: Callable[[Array, Array], None],
) -> tuple[Array, Array]:
    """One pass: its `parts`, and the size that each row showed, which its rounding goes with."""

    def add(so_far: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        color, found, sizes = so_far
        own, images = _images(products, layout.color == color, frame[0])
        report(color + 1, own)
        return color + 1, found + own, sizes + sum(abs(images[k]) for k in range(SWEEPS)) / SWEEPS

    xp = products.xp
    start = xp.asarray(0, np.int32), xp.zeros(frame.shape[1:], like.dtype), 0 * frame[0, 0]
    _, images, row_size = products.loop(lambda x: x[0] < layout.num_colors, add, start, like)
    return _parts(frame, images), row_size
