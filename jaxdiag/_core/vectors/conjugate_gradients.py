"""Conjugate gradients. JAX's own does not say whether it met a direction of no curvature."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.vectors.trees import Index, Vector, VectorMap, inner, plus


class Iterate(NamedTuple):
    """The state after a number of `steps`.

    Attributes:
        residual_square: The squared norm of the residual.
        curvature: pᴴAp/pᴴp for the last direction p that was tried, and 1 before the first.
        is_definite: Whether no direction had pᴴAp ≤ 0. If one had, it is kept as the `direction`.
    """

    steps: jax.Array
    solution: Vector
    residual: Vector
    direction: Vector
    residual_square: jax.Array
    curvature: jax.Array
    is_definite: jax.Array


def conjugate_gradients(apply: VectorMap, b: Vector, rtol: float, max_steps: Index) -> Iterate:
    """Solves Ax = b from x = 0, until ‖b − Ax‖ ≤ rtol·‖b‖ or A is seen not to be definite."""
    b_square = inner(b, b).real

    def goes_on(last: Iterate) -> jax.Array:
        is_unsolved = last.residual_square > rtol**2 * b_square
        return is_unsolved & (last.steps < max_steps) & last.is_definite

    def step(last: Iterate) -> Iterate:
        image = apply(last.direction)
        bend = inner(last.direction, image).real
        is_definite = ~(bend <= 0)  # A NaN says nothing of that, and reaches the solution.
        length = jnp.where(is_definite, last.residual_square / bend, 0)
        residual = plus(last.residual, -length, image)
        residual_square = inner(residual, residual).real
        turned = plus(residual, residual_square / last.residual_square, last.direction)
        return Iterate(
            last.steps + 1,
            plus(last.solution, length, last.direction),
            residual,
            [jnp.where(is_definite, new, p) for new, p in zip(turned, last.direction, strict=True)],
            residual_square,
            bend / inner(last.direction, last.direction).real,
            is_definite,
        )

    zeros = [jnp.zeros_like(x) for x in b]
    start = Iterate(jnp.int32(0), zeros, b, b, b_square, jnp.ones_like(b_square), jnp.bool_(True))
    return jax.lax.while_loop(goes_on, step, varying_like(start, [b, apply(b)]))
