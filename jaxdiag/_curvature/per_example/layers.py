"""The gradients of dense layers, convolutions, tables, scales and biases, piece by piece.

Every array here has four axes ahead of its own: pieces, sides, probes, and the steps of scans. The
steps are summed over, and so is all within a piece.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._curvature.per_example.axes import aligned_axes
from jaxdiag._curvature.per_example.plan import Use
from jaxdiag._statistics import norms
from jaxdiag._tracing.graph import Op
from jaxdiag._vectors import trees

LEADING = 4


def gradients(use: Use, cotangent: jax.Array, operand: jax.Array | None) -> jax.Array:
    """An array of shape (pieces, sides, probes, *the weight's shape), in float32 or wider."""
    op = use.op
    assert op is not None
    cotangent = trees.widen(cotangent, use.graph.types[use.weight])
    if operand is None:
        return _summed_copies(use, op, cotangent)
    if op.name == "gather":
        return _table(use, op, cotangent, operand)
    operand = operand.astype(cotangent.dtype)
    return (_dense if op.name == "dot_general" else _kernel)(use, op, cotangent, operand)


def scratch(use: Use) -> int:
    """The entries that `gradients` makes on its way, for all pieces together."""
    if use.op is None or use.op.name != "conv_general_dilated":
        return 0
    result = use.op.outputs[0]
    features = use.graph.shape(result)[use.op.eqn.params["dimension_numbers"].out_spec[1]]
    return use.graph.size(result) * use.graph.size(use.weight) // features**2


def _summed_copies(use: Use, op: Op, cotangent: jax.Array) -> jax.Array:
    summed = norms.sum_over(cotangent, [3, *(LEADING + axis for axis in use.summed)])
    return summed.reshape(cotangent.shape[:3] + use.graph.shape(use.weight))


def _dense(use: Use, op: Op, cotangent: jax.Array, operand: jax.Array) -> jax.Array:
    # Axes are labelled by number: the leading ones, the result's, and then the contracted ones.
    contracted = op.eqn.params["dimension_numbers"][0]

    def labels(position: int) -> list[int]:
        kept = aligned_axes(use.graph, op, position) or {}
        found = {axis: LEADING + place for axis, place in kept.items()}
        found |= {axis: cotangent.ndim + n for n, axis in enumerate(contracted[position])}
        return [found[axis] for axis in sorted(found)]

    weight = labels(use.position)
    factors = [
        (cotangent, list(range(cotangent.ndim))),
        (operand, [*range(LEADING), *labels(1 - use.position)]),
    ]
    # The factor that has the weight's last axis goes second, so that the axis stays last.
    factors.sort(key=lambda factor: bool(weight) and weight[-1] in factor[1])
    return _contract(*factors[0], *factors[1], [0, 1, 2, *weight])


def _contract(
    a: jax.Array, a_labels: list[int], b: jax.Array, b_labels: list[int], result: list[int]
) -> jax.Array:
    """`einsum`, with the operands kept in this order. Sides and probes of length 1 broadcast."""

    def without_ones(x: jax.Array, labels: list[int]) -> tuple[jax.Array, list[int]]:
        ones = [axis for axis in (1, 2) if x.shape[axis] == 1]
        return x.squeeze(ones), [label for label in labels if label not in ones]

    a, a_labels = without_ones(a, a_labels)
    b, b_labels = without_ones(b, b_labels)
    shared = [label for label in a_labels if label in b_labels]
    batched = [label for label in shared if label in result]
    contracted = [label for label in shared if label not in result]
    numbers = [
        ([a_labels.index(n) for n in group], [b_labels.index(n) for n in group])
        for group in (contracted, batched)
    ]
    product = lax.dot_general(a, b, (numbers[0], numbers[1]), precision="highest")
    labels = batched + [n for n in a_labels + b_labels if n not in shared]
    product = product.transpose([labels.index(n) for n in result if n in labels])
    return jnp.expand_dims(product, [n for n in (1, 2) if n not in labels])


def _kernel(use: Use, op: Op, cotangent: jax.Array, image: jax.Array) -> jax.Array:
    """A convolution is a dense layer on the patches of its image."""
    image_axes, kernel_axes, result_axes = op.eqn.params["dimension_numbers"]
    groups = op.eqn.params["feature_group_count"]
    shape = [use.graph.shape(use.weight)[axis] for axis in kernel_axes]  # (out, in, *window)

    def features_last(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
        own = (axes[0], *axes[2:], axes[1])
        return x.transpose([*range(LEADING), *(LEADING + axis for axis in own)])

    cotangent = features_last(cotangent, result_axes)
    patches = _patches(op, features_last(image, image_axes), shape[2:], cotangent.shape[5:-1])
    patches = patches.reshape(*patches.shape[:3], -1, math.prod(shape[2:]), groups, shape[1])
    cotangent = cotangent.reshape(*cotangent.shape[:3], -1, groups, shape[0] // groups)
    row, window, group, inward, outward = range(3, 8)
    found = _contract(
        patches,
        [0, 1, 2, row, window, group, inward],
        cotangent,
        [0, 1, 2, row, group, outward],
        [0, 1, 2, window, inward, group, outward],
    )
    found = found.reshape(*found.shape[:3], *shape[2:], shape[1], shape[0])
    order = np.argsort((*kernel_axes[2:], kernel_axes[1], kernel_axes[0]))
    return found.transpose([0, 1, 2, *(3 + order)])


def _patches(op: Op, image: jax.Array, window: list[int], places: tuple[int, ...]) -> jax.Array:
    """For each place of the result, the pixels in its window, side by side along the last axis."""
    params = op.eqn.params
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


def _table(use: Use, op: Op, cotangent: jax.Array, indices: jax.Array) -> jax.Array:
    params = op.eqn.params
    numbers = params["dimension_numbers"]
    scatter = lax.ScatterDimensionNumbers(
        [1 + axis for axis in numbers.offset_dims],
        numbers.collapsed_slice_dims,
        numbers.start_index_map,
    )
    zeros = jnp.zeros(use.graph.shape(use.weight), cotangent.dtype)

    def one(indices: jax.Array, rows: jax.Array) -> jax.Array:
        return lax.scatter_add(zeros, indices.astype(int), rows, scatter, mode=params["mode"])

    by_probe = jax.vmap(jax.vmap(one, (None, 0)), (None, 0))
    return jax.vmap(by_probe)(indices[:, 0, 0], cotangent)
