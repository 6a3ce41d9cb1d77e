"""The Gauss-Newton matrix: its diagonal, and its products."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName, varying_axes, varying_like
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics.description import Traits, declare
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import Matvec
from jaxdiag._core.vectors.reduction import Reduce, Reduction
from jaxdiag._core.vectors.trees import PyTree
from jaxdiag._curvature.models import estimates
from jaxdiag._curvature.models.examples import as_pair
from jaxdiag._curvature.models.problem import Problem, examples_for, space_for_batch
from jaxdiag._curvature.models.squares import ModelSquares
from jaxdiag._curvature.objective import with_arguments
from jaxdiag._operators.estimators.jacobian import Linearized, linearized
from jaxdiag._operators.methods.base import Method, Request, check_method
from jaxdiag._operators.methods.exact import Exact
from jaxdiag._operators.methods.rademacher import Rademacher

_NAME = declare(
    "gauss_newton_diagonal",
    Traits(
        advice="Add probes, or for few outputs use `method=Exact()`.",
        if_nan="Unless the model or the loss gives NaN, the loss is not convex in the model's "
        "output: use `fisher_diagonal`.",
    ),
)


def gauss_newton_diagonal(
    model: Callable[..., Any],
    loss: Callable[[Any, Any], Any] | str,
    params: PyTree,
    batch: tuple[PyTree, PyTree],
    key: jax.Array | None = None,
    *,
    num_probes: int = 1,
    batch_size: int | None = None,
    weights: ArrayLike | None = None,
    method: Method = Rademacher(),
    batched: bool = False,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    reduce: Reduce | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimates the diagonal of G = meanₑ JₑᵀHₑJₑ, as the mean over signs ω of meanₑ (JₑᵀHₑ^½·ω)².

    Jₑ is the Jacobian of example e's output in `params`, and Hₑ the Hessian of its loss in that
    output. The estimate is unbiased and never negative. A probe costs at most about one gradient.

    Args:
        model: `model(params, x, *args)` gives the output for one example, with no batch axis.
        loss: `loss(output, y)` gives one example's scalar loss, and must be convex in `output`.
            Where it is not, the result is NaN: use `fisher_diagonal`. Three names have closed
            forms, and sum over tokens or pixels. "softmax_cross_entropy" takes logits with the
            classes last, and either labels or a target for each class. In it and in
            "sigmoid_binary_cross_entropy", a negative integer label marks padding.
            "squared_error" is half the sum of squares.
        params: Any pytree. Leaves that are not floating point come back as None.
        batch: `(xs, ys)`, pytrees whose leaves hold the examples along axis 0. The named
            losses take None for `ys`. For many batches, use `over_batches`.
        key: A PRNG key. `Exact()` needs none.
        num_probes: Backward passes for each example. One gives no standard error.
        batch_size: How many examples to `vmap` together. It changes speed and memory only, and
            does not apply with `batched`.
        weights: A factor ≥ 0 on each example's loss, of shape (examples,), or for the named losses
            on each token's, of shape (examples, tokens). The mean still divides by the number of
            examples: for a mean over real tokens, pass `mask * len(mask) / mask.sum()`.
        method: `Rademacher()`, or `Exact()`, which ignores `num_probes` and takes one backward
            pass for each entry of the output; if examples interact, for each example too.
        batched: Whether `model(params, xs, *args)` sees the whole batch, as batch norm and dropout
            need. `loss` sees one example either way. Only the outputs and `ys` must then hold the
            examples along axis 0.
        args: Further arguments of `model`, held fixed, and the same for every example.
        has_aux: Whether `model` returns a pair, whose second item is ignored.
        reduce: As in `diagonal`.
        axis_name: As in `diagonal`.
        progress: As in `diagonal`, but `done` and `total` count examples.

    >>> logits, batch = jnp.log(jnp.array([2.0, 1.0, 1.0])), (jnp.zeros(4), jnp.zeros(4, int))
    >>> est = jd.gauss_newton_diagonal(
    ...     lambda params, x: params, "softmax_cross_entropy", logits, batch, method=jd.Exact())
    >>> print(est.value.round(4))
    [0.25   0.1875 0.1875]
    """
    count = checks.count("num_probes", num_probes)
    checks.function("model", model)
    model = with_arguments("model", model, args, has_aux, "output")
    space = space_for_batch(lambda p, x, _: model(p, x), params, batch, batched)
    schedule = Schedule(batch_size, axis_name, progress)
    request = Request.of(
        key, count, schedule, Reduction.of(reduce, space), draws=check_method(method)._draws
    )
    if not isinstance(method, Rademacher | Exact):
        raise ValueError(
            f"`method` must be `Rademacher()` or `Exact()` here, got {type(method).__name__}: "
            "the other methods need products with the whole matrix. Pass them to `diagonal`, with "
            "`gauss_newton_matvec`."
        )
    if isinstance(method, Exact):
        request.refuse_axis(method)
    batch = as_pair(batch)
    examples = examples_for(model, space, batch, weights, batched)
    drawn_from = [request.key, schedule.device()]
    with matmul_precision("highest" if isinstance(method, Exact) else None):
        problem = Problem.of(model, loss, space, examples, drawn_from, batched=batched)
        problem.check_targets(batch[1])
        found = compiled(_estimate, problem, method, request)
    may_be_concave = callable(loss) and _holds_nan(found)
    if may_be_concave and compiled(Problem.has_finite_curvature, problem):
        checks.warn(
            "The result holds NaN, although the outputs and the curvature of `loss` are finite. "
            "That happens where `loss` is not convex in the model's output, as a loss on "
            "probabilities may not be. Have `model` return logits, or use `fisher_diagonal`, which "
            "serves any likelihood."
        )
    return found


