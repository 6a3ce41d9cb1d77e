"""Conjugate gradients, and the checks on any solver's answer."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Index, Vector, VectorMap

Solver = Callable[[Vector], tuple[Vector, jax.Array]]
"""From b, an x with Ax ≈ b, and whether every direction v that it tried had vᴴAv > 0."""


class Verdict(NamedTuple):
    residual: jax.Array  # ‖b − Ax‖/‖b‖
    is_definite: jax.Array


def _inner(a: Vector, b: Vector) -> jax.Array:
    return trees.total([trees.times(x.conj(), y).real for x, y in zip(a, b, strict=True)])


def _plus(a: Vector, factor: jax.Array | float, b: Vector) -> Vector:
    return [x + trees.scaled(y, factor).astype(x.dtype) for x, y in zip(a, b, strict=True)]


class _State(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    square: jax.Array  # Of the residual's norm.
    steps: jax.Array
    is_definite: jax.Array


def conjugate_gradients(
    apply: VectorMap, rtol: float, max_steps: Index, b: Vector
) -> tuple[Vector, jax.Array]:
    """JAX's own does not say whether it met a direction of no curvature, or of a negative one."""
    square = _inner(b, b)

    def goes_on(state: _State) -> jax.Array:
        return (state.square > rtol**2 * square) & (state.steps < max_steps) & state.is_definite

    def step(state: _State) -> _State:
        image = apply(state.direction)
        curvature = _inner(state.direction, image)
        length = state.square / curvature
        residual = _plus(state.residual, -length, image)
        following = _inner(residual, residual)
        direction = _plus(residual, following / state.square, state.direction)
        x = _plus(state.x, length, state.direction)
        return _State(x, residual, direction, following, state.steps + 1, ~(curvature <= 0))

    start = _State([0 * x for x in b], b, b, square, jnp.int32(0), jnp.bool_(True))
    found = jax.lax.while_loop(goes_on, step, varying_like(start, [b, apply(b)]))
    return found.x, found.is_definite


def judged(apply: VectorMap, solver: Solver, b: Vector) -> tuple[Vector, Verdict]:
    """The solver's answer, with its true residual. A b of 0 is solved by an x of 0."""
    x, is_definite = solver(b)
    gap, square = _plus(b, -1.0, apply(x)), _inner(b, b)
    residual = jnp.sqrt(_inner(gap, gap) / jnp.where(square > 0, square, 1))
    return x, Verdict(residual, is_definite & ~(_inner(b, x) < 0))


def checked_inverse(apply: VectorMap, solver: Solver, rtol: float, b: Vector) -> Vector:
    """A⁻¹b, or NaN if the solve fails a check. Its derivative is that of the true solution."""

    def solve(_: VectorMap, b: Vector) -> Vector:
        x, verdict = judged(apply, solver, b)
        return [jnp.where(verdict.is_definite & (verdict.residual <= rtol), y, jnp.nan) for y in x]

    def transposed(_: VectorMap, b: Vector) -> Vector:
        return [y.conj() for y in solve(apply, [y.conj() for y in b])]

    is_real = not any(trees.is_complex(x) for x in b)
    return jax.lax.custom_linear_solve(apply, b, solve, solve if is_real else transposed, is_real)
