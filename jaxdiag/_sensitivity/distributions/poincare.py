"""The best Poincaré constant of a density p: the least C with Var g ≤ C·E g′² for every g.

It is 1/λ₁ of −(p·u′)′ = λ·p·u with free ends (Roustant, Barthe and Iooss, arXiv:1612.03689). On a
grid that is a chain of masses joined by resistances Δx/p. Inverse iteration on a chain is two
running sums, which stay accurate however uneven the grid is.
"""

import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_HOST_ROUNDS = 200
_TRACED_ROUNDS = 40
_CELLS = 256
_NEGLIGIBLE = 80  # A normal density is ignored once z² has grown by this much.
_MAX_ENTRIES = 10_000  # Each takes an eigenproblem. More get the log-concave bound.


def _round(xp: ModuleType, g: Any, masses: Any, resistances: Any) -> tuple[Any, Any]:
    """The next iterate, and the Rayleigh quotient of this one, which rises to C."""
    g = g - xp.sum(masses * g)
    g = g / xp.sqrt(xp.sum(masses * g * g))
    # The two sums are equal. Each is accurate on its own side.
    from_left = -xp.cumsum(masses * g)[:-1]
    from_right = xp.cumsum((masses * g)[::-1])[::-1][1:]
    flux = xp.where(xp.cumsum(masses)[:-1] < 0.5, from_left, from_right)
    rises = resistances * flux
    return xp.concatenate([xp.zeros_like(rises[:1]), xp.cumsum(rises)]), xp.sum(rises * flux)


def of_grid(points: np.ndarray, between: np.ndarray) -> float:
    """For the law that puts the probability `between[j]` evenly between points j and j + 1."""
    between = between / between.sum()
    masses = np.convolve(between, [0.5, 0.5])
    resistances = np.diff(points) ** 2 / between
    g = points
    for _ in range(_HOST_ROUNDS):
        g, constant = _round(np, g, masses, resistances)
    return float(constant)


def log_concave(low: jax.Array, high: jax.Array) -> jax.Array:
    """Exact for a uniform density, and an upper bound for any log-concave one on that range."""
    return ((high - low) / np.pi) ** 2


def triangular(peak: jax.Array) -> jax.Array:
    """For a triangle on (0, 1)."""
    coefficients = jnp.asarray(_triangular_polynomial(), peak.dtype)
    offset = jnp.abs(2 * peak - 1)
    return functools.reduce(lambda total, c: total * offset + c, list(coefficients))


@functools.cache
def _triangular_polynomial() -> np.ndarray:
    """The constant is a smooth function of how far the peak is from the middle."""
    offsets = np.linspace(0, 1, 17)
    points = np.linspace(0, 1, 32 * 32 + 1)  # Every peak is one of them.
    middles = (points[1:] + points[:-1]) / 2

    def constant(peak: float) -> float:
        return of_grid(points, np.interp(middles, [0, peak, 1 + 1e-12], [0, 1, 0]))

    return np.polyfit(offsets, [constant((1 + offset) / 2) for offset in offsets], 8)


@jax.jit
def truncated_normal(low: jax.Array, high: jax.Array) -> jax.Array:
    """For a standard normal that is cut to (low, high), which are finite."""
    low, high = jnp.broadcast_arrays(low, high)
    if low.size > _MAX_ENTRIES:
        return jnp.minimum(1, log_concave(low, high))
    found = jax.lax.map(_one_truncated_normal, (low.ravel(), high.ravel()), batch_size=64)
    return found.reshape(low.shape)


def _one_truncated_normal(ends: tuple[jax.Array, jax.Array]) -> jax.Array:
    low, high = ends
    # The iterate is summed from the left, so the long tail must be on the right.
    mirrored = low + high < 0
    low, high = jnp.where(mirrored, -high, low), jnp.where(mirrored, -low, high)
    peak = jnp.maximum(low, 0)
    reach = _NEGLIGIBLE / (peak + jnp.sqrt(peak**2 + _NEGLIGIBLE))
    start = jnp.maximum(low - peak, -reach)
    width = jnp.minimum(high - peak, reach) - start
    fractions = jnp.linspace(0, 1, 2 * _CELLS + 1, dtype=low.dtype)[1:-1]
    beyond = start + width * fractions
    density = jnp.exp(-beyond * (peak + beyond / 2))
    total = density[::2].sum()
    masses = density[::2] / total
    resistances = total / density[1::2] / _CELLS**2

    def iterate(g: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return _round(jnp, g, masses, resistances)

    constants = jax.lax.scan(iterate, fractions[::2] + 0 * width, length=_TRACED_ROUNDS)[1]
    return width**2 * constants[-1]
