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

from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.statistics import norms
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.linalg import dot, factorized
from jaxdiag._core.vectors.trees import abs_squared, scaled
from jaxdiag._operators.methods.low_rank.stack import Stack, by_blocks

_ANGLES = np.array([0.05, 0.8, np.pi / 2, np.pi - 0.8, np.pi - 0.05])
_GRID = 10
_SCORED_PROBES = 128


class Nystrom(NamedTuple):
    """Coefficients on W, the images in H's eigenbasis. Row i is for Mᵢ, made without probe i."""

    basis: jax.Array  # V, so that W = VᵀY.
    gains: jax.Array  # The real and imaginary parts of 1/(h + μ), for each eigenvalue h.
    pivots: jax.Array  # Those of 1/Kᵢᵢ, where K = (H + μ)⁻¹.
    residuals: jax.Array  # (A − Mᵢ)ωᵢ.
    shift: jax.Array  # The log of μ's size, and its angle.

    @classmethod
    def zero(cls, y: Stack) -> "Nystrom":
        identity = jnp.eye(len(y), dtype=y.dtype)
        nothing = jnp.zeros((2, len(y)), y.dtype)
        return cls(identity, nothing, nothing, identity, jnp.zeros(2, trees.real_dtype(y.dtype)))

    def split(self, signs: Stack, y: Stack) -> tuple[Stack, Stack]:
        """diag(Mᵢ) and ωᵢ∘(A − Mᵢ)ωᵢ. To autodiff both are linear in y: gradients are unbiased."""
        w = y.mixed(self.basis.T)
        whole = (w * jax.lax.stop_gradient(w).conj()).mixed(self.gains[:1])
        left_out, probed = self.parts(signs, w.mixed(self.mixes()))
        return whole - left_out, probed

    def mixes(self) -> jax.Array:
        """The coefficients on W of the rows that `parts` needs."""
        return jnp.concatenate([*(self.basis.conj() * x[None] for x in self.gains), self.residuals])

    def parts(self, signs: Stack, mixed: Stack) -> tuple[Stack, Stack]:
        """diag(M − Mᵢ) and ωᵢ∘(A − Mᵢ)ωᵢ, from `mixes()`·W."""
        # Without probe i, M loses the real part of YKeᵢ·eᵢᵀKYᴴ/Kᵢᵢ. Row i of p + iq is YKeᵢ.
        p, q, residuals = mixed.split(3)
        p_bar, q_bar = (jax.lax.stop_gradient(x).conj() for x in (p, q))
        alpha, beta = self.pivots
        left_out = (p * p_bar - q * q_bar).scaled(alpha) - (p * q_bar + q * p_bar).scaled(beta)
        return left_out, signs * residuals

    def unexplained(self, signs: Stack) -> Stack:
        """The share of a change in Aₖₖ that the mean of ωᵢ∘(A − Mᵢ)ωᵢ shows, for each k.

        It is below 1: by chance, the other probes' signs predict some of probe i's, and Mᵢ then
        takes the change for its own.
        """
        return (signs * signs.mixed(dot(self.residuals, self.basis.T))).mean()

    def influences(self, y: Stack) -> jax.Array:
        """Entry [i, j] is tr(N) − ωᵢᵀNωᵢ, for the rank-one part N of Mᵢ that probe j supplies.

        Taking probe i out turns K into K′ = K − KeᵢeᵢᵀK/Kᵢᵢ. Taking j out of that in the same way
        removes N = Y·K′eⱼ·eⱼᵀK′·Yᴴ/K′ⱼⱼ. With a = Kᵢⱼ/Kᵢᵢ, b = Kⱼᵢ/Kᵢᵢ and T = K·YᴴY·K,

            K′ⱼⱼ        = Kⱼⱼ − b·Kᵢⱼ
            K′ⱼⱼ·tr(N)  = Tⱼⱼ − a·Tⱼᵢ − b·Tᵢⱼ + ab·Tᵢᵢ
            K′ⱼⱼ·ωᵢᵀNωᵢ = ab

        The last holds because ωᵢᵀY is row i of H, and eᵢᵀHK′eⱼ = −a.
        """
        w = y.mixed(self.basis.T)
        basis = _complex(self.basis)
        gain = (_complex(self.gains[0]) + 1j * _complex(self.gains[1]))[None]
        gram = _complex(w.conj().inner(w))  # YᴴY, in the eigenbasis.
        k = dot(basis * gain, basis.conj().T)
        t = dot(dot(basis * gain, gram * gain), basis.conj().T)
        k_ii = jnp.diag(k)[:, None]
        t_ii = jnp.diag(t)[:, None]
        a = k / k_ii
        b = k.T / k_ii
        pivot = k_ii.T - b * k
        trace = t_ii.T - a * t.T - b * t + a * b * t_ii
        return ((trace - a * b) / pivot).real

    def influences_on_entries(self, signs: jax.Array, y: jax.Array, step: int) -> jax.Array:
        """Row i is diag(N) − ωᵢ∘Nωᵢ, for the N of `influences` and j = i + `step`.

        There K′ⱼⱼ·N = (YKeⱼ − a·YKeᵢ)(eⱼᵀKYᴴ − b·eᵢᵀKYᴴ), whose second factor takes ωᵢ to −b.
        """

        def of_j(rows: jax.Array) -> jax.Array:
            return jnp.roll(rows, -step, 0)

        basis = _complex(self.basis)
        gain = (_complex(self.gains[0]) + 1j * _complex(self.gains[1]))[None]
        k_ii = (basis * gain * basis.conj()).sum(1, keepdims=True)
        k_ij = (basis * gain * of_j(basis).conj()).sum(1, keepdims=True)
        b = (of_j(basis) * gain * basis.conj()).sum(1, keepdims=True) / k_ii
        w = dot(self.basis.T, y)
        p, q = (_complex(dot(self.basis.conj() * part[None], w)) for part in self.gains)
        left, right = p + 1j * q, p.conj() + 1j * q.conj()
        second = of_j(right) - b * right + b * _complex(signs)
        change = (of_j(left) - k_ij / k_ii * left) * second / (of_j(k_ii) - b * k_ij)
        return change if trees.is_complex(y) else change.real

    def magnitudes(self, y: Stack) -> tuple[Stack, Stack]:
        """What the rounding error of diag(M) is relative to.

        The first is the sizes of its terms, summed. The second is ‖H + μ‖·‖K·Yᴴeₖ‖², by which a
        relative change in H moves entry k. It is the larger where A's entries differ greatly.
        """
        w = y.mixed(self.basis.T)
        sizes = norms.hypot(*self.gains)
        least = sizes.min()
        by_h = sizes * (sizes / jnp.where(least > 0, least, 1))
        weights = jnp.stack([jnp.abs(self.gains[0]), by_h]).astype(y.dtype)
        of_terms, of_h = (w * w.conj()).mixed(weights).split(2)
        return of_terms, of_h


