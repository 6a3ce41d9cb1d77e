"""Points in the unit cube, addressed by their number: random, or scrambled Sobol."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias, TypeVar, get_args

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.sampling import threefry
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector

State = TypeVar("State")
Scheme: TypeAlias = Literal["random", "sobol"]

Words = Callable[[jax.Array], Vector]
"""The coordinates of point k, as uint32 fractions."""

_MAX_DIMENSION = 21201  # Where SciPy's table of direction numbers ends.
_ROUNDS = 4
_FEW_INPUTS = 12


@dataclasses.dataclass(frozen=True)
class Sampling:
    """A call's `key`, `num_samples`, `sampling` and `replicates`.

    Attributes:
        replicates: The independent, equal runs of points whose spread gives the error; 1 if each
            point counts for itself.
    """

    key: jax.Array
    count: int
    replicates: int
    is_sobol: bool

    @classmethod
    def of(cls, key: jax.Array, num_samples: int, sampling: Scheme, replicates: int) -> "Sampling":
        key = checks.key(key)
        count = checks.count("num_samples", num_samples)
        if checks.choice("sampling", sampling, get_args(Scheme)) == "random":
            return cls(key, count, 1, False)
        replicates = checks.count("replicates", replicates, minimum=2)
        _check_replicates(count, replicates)
        return cls(key, count, replicates, True)

    @classmethod
    def in_parts(
        cls, key: jax.Array, num_samples: int, sampling: Scheme, replicates: int
    ) -> "Sampling":
        """With replicates of random points too. Points are added until those are equal."""
        replicates = checks.count("replicates", replicates, minimum=2)
        checks.count("num_samples", num_samples, minimum=2 * replicates)
        whole = cls.of(key, num_samples, sampling, replicates)
        count = -(-whole.count // replicates) * replicates
        return dataclasses.replace(whole, count=count, replicates=replicates)

    @property
    def size(self) -> int:
        """Of one replicate."""
        return self.count // self.replicates

    @property
    def label(self) -> str:
        if not self.is_sobol:
            return "random sampling"
        return f"Sobol sampling in replicates of {self.size}"

    def each_replicate(
        self, step: Callable[[State, jax.Array], tuple[State, Any]], state: State
    ) -> tuple[State, Any]:
        """Scans over the replicates. `step` takes the state, and a replicate's first sample."""
        return jax.lax.scan(step, state, jnp.arange(0, self.count, self.size, dtype=jnp.int32))

    def words(self, space: Space) -> Words:
        if self.is_sobol:
            return sobol_words(self.key, space.shapes, self.size, self.replicates)
        return lambda k: _random_words(self.key, space, k, 1)[0]

    def pairs(self, space: Space) -> Callable[[jax.Array], list[Vector]]:
        """Two independent points for each k."""
        if not self.is_sobol:
            return lambda k: _random_words(self.key, space, k, 2)
        both = sobol_words(self.key, space.shapes * 2, self.size, self.replicates)

        def pair(k: jax.Array) -> list[Vector]:
            words = both(k)
            return [words[: len(space.shapes)], words[len(space.shapes) :]]

        return pair


def level(word: jax.Array, dtype: np.dtype) -> jax.Array:
    """The midpoint of the word's cell: never 0 or 1, where quantiles are infinite."""
    bits = min(jnp.finfo(dtype).nmant, 31)
    return ((word >> (32 - bits)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-bits


def _random_words(key: jax.Array, space: Space, k: jax.Array, count: int) -> list[Vector]:
    """One or two points."""

    def words(counters: jax.Array) -> tuple[jax.Array, ...]:
        return threefry.block(key, k.astype(jnp.uint32), counters.astype(jnp.uint32), count)

    if space.size > _FEW_INPUTS:
        by_leaf = [words(position) for position in space.positions()]
        return [list(point) for point in zip(*by_leaf, strict=True)]
    # A short last axis would keep the CPU from vectorizing along the batch.
    by_entry = [words(jnp.uint32(i)) for i in range(space.size)]
    return [_as_leaves(point, space.shapes) for point in zip(*by_entry, strict=True)]


def _as_leaves(entries: Sequence[jax.Array], shapes: Sequence[tuple[int, ...]]) -> Vector:
    edges = trees.offsets(math.prod(shape) for shape in shapes)
    pieces = zip(edges, edges[1:], shapes, strict=False)
    return [jnp.array(entries[a:b], jnp.uint32).reshape(shape) for a, b, shape in pieces]


def _check_replicates(num_samples: int, replicates: int) -> None:
    size = num_samples // replicates
    if size * replicates != num_samples or size & (size - 1):
        below = replicates << max(size.bit_length() - 1, 0)
        raise ValueError(
            f'With `sampling="sobol"`, `num_samples` must be `replicates` ({replicates}) times a '
            f"power of two, got {num_samples}. Use {below} or {2 * below}."
        )


def sobol_words(
    key: jax.Array, shapes: Sequence[tuple[int, ...]], size: int, replicates: int
) -> Words:
    """Independent scrambles of the first `size` Sobol points, one after another.

    A digit is flipped by a hash of the digits before it, as in Owen's nested scrambling. Its errors
    are nearer to normal than a linear scramble's, so a few replicates can measure them.
    """
    dimension = sum(math.prod(shape) for shape in shapes)
    digits = size.bit_length() - 1
    if dimension > _MAX_DIMENSION:
        raise ValueError(
            f'`sampling="sobol"` serves at most {_MAX_DIMENSION:,} dimensions, and this needs '
            f'{dimension:,}. Use `sampling="random"`.'
        )
    directions = _reversed(jnp.asarray(_directions(dimension, digits)))
    seeds = jax.random.bits(key, (replicates, _ROUNDS, 2, dimension), jnp.uint32)

    def words(k: jax.Array) -> Vector:
        # The leading digit is held in the lowest bit, since sums and products carry upwards.
        x = jnp.zeros(dimension, jnp.uint32)
        for digit in range(digits):
            x ^= directions[digit] * ((k >> digit) & 1).astype(jnp.uint32)
        for shift, factor in seeds[k >> digits]:
            x += shift
            x ^= x * (factor << 1)
        return trees.unflatten(_reversed(x), shapes)

    return words


@functools.lru_cache(maxsize=8)
def _directions(dimension: int, digits: int) -> np.ndarray:
    """In SciPy's Gray-code order, point 2^(j+1) − 1 is direction number j."""
    from scipy.stats import qmc  # Slow to import, and seldom needed.

    engine = qmc.Sobol(dimension, scramble=False)
    rows = np.zeros((digits, dimension), np.uint32)
    for j in range(digits):
        engine.fast_forward(2 ** (j + 1) - 1 - engine.num_generated)
        rows[j] = engine.random(1)[0] * 2**32
    return rows


def _reversed(x: jax.Array) -> jax.Array:
    for width in (16, 8, 4, 2, 1):
        mask = np.uint32(0xFFFF_FFFF // (2**width + 1))
        x = ((x >> width) & mask) | ((x & mask) << width)
    return x
