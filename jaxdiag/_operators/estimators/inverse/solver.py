"""The default solver, and the checks on any solver's answer."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.conjugate_gradients import conjugate_gradients
from jaxdiag._core.vectors.trees import Index, Vector, VectorMap, inner, plus

Solver = Callable[[Vector], tuple[Vector, jax.Array]]
"""From b, an x with Ax ≈ b, and whether every direction v that it tried had vᴴAv > 0."""


class Verdict(NamedTuple):
    residual: jax.Array  # ‖b − Ax‖/‖b‖
    is_definite: jax.Array


def by_conjugate_gradients(
    apply: VectorMap, rtol: float, max_steps: Index, b: Vector
) -> tuple[Vector, jax.Array]:
    found = conjugate_gradients(apply, b, rtol, max_steps)
    return found.solution, found.is_definite


def judged(apply: VectorMap, solver: Solver, b: Vector) -> tuple[Vector, Verdict]:
    """The solver's answer, with its true residual. A b of 0 is solved by an x of 0."""
    x, is_definite = solver(b)
    gap, square = plus(b, -1.0, apply(x)), inner(b, b).real
    residual = jnp.sqrt(inner(gap, gap).real / jnp.where(square > 0, square, 1))
    return x, Verdict(residual, is_definite & ~(inner(b, x).real < 0))


def checked_inverse(apply: VectorMap, solver: Solver, rtol: float, b: Vector) -> Vector:
    """A⁻¹b, or NaN if the solve fails a check. Its derivative is that of the true solution."""

    def solve(_: VectorMap, b: Vector) -> Vector:
        x, verdict = judged(apply, solver, b)
        return [jnp.where(verdict.is_definite & (verdict.residual <= rtol), y, jnp.nan) for y in x]

    def transposed(_: VectorMap, b: Vector) -> Vector:
        return [y.conj() for y in solve(apply, [y.conj() for y in b])]

    is_real = not any(trees.is_complex(x) for x in b)
    return jax.lax.custom_linear_solve(apply, b, solve, solve if is_real else transposed, is_real)