def _complex(x: jax.Array) -> jax.Array:
    return x.astype(trees.wide_dtype(x.dtype, jnp.complex64))


class _Zoom(NamedTuple):
    """A search for the shift's log size, along each of `_ANGLES` at once."""

    centres: jax.Array
    radius: jax.Array
    scores: jax.Array


def fit(signs: Stack, y: Stack, diagonal: Stack, shift: jax.Array | None = None) -> Nystrom:
    """The approximation of A − `diagonal` for `shift`; by default, for the one that best predicts
    left-out probes."""
    products, _ = by_blocks(lambda s, y, d: (s.inner(y - d * s), []), signs, y, diagonal)
    h, basis = factorized(jnp.linalg.eigh, (products + products.conj().T) / 2)
    skew = dot((products.conj() - products.T) / 2, basis.conj())

    def shifted(log_size: jax.Array, angle: jax.Array, count: int) -> Nystrom:
        """The approximation for μ = exp(log_size + i·angle), for the first `count` probes."""
        size = jnp.exp(log_size)
        imaginary = jnp.broadcast_to(size * jnp.sin(angle), h.shape)
        gains = _reciprocal(h + size * jnp.cos(angle), imaginary)
        v = basis[:count]
        pivots = _reciprocal(*dot(gains, abs_squared(v).T)).astype(y.dtype)
        gains = gains.astype(y.dtype)
        # For a Hermitian matrix, (A − Mᵢ)ωᵢ is the real part of YKeᵢ/Kᵢᵢ. The skew terms vanish
        # there, and keep the other matrices unbiased.
        p, q = dot(gains, (v * skew[:count]).T)
        alpha, beta = pivots
        mix = jnp.stack([(1 + p) * alpha - q * beta, -(1 + p) * beta - q * alpha], 1)
        residuals = v.conj() * dot(mix, gains) - skew[:count] * gains[:1]
        return Nystrom(basis, gains, pivots, residuals, jnp.stack([log_size, angle]))

    if shift is not None:
        return shifted(shift[0], shift[1], len(y))

    to_w = basis.T  # Inside the loop, the transpose would halve the speed of the product.

    def gram_of(signs: Stack, y: Stack, diagonal: Stack) -> tuple[jax.Array, list[Stack]]:
        # The rows of W differ in scale as h does, so its Gram matrix keeps the small ones accurate.
        w = (y - diagonal * signs).mixed(to_w)
        return w.inner(w.conj()), []

    gram, _ = by_blocks(gram_of, signs, y, diagonal)
    on_probes = dot(products, basis)

    def score(log_size: jax.Array, angle: jax.Array) -> jax.Array:
        c = shifted(log_size, angle, _SCORED_PROBES).residuals
        # A multiple of the identity in A − M adds no variance.
        trace = jnp.sum(c * on_probes[: len(c)])
        error = jnp.sum(dot(c, gram) * c.conj()).real - abs_squared(trace) / len(c) / y.width
        return jnp.where(jnp.isnan(error), jnp.inf, error)

    angles = jnp.asarray(_ANGLES, h.dtype)

    def narrow(_: int, zoom: _Zoom) -> _Zoom:
        steps = jnp.linspace(-1, 1, _GRID, dtype=h.dtype)
        grid = zoom.centres[None] + zoom.radius * steps[:, None]
        scores = jax.lax.map(lambda sizes: jax.vmap(score)(sizes, angles), grid)
        best = jnp.take_along_axis(grid, scores.argmin(0)[None], 0)[0]
        return _Zoom(best, zoom.radius * 1.6 / (_GRID - 1), scores.min(0))

    top = jnp.abs(h).max()
    low = jnp.log(jnp.maximum(jnp.abs(h).min() / 100, jnp.finfo(h.dtype).eps * top))
    high = jnp.log(10 * top)
    unscored = varying_like(jnp.zeros_like(angles), top)
    start = _Zoom(jnp.full_like(angles, (low + high) / 2), (high - low) / 2, unscored)
    zoom = jax.lax.fori_loop(0, 2, narrow, start)
    winner = zoom.scores.argmin()
    return shifted(zoom.centres[winner], angles[winner], len(y))


def _reciprocal(real: jax.Array, imaginary: jax.Array) -> jax.Array:
    return scaled(jnp.stack([real, -imaginary]), 1 / (real**2 + imaginary**2)[None])
