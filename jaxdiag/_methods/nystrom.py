"""Leave-one-out Nyström approximations of any definiteness, from one eigendecomposition.

With probes Ω and images Y, the approximation is M = Y·Re(H + μ)⁻¹·Yᴴ, where H is the Hermitian
part of ΩᵀY. A real shift μ suits a definite matrix. An imaginary one damps the eigenvalues of H
below |μ|, whatever their sign, as a cut at some rank would. Unlike a cut, a shift lets one probe be
removed exactly, by a rank-one change of the inverse.

Probes and images are rows here, so each product appears transposed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core.linalg import dot, factorized
from jaxdiag._core.moments import abs_squared
from jaxdiag._core.trees import scaled, widen

_ANGLES = np.array([0.05, 0.8, np.pi / 2, np.pi - 0.8, np.pi - 0.05])
_GRID = 10
_SCORED_PROBES = 128


class Nystrom(NamedTuple):
    """Coefficients on W, the images in H's eigenbasis. Row i is for Mᵢ, made without probe i."""

    basis: jax.Array  # V, so that W = VᵀY.
    gains: jax.Array  # The real and imaginary parts of 1/(h + μ), for each eigenvalue h.
    pivots: jax.Array  # Those of 1/Kᵢᵢ, where K = (H + μ)⁻¹.
    residuals: jax.Array  # (A − Mᵢ)ωᵢ.

    @classmethod
    def zero(cls, y: jax.Array) -> "Nystrom":
        identity, nothing = jnp.eye(len(y), dtype=y.dtype), jnp.zeros((2, len(y)), y.dtype)
        return cls(identity, nothing, nothing, identity)

    def split(self, signs: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """diag(Mᵢ) and ωᵢ∘(A − Mᵢ)ωᵢ. To autodiff both are linear in y: gradients are unbiased."""
        w = dot(self.basis.T, y)
        p, q = (dot(self.basis.conj() * gain[None], w) for gain in self.gains)
        w_bar, p_bar, q_bar = (jax.lax.stop_gradient(x).conj() for x in (w, p, q))
        alpha, beta = self.pivots[:, :, None]
        left_out = alpha * (p * p_bar - q * q_bar) - beta * (p * q_bar + q * p_bar)
        return dot(self.gains[:1], w * w_bar) - left_out, signs * dot(self.residuals, w)

    def influences(self, y: jax.Array) -> jax.Array:
        """tr(N) − ωᵢᵀNωᵢ, where N is the rank-one part of Mᵢ that probe j supplies."""
        w = dot(self.basis.T, y)
        v, gains, gram = (
            widen(x, jnp.complex64(0)) for x in (self.basis, self.gains, dot(w.conj(), w.T))
        )
        gain = (gains[0] + 1j * gains[1])[None]
        k, t = dot(v * gain, v.conj().T), dot(dot(v * gain, gram * gain), v.conj().T)
        k_ii, t_ii = jnp.diag(k)[:, None], jnp.diag(t)[:, None]
        a, b = k / k_ii, k.T / k_ii
        return ((t_ii.T - a * t.T - b * t + a * b * (t_ii - 1)) / (k_ii.T - b * k)).real


def fit(signs: jax.Array, y: jax.Array) -> Nystrom:
    """The approximation whose shift leaves the least error on the probes that were left out."""
    products = dot(signs, y.T)
    h, basis = factorized(jnp.linalg.eigh, (products + products.conj().T) / 2)
    skew = dot((products.conj() - products.T) / 2, basis.conj())
    # The rows of W differ in scale as h does, so its Gram matrix keeps the small ones accurate.
    w = dot(basis.T, y)
    gram, on_probes = dot(w, w.conj().T), dot(products, basis)

    def shifted(log_size: jax.Array, angle: jax.Array, count: int) -> Nystrom:
        real, imaginary = h + jnp.exp(log_size) * jnp.cos(angle), jnp.exp(log_size) * jnp.sin(angle)
        gains = _reciprocal(real, jnp.broadcast_to(imaginary, h.shape))
        v = basis[:count]
        pivots = _reciprocal(*dot(gains, abs_squared(v).T))
        gains, pivots = gains.astype(y.dtype), pivots.astype(y.dtype)
        # The skew terms vanish for a Hermitian matrix, and keep the others unbiased.
        (p, q), (alpha, beta) = dot(gains, (v * skew[:count]).T), pivots
        mix = jnp.stack([(1 + p) * alpha - q * beta, -(1 + p) * beta - q * alpha], 1)
        return Nystrom(basis, gains, pivots, v.conj() * dot(mix, gains) - skew[:count] * gains[:1])

    def score(log_size: jax.Array, angle: jax.Array) -> jax.Array:
        c = shifted(log_size, angle, _SCORED_PROBES).residuals
        # A multiple of the identity in A − M adds no variance.
        trace = jnp.sum(c * on_probes[: len(c)])
        error = jnp.sum(dot(c, gram) * c.conj()).real - abs_squared(trace) / len(c) / y.shape[1]
        return jnp.where(jnp.isnan(error), jnp.inf, error)

    angles = jnp.asarray(_ANGLES, h.dtype)

    def narrow(step: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        centres, reach, _ = state
        grid = centres[None] + reach * jnp.linspace(-1, 1, _GRID, dtype=h.dtype)[:, None]
        scores = jax.lax.map(lambda sizes: jax.vmap(score)(sizes, angles), grid)
        best = jnp.take_along_axis(grid, scores.argmin(0)[None], 0)[0]
        return best, reach * 1.6 / (_GRID - 1), scores.min(0)

    top = jnp.abs(h).max()
    low = jnp.log(jnp.maximum(jnp.abs(h).min() / 100, jnp.finfo(h.dtype).eps * top))
    high = jnp.log(10 * top)
    start = jnp.full_like(angles, (low + high) / 2), (high - low) / 2, jnp.zeros_like(angles) * top
    sizes, _, scores = jax.lax.fori_loop(0, 2, narrow, start)
    return shifted(sizes[scores.argmin()], angles[scores.argmin()], len(y))


def _reciprocal(real: jax.Array, imaginary: jax.Array) -> jax.Array:
    return scaled(jnp.stack([real, -imaginary]), 1 / (real**2 + imaginary**2)[None])
