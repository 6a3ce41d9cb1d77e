"""Ragged products as dense ones, since JAX can `vmap` them only if every operand is mapped."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxdiag._tracing.programs import Traced
from jaxdiag._tracing.rewriting import Rewrite, Values

Result = TypeVar("Result")


def with_dense_products(function: Traced[Result]) -> Traced[Result]:
    return Rewrite(_has_groups_of_rows, _dense).retraced(function)


def _has_groups_of_rows(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name != "ragged_dot_general":
        return False
    return bool(eqn.params["ragged_dot_dimension_numbers"].rhs_group_dimensions)


def _dense(eqn: core.JaxprEqn, operands: Values) -> Values:
    """Each row is copied to every group, and is 0 in all but its own. JAX does so on the CPU."""
    rows, weights, sizes = (jnp.asarray(x) for x in operands)
    numbers = eqn.params["ragged_dot_dimension_numbers"]
    (left, right), (left_batch, right_batch) = numbers.dot_dimension_numbers
    (ragged,) = numbers.lhs_ragged_dimensions
    # `sizes` may differ along the batch axes, and along the free axes ahead of the ragged one.
    ahead = [*left_batch, *(a for a in range(ragged) if a not in (*left, *left_batch))]
    shape = (*rows.shape, sizes.shape[-1])

    def spread(x: jax.Array) -> jax.Array:
        return jax.lax.broadcast_in_dim(x, shape, [*ahead[: x.ndim - 1], rows.ndim])

    ends = jnp.cumsum(sizes, -1, dtype=sizes.dtype)
    place = jax.lax.broadcasted_iota(sizes.dtype, shape, ragged)
    inside = (spread(ends - sizes) <= place) & (place < spread(ends))
    product = jax.lax.dot_general(
        jnp.where(inside, rows[..., None], 0),
        weights,
        (((*left, rows.ndim), (*right, *numbers.rhs_group_dimensions)), (left_batch, right_batch)),
        precision=eqn.params["precision"],
        preferred_element_type=eqn.outvars[0].aval.dtype,  # type: ignore[attr-defined]
        out_sharding=eqn.params["out_sharding"],
    )
    return [product]
