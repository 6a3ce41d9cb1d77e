"""The Gauss-Newton matrix: its diagonal, and its products."""

from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from jaxdiag import _checks as checks
from jaxdiag._curvature.examples import Examples
from jaxdiag._curvature.model_squares import ModelSquares
from jaxdiag._curvature.modes import jacobian_products
from jaxdiag._curvature.objective import with_arguments
from jaxdiag._curvature.problem import Problem
from jaxdiag._methods.base import Method, Request, check_method
from jaxdiag._methods.exact import Exact
from jaxdiag._methods.rademacher import Rademacher
from jaxdiag._sampling import probes, threefry
from jaxdiag._sampling.schedule import Progress, Schedule
from jaxdiag._statistics import moments
from jaxdiag._statistics.estimate import Estimate, from_moments
from jaxdiag._statistics.moments import Moments, Samples
from jaxdiag._tracing.compiled import compiled
from jaxdiag._tracing.sharding import AxisName, varying_axes, varying_like
from jaxdiag._vectors.operator import Matvec
from jaxdiag._vectors.trees import PyTree, Vector


def gauss_newton_diagonal(
    model: Callable[[Any, Any], Any],
    loss: Callable[[Any, Any], Any] | str,
    params: PyTree,
    batch: tuple[PyTree, PyTree],
    key: jax.Array,
    *,
    num_probes: int = 1,
    batch_size: int | None = None,
    weights: ArrayLike | None = None,
    method: Method = Rademacher(),
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimates the diagonal of G = meanₑ JₑᵀHₑJₑ, as the mean over signs ω of meanₑ (JₑᵀHₑ^½·ω)².

    Jₑ is the Jacobian of example e's output in `params`, and Hₑ the Hessian of its loss in that
    output. The estimate is unbiased and never negative. A probe costs at most about one gradient.

    Args:
        model: `model(params, x)` gives the output for one example, with no batch axis.
        loss: `loss(output, y)` gives one example's scalar loss, and must be convex in `output`:
            where it is not, the result is NaN. Two names have cheaper closed forms.
            "softmax_cross_entropy" takes logits with the classes last, and sums over any other
            axes, such as tokens. "squared_error" is half the sum of squares.
        params: Any pytree. Leaves that are not floating point come back as None.
        batch: `(xs, ys)`, pytrees whose leaves hold the examples along axis 0.
        key: A PRNG key.
        num_probes: Backward passes for each example. One gives no standard error.
        batch_size: How many examples to `vmap` together. It changes speed and memory only.
        weights: A factor ≥ 0 on each example's loss, of shape (examples,), or for the named losses
            on each token's, of shape (examples, tokens). The mean still divides by the number of
            examples: for a mean over real tokens, pass `mask * len(mask) / mask.sum()`.
        method: `Rademacher()`, or `Exact()`, which ignores `num_probes` and takes one backward
            pass for each entry of the output.
        axis_name: As in `diagonal`.
        progress: As in `diagonal`.

    >>> logits, batch = jnp.log(jnp.array([2.0, 1.0, 1.0])), (jnp.zeros(4), jnp.zeros(4, int))
    >>> est = jd.gauss_newton_diagonal(
    ...     lambda params, x: params, "softmax_cross_entropy", logits, batch, jax.random.key(0),
    ...     method=jd.Exact())
    >>> print(est.value.round(4))
    [0.25   0.1875 0.1875]
    """
    count = checks.count("num_probes", num_probes)
    request = Request.of(key, count, Schedule(batch_size, axis_name, progress))
    if not isinstance(check_method(method), Rademacher | Exact):
        raise ValueError(
            f"`method` must be `Rademacher()` or `Exact()` here, got {type(method).__name__}: "
            "the other methods need products with the whole matrix. Pass them to `diagonal`, with "
            "`gauss_newton_matvec`."
        )

    def estimate() -> Estimate:
        problem = Problem.of(
            model, loss, params, batch, weights, [request.key, request.schedule.device()]
        )
        return (_exact if isinstance(method, Exact) else _probed)(problem, request)

    return compiled(estimate)


def _average(
    problem: Problem,
    probe: Callable[[jax.Array, jax.Array], Vector],
    count: int,
    schedule: Schedule,
) -> Moments:
    """The moments of meanₑ (JₑᵀHₑ^½·ω)², where ω is `probe(its number, e)`."""

    def cotangents(output: Vector, example: Examples, index: jax.Array) -> Vector:
        return problem.root(output, example, probe(index, example.numbers))

    squares = ModelSquares(
        problem.forward, problem.space.point(), problem.examples, problem.coupled
    )
    found = squares.average(cotangents, count, schedule).run()
    size = len(problem.examples.numbers)
    return found._replace(
        mean=[x / size for x in found.mean], spread=[x / size for x in found.spread]
    )


def _probed(problem: Problem, request: Request) -> Estimate:
    def signs(index: jax.Array, example: jax.Array) -> Vector:
        return probes.signs(threefry.subkey(request.key, 0, index), example, problem.output.shapes)

    found = _average(problem, signs, request.budget(Rademacher()), request.schedule)
    space = problem.space
    return from_moments(
        found, space, law="approximate", source="gauss_newton_diagonal", roundoff=space.roundoff
    )


def _exact(problem: Problem, request: Request) -> Estimate:
    request.refuse_axis(Exact())
    count = problem.output.size
    found = _average(problem, lambda k, _: problem.output.unit_vector(k), count, request.schedule)
    return from_moments(
        moments.summarize(Samples([count * x[None] for x in found.mean])),
        problem.space,
        law="exact",
        source="gauss_newton_diagonal (exact)",
        roundoff=problem.space.roundoff,
        num_probes=count,
    )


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
    `diagonal` with any method, or to a solver. The other arguments are as there.

    Args:
        batched: Whether `model(params, xs, *args)` sees the whole batch, as batch norm needs.
            `loss` sees one example either way.
        args: Further arguments of `model`, held fixed.
        has_aux: Whether `model` returns a pair, whose second item is ignored.

    >>> batch = jnp.array([[1.0, 3.0]]), jnp.zeros(1)
    >>> matvec = jd.gauss_newton_matvec(jnp.dot, "squared_error", jnp.ones(2), batch)
    >>> matvec(jnp.array([1.0, 0.0])).tolist()
    [1.0, 3.0]
    """
    checks.function("model", model)
    model = with_arguments("model", model, args, has_aux, "output")
    problem = Problem.of(model, loss, params, batch, weights, batched=batched)
    space = problem.space
    examples = problem.examples
    linearized = jacobian_products(problem.outputs, space, "model")

    def matvec(v: PyTree) -> PyTree:
        tangent = varying_like(space.cast(space.vector(v, "The vector")), space.point())
        at, push, pull = linearized
        if varying_axes(tangent) != varying_axes(space.point()):
            # Inside `shard_map`, devices that multiply different vectors each need their own point.
            own = Problem.of(model, loss, params, batch, weights, tangent, batched=batched)
            at, push, pull = jacobian_products(own.outputs, own.space, "model")
        curved = jax.vmap(problem.hessian)(at, examples, push(tangent))
        return space.result([x / len(examples.numbers) for x in pull(curved)])

    return matvec
