"""Fisher diagonals: the mean of the examples' squared gradients.

Each is the Gauss-Newton diagonal of a model whose one output is the loss, under squared error.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.typing import ArrayLike

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics.description import Traits, declare
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.merge import merge
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.reduction import Reduce, Reduction
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree
from jaxdiag._curvature.models import estimates
from jaxdiag._curvature.models.examples import Examples, as_pair
from jaxdiag._curvature.models.problem import Problem, examples_for, space_for_batch
from jaxdiag._curvature.models.squares import ModelSquares
from jaxdiag._curvature.objective import with_arguments
from jaxdiag._operators.estimators.batches import as_arrays, is_pair
from jaxdiag._operators.methods.base import Request

_EMPIRICAL = declare("empirical_fisher_diagonal", Traits("Add probes."))
_SAMPLED = declare(
    "fisher_diagonal",
    Traits("Add probes; for cross-entropy or squared error, use `gauss_newton_diagonal`."),
)


@matmul_precision()
def empirical_fisher_diagonal(
    loss: Callable[..., Any],
    params: PyTree,
    batch: PyTree,
    key: jax.Array | None = None,
    *,
    num_probes: int = 1,
    weights: ArrayLike | None = None,
    batched: bool = False,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    reduce: Reduce | None = None,
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """meanₑ (∇ℓₑ)², the mean of the examples' squared gradients at their true labels.

    It is exact, and costs about one gradient. It is not the square of the batch's gradient, and
    not a curvature: it vanishes for a model that fits its labels.

    Args:
        loss: `loss(params, x, y, *args)` gives one example's scalar loss.
        batch: `(xs, ys)`. Any other array or pytree, such as tokens or a dict, goes whole:
            `loss(params, example, *args)`.
        key: Used only with `batched`, if the examples' gradients cannot be kept apart, as under
            batch norm. They are then added with random signs and squared, which is unbiased.
        num_probes: How many sets of those signs to average.
        weights: A factor ≥ 0 on each example's squared gradient. The mean still divides by the
            number of examples.
        batched: Whether `loss(params, xs, ys, *args)` sees the whole batch, and gives the vector of
            the examples' losses.

    The other arguments are those of `gauss_newton_diagonal`.

    >>> def loss(w, x, y):
    ...     return (w * x - y) ** 2 / 2
    >>> batch = jnp.array([1.0, 1.0]), jnp.array([-2.0, 2.0])  # The mean gradient is 0.
    >>> float(jd.empirical_fisher_diagonal(loss, 0.0, batch).value)
    4.0
    """
    value = _value_of(loss, args, has_aux)
    unlabelled = _arguments_of(batch), None

    def of_arguments(params: PyTree, arguments: tuple[PyTree, ...]) -> Any:
        return value(params, *arguments)

    space = space_for_batch(lambda p, x, _: of_arguments(p, x), params, unlabelled, batched)
    schedule = Schedule(batch_size, axis_name, progress)
    count = checks.count("num_probes", num_probes)
    request = Request.of(key, count, schedule, Reduction.of(reduce, space), draws=False)
    examples = examples_for(of_arguments, space, unlabelled, weights, batched)
    model = _squares(of_arguments, space, examples, request, batched)
    return compiled(_empirical, model, request, key is not None)


def _empirical(model: ModelSquares, request: Request, has_key: bool) -> Estimate:
    if not model.keeps_examples_apart:
        if has_key:
            return estimates.by_signs(model, request, _EMPIRICAL)
        _check_without_key(model)
    schedule = request.schedule
    alone = dataclasses.replace(request, schedule=dataclasses.replace(schedule, axis_name=None))
    return merge(estimates.by_unit_vectors(model, alone, _EMPIRICAL), axis_name=schedule.axis_name)


def _arguments_of(batch: PyTree) -> tuple[PyTree, ...]:
    """What follows `params` in a call of the loss."""
    arrays = None if is_pair(batch) or isinstance(batch, Iterator) else as_arrays(batch)
    # A loader has no arrays to find, and `as_pair` explains what to do with one.
    return as_pair(batch) if arrays is None else (arrays,)


def _check_without_key(model: ModelSquares) -> None:
    if model.examples_interact:
        raise ValueError(
            "The examples may interact in `loss`, as under batch norm or in a batch of graphs, so "
            "one pass cannot give their gradients apart. Pass a `key` for an unbiased estimate, "
            "and `num_probes` to refine it."
        )
    checks.warn(
        "`loss` transforms a parameter before it meets the examples, so the exact result takes one "
        "backward pass for each example. For one pass in all, write `loss` for one example and "
        "leave `batched` out, or pass a `key` for an unbiased estimate."
    )


def fisher_diagonal(
    loss: Callable[..., Any],
    sample: Callable[..., Any],
    params: PyTree,
    batch: tuple[PyTree, PyTree],
    key: jax.Array,
    *,
    num_probes: int = 1,
    weights: ArrayLike | None = None,
    batched: bool = False,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    reduce: Reduce | None = None,
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimates meanₑ E (∇ℓ(xₑ, y))², with y drawn from the model: the true Fisher diagonal.

    It serves any likelihood, convex or not, and is never negative. For cross-entropy and squared
    error it is the Gauss-Newton diagonal, which `gauss_newton_diagonal` finds with less noise.

    Args:
        loss: `loss(params, x, y, *args)` gives one example's negative log-likelihood.
        sample: `sample(params, x, key, *args)` draws its y from that likelihood. It is not
            differentiated. With `batched`, it draws the whole batch's.
        batch: `(xs, ys)`. The `ys` are not used, and may be None: put a padding mask in `xs`.
        num_probes: Draws for each example, at about one gradient each. One gives no standard error.
        has_aux: Whether `loss` returns a pair, whose second item is ignored.

    The other arguments are those of `empirical_fisher_diagonal`.

    >>> def loss(p, x, y):
    ...     return ((y - p["mean"]) ** 2 * jnp.exp(-p["log_variance"]) + p["log_variance"]) / 2
    >>> def sample(p, x, key):
    ...     return p["mean"] + jnp.exp(p["log_variance"] / 2) * jax.random.normal(key)
    >>> p, batch = {"mean": 0.0, "log_variance": 0.0}, (jnp.zeros(20_000), None)
    >>> est = jd.fisher_diagonal(loss, sample, p, batch, jax.random.key(0))
    >>> round(float(est.value["mean"]), 1), round(float(est.value["log_variance"]), 1)
    (1.0, 0.5)
    """
    value = _value_of(loss, args, has_aux)
    checks.function("sample", sample, "It is called as `sample(params, x, key, *args)`.")

    def with_any_target(params: PyTree, x: PyTree) -> Any:
        return value(params, x, sample(params, x, checks.key(key), *args))

    space = space_for_batch(lambda p, x, _: with_any_target(p, x), params, batch, batched)
    count = checks.count("num_probes", num_probes)
    request = Request.of(
        key, count, Schedule(batch_size, axis_name, progress), Reduction.of(reduce, space)
    )

    def with_drawn_target(params: PyTree, given: tuple[PyTree, jax.Array]) -> Any:
        x, key_data = given
        key = checks.from_key_data(key_data[0] if batched else key_data)
        y = sample(params, x, key, *args)
        return value(params, x, jax.tree.map(_held_fixed, y))

    examples = examples_for(with_any_target, space, batch, weights, batched)
    examples = examples._replace(xs=(examples.xs, None), ys=None)
    examples = _redrawn(request.key, examples, request.schedule.first_index())
    return compiled(
        _sampled, _squares(with_drawn_target, space, examples, request, batched), request
    )


