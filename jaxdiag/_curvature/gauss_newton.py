"""The diagonal of the Gauss-Newton matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._curvature.loss_roots import Root, loss_root
from jaxdiag._curvature.objective import parameter_space
from jaxdiag._curvature.square_sums import sum_of_squares
from jaxdiag._estimators.gram import mean_of_squares
from jaxdiag._methods.base import Method, Request, check_method
from jaxdiag._methods.exact import Exact
from jaxdiag._methods.rademacher import Rademacher
from jaxdiag._sampling import probes
from jaxdiag._sampling.schedule import Progress, Schedule
from jaxdiag._sampling.stream import Stream
from jaxdiag._statistics import moments, norms
from jaxdiag._statistics.estimate import Estimate, from_moments
from jaxdiag._statistics.moments import Samples
from jaxdiag._tracing.compiled import compiled
from jaxdiag._tracing.programs import traced
from jaxdiag._tracing.sharding import AxisName, replicated, varying_like
from jaxdiag._vectors import trees
from jaxdiag._vectors.operator import unbatched
from jaxdiag._vectors.space import Space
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
    weights: Any = None,
    method: Method = Rademacher(),
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimates the diagonal of G = meanₑ JₑᵀHₑJₑ, as the mean over signs ω of meanₑ (JₑᵀHₑ^½·ω)².

    Jₑ is the Jacobian of example e's output in `params`, and Hₑ the Hessian of its loss in that
    output. The estimate is unbiased and never negative. A probe costs about one gradient.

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
    checks.function("model", model)
    root, space = loss_root(loss), parameter_space(params)
    count = checks.count("num_probes", num_probes)
    request = Request.of(key, count, Schedule(batch_size, axis_name, progress))
    examples = _examples(batch, weights)
    if callable(loss) and np.ndim(weights) > 1:
        raise ValueError(
            "`weights` can be given for each token only with a named loss. Put them in `ys`, and "
            "apply them inside `loss`."
        )
    if not isinstance(check_method(method), Rademacher | Exact):
        raise ValueError(
            f"`method` must be `Rademacher()` or `Exact()` here, got {type(method).__name__}: "
            "the other methods need products with the whole matrix."
        )

    def estimate() -> Estimate:
        # Under shard_map, each device keeps its own gradients, with no sum across the mesh.
        own = space.varying_like([examples, request.key, request.schedule.device()])
        problem = _Problem(model, root, own, jax.tree.map(replicated, examples))
        per_class = examples[2].shape[1:] == problem.output.shapes[0] != ()
        if loss == "softmax_cross_entropy" and per_class:
            raise ValueError("`weights` is for each example or token, not for each class.")
        return (_exact if isinstance(method, Exact) else _probed)(problem, request)

    return compiled(estimate)


def _examples(batch: Any, weights: Any) -> tuple[PyTree, PyTree, jax.Array]:
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        raise TypeError(
            f"`batch` must be a pair (xs, ys), got {checks.describe(batch)}. Check the order of "
            "the arguments."
        )
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves((batch, weights))]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in [(), (0,)]:
        raise ValueError(
            "Every leaf of `batch`, and `weights`, must hold the same number of examples along "
            f"axis 0, at least one; got shapes {shapes}."
        )
    xs, ys = jax.tree.map(jnp.asarray, tuple(batch))
    weights = jnp.ones(shapes[0][0], jnp.float32) if weights is None else jnp.asarray(weights)
    return xs, ys, weights if trees.is_inexact(weights) else weights.astype(jnp.float32)


class _Problem:
    """The terms JₑᵀHₑ^½·ω, and the sum of their squares over the examples."""

    def __init__(self, model: Callable[..., Any], root: Root, space: Space, data: Any) -> None:
        self.space = space
        self._root = root
        self._data = data
        self._count = len(data[2])

        def forward(point: Vector, x: PyTree) -> tuple[Vector, Space]:
            with unbatched("model", "example"):
                output = Space.of(model(space.argument(point), x), "model(params, x)")
            return output.point(), output.abstract()

        self._forward = traced(forward, space.point(), self._example(jnp.int32(0))[0])
        _, self.output = self._forward.output
        if any(trees.is_complex(spec) for spec in self.output.specs):
            raise TypeError("`model` must return real outputs. Return both parts of each.")

    def _example(self, index: jax.Array) -> Any:
        return jax.tree.map(lambda x: x[index], self._data)

    def _cotangent(self, output: Vector, y: PyTree, weight: jax.Array, signs: Vector) -> Vector:
        if any(shape[: weight.ndim] != weight.shape for shape in self.output.shapes):
            raise ValueError(
                f"`weights` has shape {weight.shape} for each example, which must be the leading "
                f"axes of the model's output, of shapes {self.output.shapes}."
            )
        space = Space.of(self.output.result(output), "output")
        factor = norms.root(weight) * jnp.where(weight < 0, jnp.nan, 1)

        def weighted(u: jax.Array) -> jax.Array:
            column = factor.reshape(weight.shape + (1,) * (u.ndim - weight.ndim))
            return jnp.where(column == 0, 0, trees.scaled(u, column))

        return space.cast(list(map(weighted, self._root(space, y, signs))))

    def squares(self, signs: Callable[[jax.Array], Vector], batch_size: int | None) -> Vector:
        """The mean of the squared terms, where example e has the probe `signs(e)`."""

        def draw(index: jax.Array) -> Any:
            return *self._example(index), signs(index)

        def term(item: Any) -> Vector:
            x, y, weight, probe = item
            output, pull_back = jax.vjp(lambda p: self._forward(p, x)[0], self.space.point())
            cotangent = self._cotangent(output, y, weight, probe)
            return pull_back(list(map(varying_like, cotangent, output)))[0]

        return [x / self._count for x in sum_of_squares(draw, term, self._count, batch_size)]


def _probed(problem: _Problem, request: Request) -> Estimate:
    def squares(probe: jax.Array) -> Vector:
        key, shapes = jax.random.fold_in(request.key, probe), problem.output.shapes
        return problem.squares(lambda e: probes.signs(key, e, shapes), request.schedule.batch_size)

    return mean_of_squares(
        lambda probe: probe,
        squares,
        problem.space,
        request.budget(Rademacher()),
        request.schedule.one_at_a_time(),
        "gauss_newton_diagonal",
    )


def _exact(problem: _Problem, request: Request) -> Estimate:
    request.refuse_axis(Exact())
    space, output, schedule = problem.space, problem.output, request.schedule

    def squares(k: jax.Array) -> Vector:
        return problem.squares(lambda _: output.unit_vector(k), schedule.batch_size)

    total = Stream.of(lambda k: k, squares, output.size, schedule.one_at_a_time()).sum()
    return from_moments(
        moments.summarize(Samples([x[None] for x in total])),
        space,
        law="exact",
        source="gauss_newton_diagonal (exact)",
        roundoff=space.roundoff,
        num_probes=output.size,
    )
