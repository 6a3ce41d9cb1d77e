"""Convolutions in the one layout that XLA's CPU backend has a fast kernel for.

XLA converts them itself, but not inside loops and branches, where a convolution's gradient then
runs tens of times slower.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.extend import core

from jaxdiag._tracing import programs
from jaxdiag._tracing.programs import Traced
from jaxdiag._tracing.rewriting import Rewrite, Values

Result = TypeVar("Result")


def with_fast_convolutions(function: Traced[Result]) -> Callable[..., Result]:
    """`function`, fit to be called inside a loop."""
    if jax.default_backend() != "cpu":
        return function
    return Rewrite(_is_convolution, _with_features_last).applied(function)


def _is_convolution(eqn: core.JaxprEqn) -> bool:
    return eqn.primitive.name == "conv_general_dilated" and eqn.params.get("out_sharding") is None


def _with_features_last(eqn: core.JaxprEqn, operands: Values) -> Values:
    # Each specification lists (batch, feature, *spatial), or (out, in, *spatial) for a kernel.
    image, kernel, result = eqn.params["dimension_numbers"]
    last = len(image) - 1
    features_last = (0, last, *range(1, last))
    kernel_layout = (last, last - 1, *range(last - 1))
    (output,) = programs.bind(
        eqn,
        [
            jax.lax.transpose(operands[0], (image[0], *image[2:], image[1])),
            jax.lax.transpose(operands[1], (*kernel[2:], kernel[1], kernel[0])),
        ],
        dimension_numbers=jax.lax.ConvDimensionNumbers(features_last, kernel_layout, features_last),
    )
    return [jax.lax.transpose(output, np.argsort((result[0], *result[2:], result[1])).tolist())]
