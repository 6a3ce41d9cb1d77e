"""The losses whose Hessians have closed forms."""

import jax
import jax.numpy as jnp

from jaxdiag._core.sampling import probes
from jaxdiag._core.statistics import norms
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector
from jaxdiag._curvature.losses import targets


def weighted(x: jax.Array, factor: jax.Array) -> jax.Array:
    """`x` times a factor on its leading axes. Selecting keeps out a NaN made of padding."""
    column = factor.reshape(factor.shape + (1,) * (x.ndim - factor.ndim))
    return jnp.where(column == 0, 0, trees.scaled(x, column))


def root_of_factor(factor: jax.Array) -> jax.Array:
    """A negative factor makes a loss concave."""
    return norms.root(factor) * jnp.where(factor < 0, jnp.nan, 1)


def identity(output: Space, target: PyTree, vector: Vector) -> Vector:
    """H = I, for half the sum of squares."""
    return vector


def softmax_product(output: Space, target: PyTree, vector: Vector) -> Vector:
    """H = diag(p) − ppᵀ, times the mass of the row's target."""
    p = jax.nn.softmax(trees.widen(output.point()[0]))
    terms = trees.times(p, vector[0])
    found = terms - p * terms.sum(-1, keepdims=True)
    return [weighted(found, targets.softmax_mass(p.shape, target))]


def softmax_root(output: Space, target: PyTree, signs: Vector) -> Vector:
    """Lω = u − p·Σu, for u = √p∘Rω. Any reflection R will do, and this one has little variance."""
    root = jnp.exp(jax.nn.log_softmax(trees.widen(output.point()[0])) / 2)
    u = root * probes.reflected(signs[0].astype(root.dtype), root)
    found = u - root**2 * u.sum(-1, keepdims=True)
    return [weighted(found, root_of_factor(targets.softmax_mass(root.shape, target)))]


def sigmoid_root(output: Space, target: PyTree, signs: Vector) -> Vector:
    """H = diag(σ(x)·σ(−x))."""
    x = trees.widen(output.point()[0])
    root = jnp.exp((jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)) / 2)
    return [weighted(trees.times(root, signs[0]), targets.sigmoid_mass(x.shape, target))]


def sigmoid_product(output: Space, target: PyTree, vector: Vector) -> Vector:
    return sigmoid_root(output, target, sigmoid_root(output, target, vector))
