"""From an estimate of the Hessian's diagonal to a positive D that is safe to divide by.

Each rule but the one for unknown entries is unchanged by rescaling a parameter.
"""

import jax
import jax.numpy as jnp

from jaxdiag._statistics import norms
from jaxdiag._statistics.estimate import Estimate
from jaxdiag._vectors import trees
from jaxdiag._vectors.trees import Vector

MAX_DECREASE = 10  # Times the loss: the most that a step may be expected to gain.
_MAX_FALL = 1e4  # From one estimate to the next. A line search can undo that much.
_SECANT_SLACK = 4  # The secant's bound is for a convex quadratic.


def sizes(estimate: Estimate, gradient: Vector, loss: jax.Array) -> Vector:
    """|Hᵢᵢ|, where noise counts as curvature, and 0 where nothing is known.

    A flat slope, as in a saturated sigmoid, would ask for an endless step. So no entry is let
    promise a gain gᵢ²/Dᵢ far above the loss. A sum of squares never does.
    """

    def of_leaf(value: jax.Array, stderr: jax.Array, g: jax.Array) -> jax.Array:
        size = norms.hypot(value, jnp.where(jnp.isfinite(stderr), stderr, 0))
        floor = g * (g / (MAX_DECREASE * jnp.abs(loss)).astype(g.dtype))
        known = _is_usable(size)
        return jnp.where(known, jnp.maximum(size, jnp.where(_is_usable(floor), floor, 0)), 0)

    leaves = zip(estimate.value, estimate.stderr, gradient, strict=True)
    return [of_leaf(*leaf) for leaf in leaves]


def completed(found: Vector) -> Vector:
    """An unknown entry takes the largest of its leaf, or failing that of all the leaves, or 1.

    That makes its steps short. With no entry known, it is plain L-BFGS.
    """
    peaks = [x.max(initial=0) for x in found]
    overall = jnp.stack([trees.widen(peak, *peaks) for peak in peaks]).max()
    overall = jnp.where(overall > 0, overall, 1)
    return [
        jnp.where(x > 0, x, jnp.where(peak > 0, peak, overall.astype(x.dtype)))
        for x, peak in zip(found, peaks, strict=True)
    ]


def following(old: Vector, new: Vector, is_first: jax.Array) -> Vector:
    """`new`, where no entry has fallen so far that the next step would be lost."""
    pairs = zip(old, new, strict=True)
    return [jnp.where(is_first, b, jnp.maximum(b, a / _MAX_FALL)) for a, b in pairs]


def raised_by_secant(diagonal: Vector, y: Vector, weight: jax.Array) -> Vector:
    """By Cauchy and Schwarz, Hᵢᵢ ≥ yᵢ²/sᵀy. That mends an entry that is far too small."""
    bounds = [x * trees.scaled(x, weight / _SECANT_SLACK) for x in y]
    pairs = zip(diagonal, bounds, strict=True)
    return [jnp.where(_is_usable(bound), jnp.maximum(d, bound), d) for d, bound in pairs]


def _is_usable(x: jax.Array) -> jax.Array:
    return (x >= jnp.finfo(x.dtype).tiny) & (x < jnp.inf)
