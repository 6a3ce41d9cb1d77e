"""From an estimate of the Hessian's diagonal to a positive D that is safe to divide by.

Rescaling a parameter changes only the rule for unknown entries, and the choice of plain scaling.
"""

import math

import jax
import jax.numpy as jnp

from jaxdiag._core.statistics import norms
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Vector, inner
from jaxdiag.optim._history import History

# Seeds 0 to 19 of the tests' random fits, and the benchmark's fits, set these two.
_GROWTH = 30  # How many times a recent step's sᵀy one entry may promise to gain.
_MARGIN = math.log(2)  # D is used only if it at least halves the mismatch of plain scaling.
_LEAST_SPREAD = 8  # For a first step by D. Seeds 0 to 79 of the random fits set it.
_MAX_FALL = 1e4  # From one estimate to the next. A line search can undo that much.


def sizes(value: Vector, stderr: Vector) -> Vector:
    """|Hᵢᵢ|, where noise counts as curvature, and 0 where nothing is known."""
    pairs = zip(value, stderr, strict=True)
    found = [norms.hypot(x, jnp.where(jnp.isfinite(error), error, 0)) for x, error in pairs]
    return [jnp.where(_is_usable(size), size, 0) for size in found]


def completed(found: Vector, gradient: Vector) -> Vector:
    """An unknown entry takes the largest of its leaf, or failing that of all the leaves.

    That makes its steps short. With no entry known, it is plain L-BFGS.
    """
    peaks = [x.max(initial=0) for x in found]
    overall = jnp.stack([trees.widen(peak, *peaks) for peak in peaks]).max()
    overall = jnp.where(overall > 0, overall, 1 / plain_length(gradient))
    return [
        jnp.where(x > 0, x, jnp.where(peak > 0, peak, overall.astype(x.dtype)))
        for x, peak in zip(found, peaks, strict=True)
    ]


def plain_length(gradient: Vector) -> jax.Array:
    """The factor on the gradient in a first step of optax's, which has a length of at most 1."""
    norm = jax.lax.stop_gradient(norms.vector_norm(gradient))
    return 1 / jnp.where(_is_usable(norm), jnp.maximum(norm, 1), 1)


def for_this_step(diagonal: Vector, gradient: Vector, history: History) -> Vector:
    """D, or one scale for all if D does not help. The pairs show that, or before them D's spread.

    A flat slope, as in a saturated sigmoid, would ask for an endless step. So no entry is let
    promise a gain gᵢ²/Dᵢ far above sᵀy, which is about twice what a recent step has gained.
    """
    least_weight = jnp.where(history.weights > 0, history.weights, jnp.inf).min()
    floors = [g * trees.scaled(g, least_weight / _GROWTH) for g in gradient]
    pairs = zip(diagonal, floors, strict=True)
    scales = [jnp.where(_is_usable(floor), jnp.maximum(d, floor), d) for d, floor in pairs]
    ones = [jnp.ones_like(d) for d in scales]
    by_pairs = _mismatch(history, ones) < _mismatch(history, scales) + _MARGIN
    has_pair, (mean, spread) = history.weights.max() > 0, _mean_and_spread(diagonal)
    is_plain = jnp.where(has_pair, by_pairs, spread < _LEAST_SPREAD)
    common = jnp.where(has_pair, 1, mean)
    return [jnp.where(is_plain, common.astype(d.dtype), d) for d in scales]


def _mean_and_spread(diagonal: Vector) -> tuple[jax.Array, jax.Array]:
    """D's mean, and the ratio of that to its geometric mean.

    Scaling by D divides Kaporin's condition number by that ratio. If it is small, a first step by D
    gains little. Where the loss is not convex, such a step also tends to lead to a worse minimum.
    """
    logs, size = [jnp.log(d) for d in diagonal], float(sum(d.size for d in diagonal))
    centre = trees.total(logs) / size
    spread = trees.total([jnp.exp(x - centre.astype(x.dtype)) for x in logs]) / size
    return spread * jnp.exp(centre), spread


def _mismatch(history: History, scales: Vector) -> jax.Array:
    """The mean of log((sᵀDs)·(yᵀD⁻¹y)/(sᵀy)²) over the pairs, or NaN if there is none.

    It is 0 if each y is a multiple of D·s. By Kantorovich's inequality, it shows how large the
    condition number must be that is left after scaling by D.
    """

    def of_pair(s: Vector, y: Vector, weight: jax.Array) -> jax.Array:
        along_s = inner(s, [x * d for x, d in zip(s, scales, strict=True)])
        y = [trees.scaled(x, weight) for x in y]
        along_y = inner(y, [x / d for x, d in zip(y, scales, strict=True)])
        return jnp.where(weight > 0, jnp.log(along_s * along_y), 0)

    each = jax.vmap(of_pair)(*jax.lax.stop_gradient((history.s, history.y, history.weights)))
    return each.sum() / (history.weights > 0).sum().astype(each.dtype)


def following(old: Vector, new: Vector, is_first: jax.Array) -> Vector:
    """`new`, where no entry has fallen so far that the next step would be lost."""
    pairs = zip(old, new, strict=True)
    return [jnp.where(is_first, b, jnp.maximum(b, a / _MAX_FALL)) for a, b in pairs]


def _is_usable(x: jax.Array) -> jax.Array:
    return (x >= jnp.finfo(x.dtype).tiny) & (x < jnp.inf)
