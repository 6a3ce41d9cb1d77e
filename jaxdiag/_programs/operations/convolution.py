"""Convolutions."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxdiag._programs.operations.dot import Contraction, contract
from jaxdiag._programs.operations.rule import LEADING, AxisPairs, Spelling, register
from jaxdiag._programs.tracing import compat
from jaxdiag._programs.tracing.programs import Operands, shape_of


class Convolution(Contraction):
    """Its `dimension_numbers` list (batch, feature, *spatial), or for the kernel (out, in, …)."""

    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        image, kernel, result = eqn.params["dimension_numbers"]
        if eqn.params["batch_group_count"] != 1:
            return []
        return [(kernel[0], result[1])] if position else [(image[0], result[0])]

    def is_layer(self, eqn: core.JaxprEqn, position: int) -> bool:
        return position == 1 and eqn.params["batch_group_count"] == 1

    def weight_gradients(
        self, eqn: core.JaxprEqn, position: int, cotangent: jax.Array, other: jax.Array
    ) -> jax.Array:
        """A convolution is a dense layer on the patches of its image."""
        image_axes, kernel_axes, result_axes = eqn.params["dimension_numbers"]
        groups = eqn.params["feature_group_count"]
        outputs, inputs, *window = (shape_of(eqn.invars[1])[axis] for axis in kernel_axes)

        def features_last(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
            return x.transpose([*range(LEADING), *(LEADING + a for a in _features_last(axes))])

        image = other.astype(cotangent.dtype)
        cotangent = features_last(cotangent, result_axes)
        patches = _patches(eqn, features_last(image, image_axes), window, cotangent.shape[5:-1])
        patches = patches.reshape(*patches.shape[:3], -1, math.prod(window), groups, inputs)
        cotangent = cotangent.reshape(*cotangent.shape[:3], -1, groups, outputs // groups)
        row, offset, group, inward, outward = range(3, 8)
        found = contract(
            patches,
            [0, 1, 2, row, offset, group, inward],
            cotangent,
            [0, 1, 2, row, group, outward],
            [0, 1, 2, offset, inward, group, outward],
        )
        found = found.reshape(*found.shape[:3], *window, inputs, outputs)
        return found.transpose([0, 1, 2, *(3 + np.argsort(_window_first(kernel_axes)))])

    def scratch_size(self, eqn: core.JaxprEqn) -> int:
        result, kernel = shape_of(eqn.outvars[0]), shape_of(eqn.invars[1])
        features = result[eqn.params["dimension_numbers"].out_spec[1]]
        return math.prod(result) * math.prod(kernel) // features**2

    def inside_cpu_loop(self, eqn: core.JaxprEqn) -> Spelling | None:
        """In the one layout that XLA's CPU backend has a fast kernel for.

        XLA converts to it by itself, but not inside loops and branches, where a convolution's
        gradient then runs tens of times slower.
        """
        is_sharded = eqn.params.get("out_sharding") is not None
        return None if is_sharded else functools.partial(_in_fast_layout, eqn)


def _features_last(axes: tuple[int, ...]) -> tuple[int, ...]:
    return axes[0], *axes[2:], axes[1]


def _window_first(axes: tuple[int, ...]) -> tuple[int, ...]:
    return *axes[2:], axes[1], axes[0]


def _in_fast_layout(eqn: core.JaxprEqn, operands: Operands) -> Operands:
    image, kernel, result = eqn.params["dimension_numbers"]
    last = len(image) - 1
    image_layout, kernel_layout = (0, last, *range(1, last)), (last, last - 1, *range(last - 1))
    (output,) = compat.bind(
        eqn,
        [
            lax.transpose(operands[0], _features_last(image)),
            lax.transpose(operands[1], _window_first(kernel)),
        ],
        dimension_numbers=lax.ConvDimensionNumbers(image_layout, kernel_layout, image_layout),
    )
    return [lax.transpose(output, np.argsort(_features_last(result)).tolist())]


def _patches(
    eqn: core.JaxprEqn, image: jax.Array, window: list[int], places: tuple[int, ...]
) -> jax.Array:
    """For each place of the result, the pixels in its window, side by side along the last axis."""
    params = eqn.params
    spacing = zip(params["padding"], params["lhs_dilation"], strict=True)
    padding = [(low, high, dilation - 1) for (low, high), dilation in spacing]
    untouched = [(0, 0, 0)]
    image = lax.pad(image, jnp.zeros((), image.dtype), untouched * 5 + padding + untouched)
    for n in reversed(range(len(window))):
        stride = params["window_strides"][n]
        starts = [offset * params["rhs_dilation"][n] for offset in range(window[n])]
        reach = (places[n] - 1) * stride + 1
        shifted = [lax.slice_in_dim(image, start, start + reach, stride, 5 + n) for start in starts]
        image = jnp.concatenate(shifted, -1)
    return image


register("conv_general_dilated", Convolution())
