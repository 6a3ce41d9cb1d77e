"""A loss's Hessian in one example's outputs: its products, and its square root."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._curvature.modes import hessian_operator
from jaxdiag._curvature.objective import Objective, scalar
from jaxdiag._curvature.per_example.flows import is_diagonal
from jaxdiag._sampling import probes
from jaxdiag._tracing.graph import Graph
from jaxdiag._vectors import trees
from jaxdiag._vectors.linalg import dot, factorized
from jaxdiag._vectors.operator import unbatched
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import PyTree, Vector

Map = Callable[[Space, PyTree, Vector], Vector]
"""From the outputs, the target, and a vector shaped like the outputs, to another such vector."""


class OutputLoss(NamedTuple):
    product: Map  # v ↦ Hv
    root: Map  # ω ↦ Lω, where LLᵀ = H
    coupled: int | None  # How many last axes of an output L mixes; None if it may mix all.


_MAX_COUPLED_OUTPUTS = 4096


def _unchanged(output: Space, target: PyTree, vector: Vector) -> Vector:
    return vector


def _softmax(output: Space, target: PyTree) -> tuple[jax.Array, jax.Array]:
    """The log-probabilities, and the mass Σy of each row's target, which scales its Hessian."""
    if len(output.specs) != 1 or output.shapes[0] == ():
        raise ValueError(
            '"softmax_cross_entropy" needs `model` to return one array of logits, with the '
            f"classes last, but it returned shapes {output.shapes}."
        )
    log_p = jax.nn.log_softmax(trees.widen(output.point()[0]))
    if trees.is_inexact(target) and jnp.shape(target) == log_p.shape:
        return log_p, trees.widen(target).sum(-1, keepdims=True)  # A row of zeros is padding.
    return log_p, jnp.float32(1)


def _softmax_product(output: Space, target: PyTree, vector: Vector) -> Vector:
    """H = diag(p) − ppᵀ."""
    log_p, mass = _softmax(output, target)
    p = jnp.exp(log_p)
    weighted = trees.times(p, vector[0])
    return [trees.scaled(weighted - p * weighted.sum(-1, keepdims=True), mass)]


def _softmax_root(output: Space, target: PyTree, signs: Vector) -> Vector:
    """Lω = u − p·Σu, for u = √p∘Rω. Any reflection R will do, and this one has little variance."""
    log_p, mass = _softmax(output, target)
    root = jnp.exp(log_p / 2)
    u = root * probes.reflected(signs[0].astype(root.dtype), root)
    return [trees.scaled(u - root**2 * u.sum(-1, keepdims=True), jnp.sqrt(mass))]


def _hessian_at(
    loss: Callable[..., Any], output: Space, target: PyTree, point: Vector
) -> Callable[[Vector], Vector]:
    def value(point: Vector) -> jax.Array:
        with unbatched("loss", "example"):
            result = loss(output.argument(point), target)
        return scalar(result, "loss", "It sees one example: sum it over that example's outputs.")

    return hessian_operator(Objective.of(value, Space.of(point, "output"), "loss"), "auto").apply


def _any_product(loss: Callable[..., Any], output: Space, target: PyTree, vector: Vector) -> Vector:
    point = [trees.widen(x, *output.specs) for x in output.point()]
    wide = [v.astype(x.dtype) for v, x in zip(vector, point, strict=True)]
    return _hessian_at(loss, output, target, point)(wide)


def _convex_root(loss: Callable[..., Any], output: Space, target: PyTree, signs: Vector) -> Vector:
    point = [trees.widen(x, *output.specs) for x in output.point()]
    signs = [z.astype(x.dtype) for z, x in zip(signs, point, strict=True)]
    # Where a loss saturates, its Hessian is all rounding. Near 0 it shows its true scale.
    nearby = [jax.lax.stop_gradient(x / (1 + jnp.abs(x).max(initial=0))) for x in point]
    here = _hessian_at(loss, output, target, point)
    there = _hessian_at(loss, output, target, nearby)
    product = Graph.trace(here, point)
    if is_diagonal(product, product.inputs):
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


_NAMED = {
    "softmax_cross_entropy": OutputLoss(_softmax_product, _softmax_root, coupled=1),
    "squared_error": OutputLoss(_unchanged, _unchanged, coupled=0),
}


def output_loss(loss: Callable[..., Any] | str) -> OutputLoss:
    if callable(loss):
        product = functools.partial(_any_product, loss)
        return OutputLoss(product, functools.partial(_convex_root, loss), coupled=None)
    if not isinstance(loss, str):
        checks.function("loss", loss)
    return _NAMED[checks.choice("loss", loss, _NAMED)]
