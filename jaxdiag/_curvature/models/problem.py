"""A model, a convex loss on its output, and a batch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdiag._core.runtime.buffers import zeros_of
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.runtime.spelling import for_vmap
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import tracing, unbatched
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector, VectorMap
from jaxdiag._curvature.losses import named
from jaxdiag._curvature.losses.output_loss import CurvatureMap, OutputLoss, output_loss
from jaxdiag._curvature.models.checks import check_logits, check_one_example
from jaxdiag._curvature.models.examples import Examples, as_pair
from jaxdiag._curvature.models.outputs import ModelOutputs
from jaxdiag._curvature.objective import space_for
from jaxdiag._curvature.structure import Structure
from jaxdiag._programs.dataflow.graph import Graph
from jaxdiag._programs.tracing.control_flow import Control, contains
from jaxdiag._programs.tracing.programs import Traced, traced


@dataclasses.dataclass(frozen=True)
class Problem:
    """The arguments of the Gauss-Newton and Fisher functions, checked.

    Attributes:
        model: Maps the parameters and one example's input to the arrays of its outputs; if
            `batched`, the whole batch's.
        name: What the user calls that function.
    """

    space: Space
    examples: Examples
    model: Traced[tuple[Vector, ModelOutputs]]
    loss: OutputLoss
    batched: bool
    name: str

    @classmethod
    def of(
        cls,
        model: Callable[[Any, Any], Any],
        loss: Callable[[Any, Any], Any] | str,
        space: Space,
        examples: Examples,
        drawn_from: object = (),
        *,
        batched: bool,
        name: str = "model",
    ) -> "Problem":
        """Inside `shard_map`, devices whose examples or `drawn_from` differ keep their own sums."""
        on_output = output_loss(loss)
        space = space.varying_like([examples, drawn_from])

        def forward(point: Vector, x: PyTree) -> tuple[Vector, ModelOutputs]:
            with tracing(name) if batched else unbatched(name, "example", "pass `batched=True`"):
                result = model(space.argument(point), x)
            return ModelOutputs.of(result, len(examples.numbers) if batched else None, name)

        x = examples.xs if batched else jax.tree.map(_one_example, examples.xs)
        once = traced(forward, space.point(), x)
        _, output = once.output
        if any(trees.is_complex(spec) for spec in output.space.specs):
            raise TypeError(f"`{name}` must return real outputs. Return both parts of each.")
        _check_weights(examples.weights.shape[1:], output.space, loss)
        if not batched:
            check_one_example(name, once.program, len(space.specs))
        if loss in ("softmax_cross_entropy", "sigmoid_binary_cross_entropy"):
            check_logits(name, loss, once.program)
        fast = for_vmap(once, inside=batched)
        return cls(space.stripped(), examples, fast, on_output, batched, name)

    @property
    def output(self) -> ModelOutputs:
        return self.model.output[1]

    @property
    def has_custom_vjp(self) -> bool:
        return contains(self.model.program, Control.CUSTOM_VJP)

    def forward(self, point: Vector, x: PyTree) -> Vector:
        return self.model(point, x)[0]

    def check_targets(self, ys: PyTree) -> None:
        """`ys` are as the user gave them, so that their values can be seen outside `jit`."""
        if self.loss.check is not None:
            self.loss.check(self.output.space.shapes, ys)

    def outputs(self, point: Vector) -> Vector:
        """Every example's, along axis 0."""
        if self.batched:
            return self.forward(point, self.examples.xs)
        return jax.vmap(lambda example: self.forward(point, example.xs))(self.examples)

    def pull_back(self) -> tuple[VectorMap, Vector]:
        """c ↦ Jᵀc for all the examples' floating-point outputs, and those outputs."""
        floats = self.output.num_floats
        outputs, pull = jax.vjp(lambda point: self.outputs(point)[:floats], self.space.point())
        return lambda cotangents: pull(varying_like(cotangents, outputs))[0], outputs

    @functools.cached_property
    def coupled(self) -> int | None:
        """How many last axes of an output `root` mixes; None if it may mix all."""
        shapes = self.output.space.shapes
        if self.loss.coupled is not None or len(shapes) > 1 or not shapes[0]:
            return self.loss.coupled

        def root(signs: jax.Array) -> Vector:
            output = jax.tree.map(_one_example, self.outputs(self.space.point()))
            return self.root(
                output, jax.tree.map(_one_example, self.examples.without_inputs()), [signs]
            )

        mixed = Structure(Graph.trace(root, jnp.zeros(shapes[0], jnp.float32))).coupled_axes()
        return len(shapes[0]) - min(mixed, default=len(shapes[0]))

    def has_finite_curvature(self) -> jax.Array:
        """Whether the outputs, and the loss's Hessians in them, are all finite."""
        outputs = self.outputs(self.space.point())
        floats = outputs[: self.output.num_floats]
        ones = [jnp.ones_like(x) for x in floats]
        images = jax.vmap(self.hessian)(outputs, self.examples.without_inputs(), ones)
        return trees.all_finite(floats + images)

    def root(self, output: Vector, example: Examples, signs: Vector) -> Vector:
        """L·signs, where LLᵀ is the Hessian of one example's weighted loss in its `output`."""
        factor = named.root_of_factor(example.weights)
        return self._weighted(self.loss.root, output, example, signs, factor)

    def hessian(self, output: Vector, example: Examples, vector: Vector) -> Vector:
        """That Hessian times a vector."""
        return self._weighted(self.loss.product, output, example, vector, example.weights)

    def _weighted(
        self,
        apply: CurvatureMap,
        output: Vector,
        example: Examples,
        vector: Vector,
        factor: jax.Array,
    ) -> Vector:
        space = self.output.at(output)
        found = space.cast([named.weighted(x, factor) for x in apply(space, example.ys, vector)])
        return [varying_like(x, like) for x, like in zip(found, space.point(), strict=True)]


def space_for_batch(
    function: Callable[[PyTree, PyTree, PyTree], object],
    params: PyTree,
    batch: tuple[PyTree, PyTree],
    batched: bool,
) -> Space:
    """`space_for`, where the function is `function(params, x, y)`."""

    def call(params: PyTree) -> object:
        if batched:
            return function(params, *jax.tree.map(jnp.asarray, as_pair(batch)))
        examples = Examples.of(batch, None)
        return function(params, *jax.tree.map(_one_example, (examples.xs, examples.ys)))

    return space_for(call, params)


def examples_for(
    model: Callable[[PyTree, PyTree], PyTree],
    space: Space,
    batch: tuple[PyTree, PyTree],
    weights: ArrayLike | None,
    batched: bool,
) -> Examples:
    def whole_model(xs: PyTree) -> PyTree:
        return model(space.argument(space.point()), xs)

    return Examples.of(batch, weights, whole_model if batched else None)


def _one_example(x: jax.Array) -> jax.Array:
    """A stand-in to trace with. Indexing would move an example between devices."""
    aval = jax.typeof(x)
    sharding = aval.sharding.update(spec=jax.P(*aval.sharding.spec[1:]))
    return zeros_of(aval.update(shape=aval.shape[1:], sharding=sharding))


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