def _estimate(problem: Problem, method: Method, request: Request) -> Estimate:
    squares = ModelSquares(problem)
    squares.warn_unless_linear()
    run = estimates.by_unit_vectors if isinstance(method, Exact) else estimates.by_signs
    return run(squares, request, _NAME)


def _holds_nan(estimate: Estimate) -> bool:
    """False under `jit`, where only the printed table can say so."""
    values = jax.tree.leaves(estimate.value)
    return trees.is_concrete(values) and bool(jnp.isnan(trees.total(values)))


@matmul_precision()
def gauss_newton_matvec(
    model: Callable[..., Any],
    loss: Callable[[Any, Any], Any] | str,
    params: PyTree,
    batch: tuple[PyTree, PyTree],
    *,
    weights: ArrayLike | None = None,
    batched: bool = False,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
) -> Matvec:
    """The map v ↦ Gv, for the matrix whose diagonal `gauss_newton_diagonal` estimates.

    The model is linearized once, and every product reuses that. Give the map to `spot_check`, to
    `diagonal` with any method, or to a solver. The arguments are as there.

    >>> batch = jnp.array([[1.0, 3.0]]), jnp.zeros(1)
    >>> matvec = jd.gauss_newton_matvec(jnp.dot, "squared_error", jnp.ones(2), batch)
    >>> matvec(jnp.array([1.0, 0.0])).tolist()
    [1.0, 3.0]
    """
    checks.function("model", model)
    model = with_arguments("model", model, args, has_aux, "output")
    space = space_for_batch(lambda p, x, _: model(p, x), params, batch, batched)
    examples = examples_for(model, space, batch, weights, batched)
    problem = Problem.of(model, loss, space, examples, batched=batched)
    problem.check_targets(as_pair(batch)[1])
    space = problem.space
    shared = _linearized(problem)

    @matmul_precision()
    def matvec(v: PyTree) -> PyTree:
        tangent = varying_like(space.cast(space.vector(v, "The vector")), space.point())
        at, push, pull = shared
        if varying_axes(tangent) != varying_axes(space.point()):
            # Inside `shard_map`, devices that multiply different vectors each need their own point.
            own = Problem.of(model, loss, space, examples, tangent, batched=batched)
            at, push, pull = _linearized(own)
        curved = jax.vmap(problem.hessian)(at, examples.without_inputs(), push(tangent))
        return space.result([x / len(examples.numbers) for x in pull(curved)])

    return matvec


def _linearized(problem: Problem) -> Linearized:
    """All the outputs, and the Jacobian's products for the floating-point ones."""
    floats = problem.output.num_floats
    point = problem.space.point()
    found = linearized(lambda point: problem.outputs(point)[:floats], point, "model")
    others = problem.outputs(point)[floats:] if problem.output.others else []
    return found._replace(value=found.value + others)
