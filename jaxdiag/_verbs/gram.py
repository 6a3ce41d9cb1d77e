"""The diagonal of BBᴴ, from products with B."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._core import checks, moments, probes, trees
from jaxdiag._core.average import Average
from jaxdiag._core.collectives import check_whole
from jaxdiag._core.compiled import compiled, traced
from jaxdiag._core.estimate import Estimate, from_moments
from jaxdiag._core.moments import Samples
from jaxdiag._core.operator import Matvec, space_like, tracing
from jaxdiag._core.stream import Progress, Schedule
from jaxdiag._core.trees import PyTree, Space, Vector


def gram_diagonal(
    factor: Matvec,
    like: PyTree,
    key: jax.Array,
    *,
    num_probes: int,
    batch_size: int | None = None,
    axis_name: Any = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimates diag(BBᴴ), the squared row norms of B, as the mean of |Bω|² over random signs.

    It is never negative, and every entry has relative variance at most 2/`num_probes`, however
    large B is. The other arguments are those of `diagonal`.

    Args:
        factor: The linear map v ↦ Bv. Its output may be any pytree, and shapes the result.
        like: A pytree like v, or an int n for one vector.

    >>> B = jnp.array([[3.0, 4.0], [0.0, 2.0], [1.0, 0.0]])
    >>> est = jd.gram_diagonal(lambda v: B @ v, 2, jax.random.key(0), num_probes=10_000)
    >>> print(est.value.round())
    [25.  4.  1.]
    """
    checks.function("factor", factor, "For a matrix, pass `lambda v: B @ v`.")
    space, key = space_like(like), checks.key(key)
    count = checks.count("num_probes", num_probes)
    schedule = Schedule(batch_size, axis_name, progress)
    outputs: list[Space] = []

    def draw(index: jax.Array) -> Vector:
        return probes.sign_vector(key, index, space)

    def squares(probe: Vector) -> Vector:
        with tracing("factor"):
            outputs.append(Space.of(factor(space.argument(probe)), "factor(v)"))
        return [moments.abs_squared(trees.widen(y)) for y in outputs[0].point()]

    def estimate() -> Estimate:
        once, _ = traced(squares, draw(jnp.int32(schedule.device())))
        return mean_of_squares(draw, once, outputs[0], count, schedule, "gram_diagonal")

    check_whole("factor", lambda v: factor(space.argument(v)), space, key, axis_name)
    return compiled(estimate)


def mean_of_squares(
    draw: Callable[[jax.Array], Any],
    squares: Callable[[Any], Vector],
    space: Space,
    count: int,
    schedule: Schedule,
    source: str,
) -> Estimate:
    found = Average(draw, lambda probe: Samples(squares(probe)), count, schedule).run()
    return from_moments(found, space, law="approximate", source=source, roundoff=space.roundoff)
