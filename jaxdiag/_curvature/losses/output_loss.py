"""A named loss or a user's own, as the Gauss-Newton functions need it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxdiag import _checks as checks
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import unbatched
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector
from jaxdiag._curvature.losses import convex, named, targets
from jaxdiag._curvature.objective import scalar

CurvatureMap = Callable[[Space, PyTree, Vector], Vector]
"""From the outputs, the target, and a vector shaped like the outputs, to another such vector."""


class OutputLoss(NamedTuple):
    product: CurvatureMap  # v ↦ Hv
    root: CurvatureMap  # ω ↦ Lω, where LLᵀ = H
    coupled: int | None  # How many last axes of an output L mixes; None if only its program shows.
    check: Callable[[list[targets.Shape], PyTree], None] | None  # That the targets fit the outputs.


_NAMED = {
    "softmax_cross_entropy": OutputLoss(
        named.softmax_product, named.softmax_root, 1, targets.check_softmax
    ),
    "sigmoid_binary_cross_entropy": OutputLoss(
        named.sigmoid_product, named.sigmoid_root, 0, targets.check_sigmoid
    ),
    "squared_error": OutputLoss(named.identity, named.identity, 0, targets.check_squared_error),
}


def output_loss(loss: Callable[..., Any] | str) -> OutputLoss:
    if isinstance(loss, str):
        return _NAMED[checks.choice("loss", loss, _NAMED)]
    checks.function("loss", loss)

    def prepared(
        output: Space, target: PyTree, vector: Vector
    ) -> tuple[convex.Loss, Vector, Vector]:
        """The loss of the outputs alone, and both vectors in one type, float32 or wider."""

        def value(point: Vector) -> jax.Array:
            with unbatched("loss", "example"):
                result = loss(output.argument(point), target)
            return scalar(
                result, "loss", "It sees one example: sum it over that example's outputs."
            )

        point = [trees.widen(x, *output.specs) for x in output.point()]
        return value, point, [v.astype(x.dtype) for v, x in zip(vector, point, strict=True)]

    def product(output: Space, target: PyTree, vector: Vector) -> Vector:
        value, point, vector = prepared(output, target, vector)
        return convex.hessian_at(value, point)(vector)

    def root(output: Space, target: PyTree, signs: Vector) -> Vector:
        return convex.root(*prepared(output, target, signs))

    return OutputLoss(product, root, None, None)
