"""The diagonal of BBᴴ, from products with B."""

import dataclasses
import functools
from typing import Any

import jax

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName, varying_like
from jaxdiag._core.sampling import probes
from jaxdiag._core.sampling.average import Average
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics import moments
from jaxdiag._core.statistics.description import Traits, declare
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.moments import Samples
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.collectives import as_one_operator
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.operator import Matvec, space_like, tracing
from jaxdiag._core.vectors.reduction import Reduce, Reduction
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector
from jaxdiag._operators.estimators.checked import with_error_of_squares
from jaxdiag._operators.methods.base import Request
from jaxdiag._operators.methods.choice import method_and_request
from jaxdiag._operators.methods.exact import Exact
from jaxdiag._operators.methods.rademacher import Rademacher
from jaxdiag._programs.tracing.programs import Traced, traced

_NAME = declare("gram_diagonal", Traits("Add probes."))


@matmul_precision()
def gram_diagonal(
    factor: Matvec,
    like: PyTree,
    key: jax.Array | None = None,
    *,
    num_probes: int | None = None,
    args: tuple[Any, ...] = (),
    reduce: Reduce | None = None,
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimates diag(BBᴴ), the squared row norms of B, as the mean of |Bω|² over random signs.

    It is never negative, and every entry has relative variance at most 2/`num_probes`, however
    large B is. Without `num_probes` it is exact for up to 256 columns, and else takes 256
    probes. The other arguments are those of `diagonal`.

    Args:
        factor: The linear map v ↦ Bv. Its output may be any pytree, and shapes the result.
        like: A pytree like v, or an int n for one vector.

    >>> B = jnp.array([[3.0, 4.0], [0.0, 2.0], [1.0, 0.0]])
    >>> est = jd.gram_diagonal(lambda v: B @ v, 2, jax.random.key(0), num_probes=10_000)
    >>> print(est.value.round())
    [25.  4.  1.]
    """
    checks.function("factor", factor, "For a matrix, pass `lambda v: B @ v`.")
    checks.arguments(args)
    space = space_like(like)
    schedule = Schedule(batch_size, axis_name, progress)
    method, request = method_and_request(
        None, key, num_probes, schedule, None, space.size, may_search=False
    )

    def image_of(probe: Vector) -> tuple[Vector, Space]:
        with tracing("factor"):
            image = Space.of(factor(space.argument(probe), *args), "factor(v)")
        return [trees.widen(y) for y in image.point()], image.abstract()

    probe = traced(lambda: probes.sign_vector(request.key, request.schedule.first_index(), space))
    once = traced(image_of, probe.program.out_avals)
    once = as_one_operator("factor", once, space, request.key, axis_name)
    image = once.output[1]
    real = [spec.update(dtype=trees.real_dtype(spec.dtype)) for spec in image.specs]
    reduction = Reduction.of(reduce, dataclasses.replace(image, specs=real))
    request = dataclasses.replace(request, reduction=reduction)
    return compiled(_estimate, once, space.stripped(), request, isinstance(method, Exact))


def _estimate(
    factor: Traced[tuple[Vector, Space]], space: Space, request: Request, exact: bool
) -> Estimate:
    space, image = space.joined(), factor.output[1]
    grouping = Joined.of(factor.output[0])

    def squares(probe: Vector) -> Samples:
        images = grouping.join(factor(space.split(probe))[0])
        return Samples(request.reduce(grouping.split([trees.abs_squared(y) for y in images])))

    def unit_vector(index: jax.Array) -> Vector:
        return varying_like(space.anchor(space.unit_vector(index)), request.key)

    if exact:
        mean = Average.of(unit_vector, squares, space.size, request.schedule).run().mean
        found = moments.summarize(Samples([space.size * x[None] for x in mean]))
        estimate = request.result(found, image, "exact", _NAME, space.size, ("exact",))
    else:
        draw = functools.partial(probes.sign_vector, request.key, space=space)
        found = Average.of(draw, squares, request.budget(Rademacher()), request.schedule).run()
        estimate = request.result(found, image, "approximate", _NAME)
    if request.num_probes == 1:
        return estimate
    return with_error_of_squares(estimate, lambda z: factor(space.split(z))[0], space, request)
