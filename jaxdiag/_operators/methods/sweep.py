"""One probe for each class of a partition of the entries."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import Stream
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector


def sweep(
    paired: Callable[[Vector], tuple[Vector, Vector]],
    space: Space,
    members: Callable[[jax.Array], Vector],
    count: int,
    values: Vector,
    schedule: Schedule,
) -> Vector:
    """Each entry's part of A·z_c, where z_c is `values` on its class `members(c)` and 0 elsewhere.

    `paired(z)` gives the entries of z and of A·z that belong together.
    """

    def draw(c: jax.Array) -> Vector:
        probe = [jnp.where(inside, z, 0) for inside, z in zip(members(c), values, strict=True)]
        return space.cast(space.anchor(probe))

    def measure(probe: Vector) -> Vector:
        # Selecting, not multiplying, keeps an infinity elsewhere in a column out of other entries.
        pairs = zip(*paired(probe), strict=True)
        # A z of NaN stands for a column that is out of range.
        return [
            jnp.where(z != 0, jnp.where(jnp.isnan(z), jnp.nan, trees.widen(y, z)), 0)
            for z, y in pairs
        ]

    return Stream.of(draw, measure, count, schedule).sum()
