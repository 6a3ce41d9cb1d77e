"""Two-sided critical values that can be traced. They take log δ, since δ itself can underflow."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

SIGN_SUM_CONSTANT = 1 / (2 * math.erfc(1))
"""c = 1/(4Q(√2)): a normalized sum of signs exceeds z with probability at most c·Q(z).

Bentkus and Dzindzalieta, arXiv:1307.3451.
"""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(128)


def sign_sum_quantile(log_delta: jax.Array) -> jax.Array:
    """A q that |Σ aₖ·signₖ| / ‖a‖ exceeds with probability at most δ, for every a."""
    hoeffding = jnp.sqrt(2 * (math.log(2) - log_delta))
    return jnp.minimum(hoeffding, -special.ndtri(jnp.exp(log_delta) / (2 * SIGN_SUM_CONSTANT)))


def student_quantile(log_delta: jax.Array, freedom: jax.Array) -> jax.Array:
    """The t with P(|T| > t) = δ, which JAX lacks.

    Bisects P(|T| > t) = (2/π) ∫ (1 + t²/(ν sin²θ))^(−ν/2) dθ over (0, π/2). The integrand is
    positive, so float32 is enough for any ν and δ.
    """
    dtype = log_delta.dtype
    nu = jnp.maximum(freedom, 1).astype(dtype)
    log_sines = jnp.asarray(2 * np.log(np.sin((_NODES + 1) * np.pi / 4)), dtype)
    log_weights = jnp.asarray(np.log(_WEIGHTS / 2), dtype)

    def halve(_: int, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bracket
        log_t = (low + high) / 2
        log_terms = -nu / 2 * jax.nn.softplus(2 * log_t - jnp.log(nu) - log_sines)
        too_small = special.logsumexp(log_terms + log_weights) > log_delta
        return jnp.where(too_small, log_t, low), jnp.where(too_small, high, log_t)

    # The Cauchy quantile, below 1/δ, is the largest.
    top = -log_delta + 0 * nu
    _, log_t = jax.lax.fori_loop(0, jnp.finfo(dtype).nmant + 8, halve, (0 * top - 20, top))
    return jnp.exp(log_t)
