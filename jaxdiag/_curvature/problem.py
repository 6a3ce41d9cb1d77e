"""A model, a convex loss on its output, and a batch."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdiag import _checks as checks
from jaxdiag._curvature.examples import Examples
from jaxdiag._curvature.objective import parameter_space
from jaxdiag._curvature.output_losses import OutputLoss, output_loss
from jaxdiag._statistics import norms
from jaxdiag._tracing.buffers import zeros_of
from jaxdiag._tracing.dots import with_vectors_first
from jaxdiag._tracing.programs import traced
from jaxdiag._tracing.sharding import varying_like
from jaxdiag._vectors import trees
from jaxdiag._vectors.operator import tracing, unbatched
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import PyTree, Vector


@dataclasses.dataclass(frozen=True)
class Problem:
    """The arguments of the Gauss-Newton functions, checked.

    Attributes:
        forward: Maps the parameters and one example's input to its outputs; if `batched`, the
            whole batch's.
        output: The space of one example's outputs.
    """

    space: Space
    examples: Examples
    forward: Callable[[Vector, PyTree], Vector]
    output: Space
    loss: OutputLoss
    batched: bool

    @classmethod
    def of(
        cls,
        model: Callable[[Any, Any], Any],
        loss: Callable[[Any, Any], Any] | str,
        params: PyTree,
        batch: tuple[PyTree, PyTree],
        weights: ArrayLike | None,
        drawn_from: object = (),
        *,
        batched: bool = False,
    ) -> "Problem":
        """Inside `shard_map`, devices whose examples or `drawn_from` differ keep their own sums."""
        checks.function("model", model)
        on_output = output_loss(loss)
        space = parameter_space(params)
        examples = Examples.of(batch, weights)
        space = space.varying_like([examples, drawn_from])

        def forward(point: Vector, x: PyTree) -> tuple[Vector, Space]:
            with tracing("model") if batched else unbatched("model", "example"):
                output = Space.of(model(space.argument(point), x), "model(params, x)")
            return output.point(), output.abstract()

        x = examples.xs if batched else jax.tree.map(_one_example, examples.xs)
        once = traced(forward, space.point(), x)
        _, output = once.output
        if batched:
            output = _of_one_example(output, len(examples.numbers))
        if any(trees.is_complex(spec) for spec in output.specs):
            raise TypeError("`model` must return real outputs. Return both parts of each.")
        _check_weights(examples.weights.shape[1:], output, loss)
        fast = with_vectors_first(once)
        return cls(space, examples, lambda point, x: fast(point, x)[0], output, on_output, batched)

    def outputs(self, point: Vector) -> Vector:
        """Every example's, along axis 0."""
        if self.batched:
            return self.forward(point, self.examples.xs)
        return jax.vmap(lambda example: self.forward(point, example.xs))(self.examples)

    @property
    def coupled(self) -> int | None:
        return self.loss.coupled

    def root(self, output: Vector, example: Examples, signs: Vector) -> Vector:
        """L·signs, where LLᵀ is the Hessian of one example's weighted loss in its `output`."""
        factor = norms.root(example.weights) * jnp.where(example.weights < 0, jnp.nan, 1)
        return self._weighted(self.loss.root, output, example, signs, factor)

    def hessian(self, output: Vector, example: Examples, vector: Vector) -> Vector:
        """That Hessian times a vector."""
        return self._weighted(self.loss.product, output, example, vector, example.weights)

    def _weighted(
        self,
        apply: Callable[[Space, PyTree, Vector], Vector],
        output: Vector,
        example: Examples,
        vector: Vector,
        factor: jax.Array,
    ) -> Vector:
        def weighted(x: jax.Array) -> jax.Array:
            # Selecting keeps out whatever the model made of padding.
            column = factor.reshape(factor.shape + (1,) * (x.ndim - factor.ndim))
            return jnp.where(column == 0, 0, trees.scaled(x, column))

        space = Space.of(self.output.result(output), "output")
        found = space.cast([weighted(x) for x in apply(space, example.ys, vector)])
        return [varying_like(x, like) for x, like in zip(found, output, strict=True)]


def _one_example(x: jax.Array) -> jax.Array:
    """A stand-in to trace with. Indexing would move an example between devices."""
    aval = jax.typeof(x)
    sharding = aval.sharding.update(spec=jax.P(*aval.sharding.spec[1:]))
    return zeros_of(aval.update(shape=aval.shape[1:], sharding=sharding))


def _of_one_example(output: Space, count: int) -> Space:
    if any(shape[:1] != (count,) for shape in output.shapes):
        raise ValueError(
            f"With `batched=True`, `model` must return the {count} examples along axis 0 of each "
            f"output, but it returned shapes {output.shapes}."
        )
    rows = [jax.ShapeDtypeStruct(spec.shape[1:], spec.dtype) for spec in output.specs]
    return Space.of(output.result(rows), output.name)


def _check_weights(shape: tuple[int, ...], output: Space, loss: object) -> None:
    if shape and callable(loss):
        raise ValueError(
            "`weights` can be given for each token only with a named loss. Put them in `ys`, and "
            "apply them inside `loss`."
        )
    if any(each[: len(shape)] != shape for each in output.shapes):
        raise ValueError(
            f"`weights` has shape {shape} for each example, which must be the leading axes of the "
            f"model's output, of shapes {output.shapes}."
        )
    if loss == "softmax_cross_entropy" and shape == output.shapes[0] != ():
        raise ValueError("`weights` is for each example or token, not for each class.")
