"""The Laplacian and the divergence: traces of a function's Hessians and Jacobian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.runtime.modes import can_be_compiled
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName, varying_like
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import over_batch
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.norms import batch_sum
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector
from jaxdiag._curvature.hessian import estimate_diagonal
from jaxdiag._curvature.objective import Objective
from jaxdiag._curvature.taylor import second_derivatives
from jaxdiag._curvature.traces import Traces
from jaxdiag._operators.estimators.checked import with_product_error
from jaxdiag._operators.estimators.jacobian import linearized
from jaxdiag._operators.methods.base import Method, Request
from jaxdiag._programs.dataflow.graph import Graph


@matmul_precision()
def laplacian(
    f: Callable[..., Any],
    x: PyTree,
    key: jax.Array | None = None,
    *,
    num_probes: int | None = None,
    method: Method | None = None,
    args: tuple[Any, ...] = (),
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Σᵢ ∂²f/∂xᵢ² for each output of f: exact, or the mean of zᵀ∇²f·z over `num_probes` probes.

    It is for one point. Use `jax.vmap` for many, and `jax.grad` to train through it.

    Args:
        f: `f(x, *args)` returns any pytree of real or complex arrays, which shapes the result.
        x: Any pytree of real arrays. To leave a variable out, such as time, pass it in `args`.
        key: A PRNG key. The exact result needs none.
        num_probes: How many probes to average. If None, it takes one direction for each entry of
            `x`, and is exact.
        method: By default `Rademacher()` with `num_probes`, and `Exact()` without. These, and the
            other plain probes, serve all outputs at once. The rest take each output in turn.
        args: Further arguments of `f`, held fixed.

    The other arguments are those of `diagonal`.

    >>> def f(x):
    ...     return jnp.array([jnp.sum(x**2), x[0] ** 3])
    >>> jd.laplacian(f, jnp.array([2.0, 5.0])).value.tolist()
    [4.0, 12.0]
    """
    call = Traces.of(f, x, key, num_probes, method, args, Schedule(batch_size, axis_name, progress))
    return compiled(_laplacian, call)


def _laplacian(call: Traces) -> Estimate:
    point = call.space.point()
    graph = Graph.of(call.function.program)

    def forms(directions: Vector, *, summed: bool) -> Vector:
        return second_derivatives(graph, point, varying_like(directions, point), summed=summed)

    def of_real_output(part: Callable[[Vector], jax.Array], request: Request) -> Estimate:
        objective = Objective.of(lambda at: part(call.outputs(at)), Space.of(point, "x"), "f")
        return estimate_diagonal(objective, call.method, "auto", request)

    if call.takes_forms and can_be_compiled(lambda: forms([x[None] for x in point], summed=True)):
        return call.by_forms(forms, call.image, "laplacian")
    return call.by_entries(of_real_output, call.image, "laplacian")


@matmul_precision()
def divergence(
    f: Callable[..., Any],
    x: PyTree,
    key: jax.Array | None = None,
    *,
    num_probes: int | None = None,
    method: Method | None = None,
    args: tuple[Any, ...] = (),
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Σᵢ ∂fᵢ/∂xᵢ: exact, or the mean of zᵀ∇f·z over `num_probes` probes.

    `f(x, *args)` is real or complex, and has the shapes of `x`. If it has further leading axes, as
    a stress tensor does, the result has those. The other arguments are as in `laplacian`.

    >>> float(jd.divergence(lambda x: x**2, jnp.array([2.0, 5.0])).value)
    14.0
    """
    call = Traces.of(f, x, key, num_probes, method, args, Schedule(batch_size, axis_name, progress))
    return compiled(_divergence, call)


def _divergence(call: Traces) -> Estimate:
    space = call.space
    leading = _leading_axes(call.image, space)
    dtype = trees.wide_dtype(*(spec.dtype for spec in call.image.specs))
    result = Space.of(jax.ShapeDtypeStruct(leading, dtype), "divergence")
    push = linearized(call.outputs, space.point(), "f").push

    def rows(z: Vector) -> Vector:
        """J·z, with the axes of `x` first."""
        images = push(varying_like(z, space.point()))
        return [jnp.moveaxis(y, range(len(leading)), range(-len(leading), 0)) for y in images]

    def form(z: Vector) -> Vector:
        pairs = zip(z, rows(z), strict=True)
        sums = [
            jnp.tensordot(a.astype(dtype), y.astype(dtype), a.ndim, precision="highest")
            for a, y in pairs
        ]
        return [sum(sums[1:], sums[0])]

    def forms(directions: Vector, *, summed: bool) -> Vector:
        each = over_batch(form, directions, len(directions[0]))
        return [batch_sum(y) for y in each] if summed else each

    def of_real_output(part: Callable[[Vector], jax.Array], request: Request) -> Estimate:
        def apply(z: Vector) -> Vector:
            each = jax.vmap(lambda y: part([y.astype(dtype)]))
            pairs = zip(rows(z), space.shapes, strict=True)
            return [each(y.reshape(-1, *leading)).reshape(shape) for y, shape in pairs]

        operator = Operator(space, apply)
        found = call.method._estimate(operator, request)
        return with_product_error(operator, request, call.method, found)

    if call.takes_forms:
        return call.by_forms(forms, result, "divergence")
    return call.by_entries(of_real_output, result, "divergence")


def _leading_axes(image: Space, space: Space) -> tuple[int, ...]:
    leading = image.shapes[0][: max(len(image.shapes[0]) - len(space.shapes[0]), 0)]
    if image.paths != space.paths or image.shapes != [leading + shape for shape in space.shapes]:
        raise ValueError(
            f"`f` must return the structure and shapes of `x`, {space.shapes}, after any leading "
            f"axes, but returned {image.shapes}. Pass other inputs, such as time, in `args`."
        )
    return leading
