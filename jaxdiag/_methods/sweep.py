"""One probe for each class of a partition of the entries."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stream import Stream
from jaxdiag._vectors import trees
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Vector


def sweep(
    apply: Callable[[Vector], Vector],
    space: Space,
    classes: Vector,
    count: int,
    signs: Vector,
    schedule: Schedule,
) -> Vector:
    """Σ_c z_c∘A·z_c, where z_c is `signs` on the entries of class c and 0 elsewhere."""

    def draw(c: jax.Array) -> Vector:
        probe = [jnp.where(k == c, z, 0) for k, z in zip(classes, signs, strict=True)]
        return space.cast(space.anchor(probe))

    def measure(probe: Vector) -> Vector:
        # Selecting, not multiplying, keeps an infinity elsewhere in a column out of other entries.
        pairs = zip(probe, apply(probe), strict=True)
        return [jnp.where(z != 0, trees.times(z, y), 0) for z, y in pairs]

    return Stream.of(draw, measure, count, schedule).sum()


def exact_diagonal(apply: Callable[[Vector], Vector], space: Space, schedule: Schedule) -> Vector:
    ones = [jnp.float32(1)] * len(space.specs)
    return sweep(apply, space, space.positions(), space.size, ones, schedule)
