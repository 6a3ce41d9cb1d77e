"""Each input's orthonormal polynomials ψ₀ = 1, ψ₁, ψ₂, …, in a coordinate t of that input.

    bounded     t = 2u − 1, for the level u of the input    Legendre's polynomials
    unbounded   t = Φ⁻¹(u), its normal score                Hermite's polynomials
    discrete    t = 2u − 1, at the middle of each atom      those of the atoms' law

Hermite's polynomials grow beyond the last point, where no run can check them. So a fit may choose
to treat an unbounded input as a bounded one: see `Basis.in_levels`.

For a continuous input, the *slope* is Df = √((1 − t²)/2)·∂f/∂t, or ∂f/∂t if the input is unbounded.
The slopes of the polynomials are orthogonal too, with E[(Dψₖ)²] = λₖ ≥ 1. So if f is continuous,
E[f·ψₖ] = E[Df·Dψₖ]/λₖ, and the variance that involves the input is at most E[(Df)²].
"""

from typing import Any, NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special

from jaxdiag._core.runtime import host

MAX_DEGREE = 32
_MAX_HERMITE_DEGREE = 10  # Nearly all the mass of a higher one lies beyond the points.
_POLYNOMIALS = 4096  # For all the inputs together, unless that leaves fewer than four for each.
_ORTHONORMAL_TO = 1e-4


def degree_for(num_inputs: int) -> int:
    return min(max(_POLYNOMIALS // num_inputs, 4), MAX_DEGREE)


class Basis(NamedTuple):
    """The recurrence bₖ₊₁·ψₖ₊₁ = (t − aₖ)·ψₖ − bₖ·ψₖ₋₁, with a row for each input.

    Attributes:
        centres: a₀, a₁, …
        norms: b₁, b₂, … An input's polynomials are zero from the first norm that is.
    """

    centres: Any
    norms: Any
    is_unbounded: Any

    @classmethod
    def continuous(cls, is_unbounded: Any, degree: int, dtype: Any) -> "Basis":
        xp, k = host.namespace(is_unbounded), np.arange(1, degree + 1)
        hermite, legendre = np.sqrt(k) * (k <= _MAX_HERMITE_DEGREE), k / np.sqrt(4 * k**2 - 1)
        norms = xp.where(is_unbounded[:, None], hermite.astype(dtype), legendre.astype(dtype))
        return cls(xp.zeros_like(norms), norms, is_unbounded)

    def in_levels(self, chosen: Any, t: Any, slopes: Any) -> tuple["Basis", Any, Any]:
        """The basis with Legendre's polynomials for the `chosen` unbounded inputs, and the points'
        coordinates and slopes in it. The slopes may be None."""
        xp = host.namespace(self, chosen, t)
        erfc = scipy.special.erfc if xp is np else jax.scipy.special.erfc
        legendre = Basis.continuous(chosen & False, self.norms.shape[1], self.norms.dtype)
        norms = xp.where(chosen[:, None], legendre.norms, self.norms)
        tail = erfc(xp.abs(t) / 2**0.5) / 2
        if slopes is not None:
            factor = xp.sqrt(np.pi * tail * (1 - tail)) * xp.exp(t * t / 2)
            slopes = slopes * xp.where(chosen, factor, 1)[..., None]
        levels = xp.where(chosen, xp.sign(t) * (1 - 2 * tail), t)
        return Basis(self.centres, norms, self.is_unbounded & ~chosen), levels, slopes

    def eigenvalues(self, degrees: Any) -> Any:
        """λ, for degrees that have a column, or a row for each input."""
        xp, k = host.namespace(self), degrees.astype(self.norms.dtype)
        return xp.where(self.is_unbounded[:, None], k, k * (k + 1) / 2)

    @property
    def own_eigenvalues(self) -> Any:
        """λ₁, λ₂, …"""
        return self.eigenvalues(np.arange(1, self.norms.shape[1] + 1))

    @property
    def next_eigenvalue(self) -> Any:
        """For each input, λ of the first polynomial that the basis leaves out."""
        return self.eigenvalues((self.norms > 0).sum(1, keepdims=True) + 1)[:, 0]

    def values(self, t: Any) -> Any:
        """ψ₀, ψ₁, … along a new last axis. `t` has axes for the points and the inputs."""
        return self._recur(t, 1, 0)

    def slopes(self, t: Any, values: Any) -> Any:
        """Dψ₀, Dψ₁, …, from the `values` at the same points."""
        xp = host.namespace(self, t)
        weight = xp.sqrt(xp.where(self.is_unbounded, 1, (1 - t * t) / 2))
        return weight[..., None] * self._recur(t, 0, xp.moveaxis(values[..., :-1], -1, 0))

    def _recur(self, t: Any, start: int, sources: Any) -> Any:
        """The derivatives follow the same recurrence, with ψₖ added on the right."""
        xp = host.namespace(self, t)
        after = self.norms.T
        before = xp.concatenate([xp.zeros_like(after[:1]), after[:-1]])
        inverse = xp.where(after > 0, 1 / xp.where(after > 0, after, 1), 0)
        sources = xp.zeros_like(after) if start else sources

        def step(last_two: tuple[Any, Any], row: tuple[Any, ...]) -> tuple[tuple[Any, Any], Any]:
            (previous, current), (centre, norm, factor, source) = last_two, row
            following = ((t - centre) * current - norm * previous + source) * factor
            return (current, following), following

        zero = 0 * t
        _, rest = host.scan(step, (zero, zero + start), (self.centres.T, before, inverse, sources))
        return xp.moveaxis(xp.concatenate([(zero + start)[None], rest]), 0, -1)


def atom_coordinates(chances: np.ndarray) -> np.ndarray:
    return 2 * np.cumsum(chances, -1) - chances - 1


def recurrence_of_atoms(chances: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The centres and norms for one discrete law, by the procedure of Stieltjes.

    As the degree nears the number of atoms, the recurrence loses digits. So it runs in float32 too,
    and stops before that copy leaves the polynomials.
    """
    t, (centres, norms) = atom_coordinates(chances), np.zeros((2, degree))
    previous, current, norm = np.zeros_like(t), np.ones_like(t), 0.0
    narrow_t, *narrow = (x.astype(np.float32) for x in (t, previous, current))
    for k in range(min(degree, int(np.count_nonzero(chances)) - 1)):
        centre = float(chances @ (t * current**2))
        following = (t - centre) * current - norm * previous
        narrow_following = (narrow_t - centre) * narrow[1] - norm * narrow[0]
        norm = float(np.sqrt(chances @ following**2))
        if not np.sqrt(chances @ (narrow_following - following) ** 2) < _ORTHONORMAL_TO * norm:
            break
        previous, current = current, following / norm
        narrow = [narrow[1], np.asarray(narrow_following / norm, np.float32)]
        centres[k], norms[k] = centre, norm
    return centres, norms
