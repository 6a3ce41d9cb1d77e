"""Pulling a diagonal back through a linear operation: m ↦ (J∘J)ᵀm, the diagonal of Jᵀ·diag(m)·J."""

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.statistics import norms
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import ArrayMap
from jaxdiag._curvature.backprop.cotangents import Diagonal
from jaxdiag._curvature.backprop.layers import Layer
from jaxdiag._programs.dataflow.graph import Op
from jaxdiag._programs.operations.rule import LayerRule, other_axes
from jaxdiag._programs.tracing.programs import Operands


def squared_pull_back(op: Op, operands: Operands, position: int, result: int = 0) -> ArrayMap:
    """The map from the diagonal of one result to that of one operand, in float32 or wider."""
    floats = [jnp.asarray(x) for x in operands if trees.is_inexact(x)]
    wide = [trees.widen(jnp.asarray(x), *floats) if trees.is_inexact(x) else x for x in operands]

    def squared(x: jax.Array) -> jax.Array:
        varied = [*wide[:position], x, *wide[position + 1 :]]
        return op.rule.squared(op.eqn, varied, position)[result]

    output, pull_back = jax.vjp(squared, wide[position])
    return lambda m: pull_back(varying_like(m.astype(output.dtype), output))[0]


def sum_by_rows(
    layer: Layer, operands: Operands, products: jax.Array, keeps_samples: bool
) -> Diagonal:
    """A layer's samples (a²)ᵀp, from each probe's products p = u∘w.

    The probes are averaged first, so that their mean takes one weight-sized product.
    """
    if not layer.op.is_a(LayerRule):
        sums = norms.sum_over(products, [1 + axis for axis in layer.summed])
        return Diagonal.of(sums.reshape(len(sums), *layer.weight_shape))
    if layer.is_large() and len(products) > 1 and not keeps_samples:
        return _with_spread_of_rows(layer, operands, products)
    return Diagonal.of(products).mapped(squared_pull_back(layer.op, operands, layer.position))


def _with_spread_of_rows(layer: Layer, operands: Operands, products: jax.Array) -> Diagonal:
    """The mean, with the spread √((a⁴)ᵀ spread(p)²) in the place of the samples.

    The rows are independent, so their variances add. This takes two weight-sized products where the
    samples themselves would take one for each probe, and it estimates the variance more closely.
    """
    op, position = layer.op, layer.position
    mean = norms.batch_sum(products) / len(products)
    # Both factors are squared in units of their own size, so that the squares stay in range.
    size = norms.sum_over(norms.batch_sum(jnp.abs(products)), list(layer.summed))
    unit, inverse = norms.unit_and_inverse(size)
    variances = norms.batch_sum(
        norms.relative_square(jnp.abs(products - mean[None]), inverse[None])
    )
    other = jnp.abs(trees.widen(jnp.asarray(operands[1 - position])))
    other_unit, other_inverse = norms.unit_and_inverse(other.max())
    squared = list(operands)
    squared[1 - position] = norms.relative_square(other, other_inverse)
    spread = norms.root(squared_pull_back(op, squared, position)(variances))
    units = trees.scaled(along_operand(op, position, unit), other_unit)
    mean = squared_pull_back(op, operands, position)(mean)
    return Diagonal(mean, None, trees.scaled(trees.scaled(spread, units), other_unit))


def along_operand(op: Op, position: int, x: jax.Array) -> jax.Array:
    """Lays out `x`, which has length 1 along all but the result's aligned axes, as the operand."""
    pairs = op.aligned_axes(position) or {}
    aligned = [pairs[axis] for axis in sorted(pairs)]
    axes = range(len(op.operand_shape(position)))
    shape = [x.shape[pairs[a]] if a in pairs else 1 for a in axes]
    return x.transpose(aligned + other_axes(x.ndim, aligned)).reshape(shape)
