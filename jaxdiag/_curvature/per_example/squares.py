"""Pulling a diagonal back through a linear operation: m ↦ (J∘J)ᵀm, the diagonal of Jᵀ·diag(m)·J."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._curvature.per_example.signals import Diagonal
from jaxdiag._statistics import norms
from jaxdiag._tracing.graph import Op
from jaxdiag._tracing.primitives import Trait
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
        changes = {"preferred_element_type": x.dtype} if op.has(Trait.CONTRACTS) else {}
        return op.apply(inputs, **changes)[result]

    output, pull_back = jax.vjp(unsigned, wide[position])
    return lambda m: pull_back(varying_like(m.astype(output.dtype), output))[0]


def spread_of_rows(op: Op, operands: Sequence[Any], position: int, rows: Diagonal) -> jax.Array:
    """The spread of a layer's samples (a²)ᵀp, from that of each row's p: √((a⁴)ᵀ spread(p)²).

    The rows are independent, so their variances add. This takes one weight-sized product where the
    samples themselves would take one for each probe, and it estimates the variance more closely.
    """
    other = trees.widen(jnp.asarray(operands[1 - position]))
    spread = rows.total_spread()
    operand_unit, operand_inverse = norms.unit_and_inverse(jnp.abs(other).max())
    spread_unit, spread_inverse = norms.unit_and_inverse(spread.max())
    squared = list(operands)
    squared[1 - position] = norms.relative_square(jnp.abs(other), operand_inverse)
    variance = squared_pull_back(op, squared, position)(
        norms.relative_square(spread, spread_inverse)
    )
    return norms.root(variance) * (operand_unit * spread_unit * operand_unit).astype(variance.dtype)
