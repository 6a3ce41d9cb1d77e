"""Pulling a diagonal back through a linear operation: m ↦ (J∘J)ᵀm, the diagonal of Jᵀ·diag(m)·J."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._curvature.per_example.axes import along_operand
from jaxdiag._curvature.per_example.plan import Use
from jaxdiag._curvature.per_example.signals import Diagonal
from jaxdiag._statistics import norms
from jaxdiag._tracing.graph import Op
from jaxdiag._tracing.primitives import Trait
from jaxdiag._tracing.programs import at_full_precision
from jaxdiag._tracing.sharding import varying_like
from jaxdiag._vectors import trees

Linear = Callable[[jax.Array], jax.Array]

_SAME_SQUARE = ("abs", "convert_element_type", "neg", "reduce_precision")


def squared_pull_back(op: Op, operands: Sequence[Any], position: int, result: int = 0) -> Linear:
    """The map from the diagonal of one result to that of one operand, in float32 or wider."""
    floats = [jnp.asarray(x) for x in operands if trees.is_inexact(x)]
    wide = [trees.widen(jnp.asarray(x), *floats) if trees.is_inexact(x) else x for x in operands]
    if op.has(Trait.PRODUCT) or op.name == "div":
        wide[1 - position] = trees.widen(jnp.asarray(wide[1 - position]), *floats) ** 2
    # In every other linear operation, the coefficients are 0, 1 or −1.

    def unsigned(x: jax.Array) -> jax.Array:
        if op.name in _SAME_SQUARE:
            return x
        inputs = [
            *wide[:position],
            -x if op.name == "sub" and position else x,
            *wide[position + 1 :],
        ]
        return op.apply(inputs, **at_full_precision(op.eqn, x.dtype))[result]

    output, pull_back = jax.vjp(unsigned, wide[position])
    return lambda m: pull_back(varying_like(m.astype(output.dtype), output))[0]


def with_spread_of_rows(use: Use, operands: Sequence[Any], products: jax.Array) -> Diagonal:
    """A layer's samples (a²)ᵀp, from the probes' products p, with the spread √((a⁴)ᵀ spread(p)²).

    The rows are independent, so their variances add. This takes two weight-sized products where the
    samples themselves would take one for each probe, and it estimates the variance more closely.
    """
    op = use.op
    assert op is not None
    mean = norms.batch_sum(products) / len(products)
    # Both factors are squared in units of their own size, so that the squares stay in range.
    size = norms.sum_over(norms.batch_sum(jnp.abs(products)), list(use.summed))
    unit, inverse = norms.unit_and_inverse(size)
    variances = norms.batch_sum(
        norms.relative_square(jnp.abs(products - mean[None]), inverse[None])
    )
    other = jnp.abs(trees.widen(jnp.asarray(operands[1 - use.position])))
    other_unit, other_inverse = norms.unit_and_inverse(other.max())
    squared = list(operands)
    squared[1 - use.position] = norms.relative_square(other, other_inverse)
    spread = norms.root(squared_pull_back(op, squared, use.position)(variances))
    units = trees.scaled(along_operand(use.graph, op, use.position, unit), other_unit)
    mean = squared_pull_back(op, operands, use.position)(mean)
    return Diagonal(mean, None, trees.scaled(trees.scaled(spread, units), other_unit))
