"""Square roots of a loss's Hessian in the model's outputs.

Each function maps signs ω, shaped like the output, to L·ω, where LLᵀ is that Hessian.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._curvature.modes import hessian_operator
from jaxdiag._curvature.objective import Objective, scalar
from jaxdiag._tracing.graph import Graph
from jaxdiag._vectors import trees
from jaxdiag._vectors.linalg import dot, factorized
from jaxdiag._vectors.operator import unbatched
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import PyTree, Vector

Root = Callable[[Space, PyTree, Vector], Vector]

_MAX_COUPLED_OUTPUTS = 4096


def _squared_error(output: Space, target: PyTree, signs: Vector) -> Vector:
    return signs


def _softmax_cross_entropy(output: Space, target: PyTree, signs: Vector) -> Vector:
    """diag(p) − ppᵀ = LLᵀ for Lω = u − p·Σu, u = √p∘ω."""
    if len(output.specs) != 1 or output.shapes[0] == ():
        raise ValueError(
            '"softmax_cross_entropy" needs `model` to return one array of logits, with the '
            f"classes last, but it returned shapes {output.shapes}."
        )
    root = jnp.exp(jax.nn.log_softmax(trees.widen(output.point()[0])) / 2)
    u = trees.times(root, signs[0])
    u = u - root**2 * u.sum(-1, keepdims=True)
    if trees.is_inexact(target) and jnp.shape(target) == u.shape:
        # −Σ y·log p has Σy times that Hessian, so a row of zeros is padding.
        u = trees.scaled(u, jnp.sqrt(trees.widen(target).sum(-1, keepdims=True)))
    return [u]


def _any_convex(loss: Callable[..., Any], output: Space, target: PyTree, signs: Vector) -> Vector:
    def value(point: Vector) -> jax.Array:
        with unbatched("loss", "example"):
            result = loss(output.argument(point), target)
        return scalar(result, "loss", "It sees one example: sum it over that example's outputs.")

    def hessian(point: Vector) -> Callable[[Vector], Vector]:
        return hessian_operator(
            Objective.of(value, Space.of(point, "output"), "loss"), "auto"
        ).apply

    point = [trees.widen(x, *output.specs) for x in output.point()]
    signs = [z.astype(x.dtype) for z, x in zip(signs, point, strict=True)]
    # Where a loss saturates, its Hessian is all rounding. Near 0 it shows its true scale.
    nearby = [jax.lax.stop_gradient(x / (1 + jnp.abs(x).max(initial=0))) for x in point]
    here = hessian(point)
    there = hessian(nearby)
    if Graph(here, point).is_diagonal():
        ones = [jnp.ones_like(x) for x in point]
        leaves = zip(here(ones), there(ones), signs, strict=True)
        return [_roots(curvatures, typical) * z for curvatures, typical, z in leaves]
    if output.size > _MAX_COUPLED_OUTPUTS:
        raise ValueError(
            f"`loss` couples {output.size:,} outputs, too many to factor its Hessian (the limit "
            f'is {_MAX_COUPLED_OUTPUTS:,}). Use "softmax_cross_entropy" or "squared_error".'
        )

    def dense(product: Callable[[Vector], Vector]) -> jax.Array:
        rows = trees.unflatten(jnp.eye(output.size, dtype=point[0].dtype), output.shapes)
        return jax.vmap(lambda v: trees.flatten(product(v)))(rows)

    return trees.unflatten(
        dot(_matrix_root(dense(here), dense(there)), trees.flatten(signs)), output.shapes
    )


@jax.custom_jvp
def _matrix_root(matrix: jax.Array, typical: jax.Array) -> jax.Array:
    eigenvalues, basis = factorized(jnp.linalg.eigh, matrix)
    return dot(basis * _roots(eigenvalues, typical)[None], basis.T)


@_matrix_root.defjvp
def _(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    """Solves L·dL + dL·L = dH, which unlike the derivative of `eigh` allows equal eigenvalues."""
    eigenvalues, basis = factorized(jnp.linalg.eigh, primals[0])
    roots = _roots(eigenvalues, primals[1])
    sums = roots[:, None] + roots[None]
    change = dot(dot(basis.T, tangents[0]), basis) * jnp.where(sums > 0, 1 / sums, 0)
    return dot(basis * roots[None], basis.T), dot(dot(basis, change), basis.T)


def _roots(curvatures: jax.Array, typical: jax.Array) -> jax.Array:
    """√curvatures; NaN where one is negative by more than rounding."""
    typical = jnp.where(jnp.isfinite(typical), jnp.abs(typical), 0)
    scale = jnp.maximum(jnp.abs(curvatures).max(initial=0), typical.max(initial=0))
    rounding = 256 * jnp.finfo(curvatures.dtype).eps * scale
    flat = (-rounding <= curvatures) & (curvatures <= 0)
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, curvatures)))


_NAMED: dict[str, Root] = {
    "softmax_cross_entropy": _softmax_cross_entropy,
    "squared_error": _squared_error,
}


def loss_root(loss: Callable[..., Any] | str) -> Root:
    if callable(loss):
        return functools.partial(_any_convex, loss)
    if not isinstance(loss, str):
        checks.function("loss", loss)
    return _NAMED[checks.choice("loss", loss, _NAMED)]
