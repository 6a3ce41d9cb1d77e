"""Convolutions in the one layout that XLA's CPU backend has a fast kernel for.

XLA converts them itself, but not inside loops and branches, where a convolution's gradient then
runs tens of times slower.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxdiag._core.derivatives import primitive_names
from jaxdiag._core.graph import Graph, Op

_CONVOLUTION = "conv_general_dilated"


def with_fast_convolutions(
    function: Callable[[Any], Any], program: core.ClosedJaxpr, example: Any
) -> Callable[[Any], Any]:
    """`function`, whose program is `program`, fit to be called inside a loop."""
    if jax.default_backend() != "cpu" or _CONVOLUTION not in primitive_names(program.jaxpr):
        return function
    graph = Graph(function, example)

    def rewritten(argument: Any) -> Any:
        given = dict(zip(graph.inputs, jax.tree.leaves(argument), strict=True))
        values = graph.run(graph.ops, given, _apply)
        return graph.structure.unflatten([jnp.asarray(values[v]) for v in graph.outputs])

    return rewritten


def _apply(op: Op, operands: Sequence[Any]) -> list[Any]:
    params = op.eqn.params
    if op.name != _CONVOLUTION or params.get("out_sharding") is not None:
        return op.apply(operands)
    # Each specification lists (batch, feature, *spatial), or (out, in, *spatial) for a kernel.
    image, kernel, result = params["dimension_numbers"]
    last = len(image) - 1
    features_last = (0, last, *range(1, last))
    layout = jax.lax.ConvDimensionNumbers(
        features_last, (last, last - 1, *range(last - 1)), features_last
    )
    (output,) = op.apply(
        [
            jax.lax.transpose(operands[0], (image[0], *image[2:], image[1])),
            jax.lax.transpose(operands[1], (*kernel[2:], kernel[1], kernel[0])),
        ],
        dimension_numbers=layout,
    )
    return [jax.lax.transpose(output, np.argsort((result[0], *result[2:], result[1])).tolist())]