def _sampled(model: ModelSquares, request: Request) -> Estimate:
    redraw = functools.partial(_redrawn, request.key)
    return estimates.by_signs(model, request, _SAMPLED, redraw)


def _redrawn(key: jax.Array, chunk: Examples, index: jax.Array) -> Examples:
    """The examples, each with the key from which probe `index` draws its target."""
    own = jax.random.fold_in(jax.random.fold_in(key, 1), index)
    keys = jax.vmap(lambda number: jax.random.fold_in(own, number))(chunk.numbers)
    return chunk._replace(xs=(chunk.xs[0], jax.random.key_data(keys)))


def _held_fixed(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if trees.is_inexact(leaf) else leaf


def _value_of(loss: Callable[..., Any], args: tuple[Any, ...], has_aux: bool) -> Callable[..., Any]:
    checks.function("loss", loss, "It is called as `loss(params, x, y, *args)`.")
    return with_arguments("loss", loss, args, has_aux, "loss")


def _squares(
    loss: Callable[[PyTree, PyTree], Any],
    space: Space,
    examples: Examples,
    request: Request,
    batched: bool,
) -> ModelSquares:
    if examples.weights.ndim > 1:
        raise ValueError(
            "`weights` must have one number for each example, but has shape "
            f"{examples.weights.shape}. Put a mask on tokens in `batch`, and apply it in `loss`."
        )
    drawn_from = [request.key, request.schedule.device()]
    problem = Problem.of(
        loss, "squared_error", space, examples, drawn_from, batched=batched, name="loss"
    )
    shapes = problem.output.space.shapes
    if shapes != [()] or problem.output.others:
        raise TypeError(
            f"`loss` must give one number for each example, but gives shapes {shapes}. Sum it over "
            "tokens, and leave out other results with `has_aux=True`. If it is written for a whole "
            "batch, pass `batched=True`."
        )
    return ModelSquares(problem, of_losses=True)
