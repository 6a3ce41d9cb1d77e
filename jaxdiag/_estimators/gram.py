"""The diagonal of BBᴴ, from products with B."""

import jax

from jaxdiag import _checks as checks
from jaxdiag._runtime.compiled import compiled
from jaxdiag._runtime.sharding import AxisName
from jaxdiag._sampling import probes
from jaxdiag._sampling.average import Average
from jaxdiag._sampling.progress import Progress
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._statistics.estimate import Estimate, from_moments
from jaxdiag._statistics.moments import Samples
from jaxdiag._tracing.programs import Traced, traced
from jaxdiag._vectors import trees
from jaxdiag._vectors.collectives import check_whole
from jaxdiag._vectors.operator import Matvec, space_like, tracing
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import PyTree, Vector


def gram_diagonal(
    factor: Matvec,
    like: PyTree,
    key: jax.Array,
    *,
    num_probes: int,
    batch_size: int | None = None,
    axis_name: AxisName = None,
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
    space = space_like(like)
    key = checks.key(key)
    count = checks.count("num_probes", num_probes)
    schedule = Schedule(batch_size, axis_name, progress)

    def squares(probe: Vector) -> tuple[Vector, Space]:
        with tracing("factor"):
            image = Space.of(factor(space.argument(probe)), "factor(v)")
        return [trees.abs_squared(trees.widen(y)) for y in image.point()], image.abstract()

    probe = traced(lambda: probes.sign_vector(key, schedule.first_index(), space))
    once = traced(squares, probe.program.out_avals)
    check_whole("factor", once.program, space, key, axis_name)
    return compiled(_estimate, once, space.stripped(), key, count, schedule)


def _estimate(
    squares: Traced[tuple[Vector, Space]],
    space: Space,
    key: jax.Array,
    count: int,
    schedule: Schedule,
) -> Estimate:
    def draw(index: jax.Array) -> Vector:
        return probes.sign_vector(key, index, space)

    _, image = squares.output
    found = Average.of(draw, lambda z: Samples(squares(z)[0]), count, schedule).run()
    return from_moments(
        found, image, law="approximate", source="gram_diagonal", roundoff=image.roundoff
    )
