"""The named distributions. Their parameters may be arrays, which broadcast."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jax.typing import ArrayLike

from jaxdiag._sensitivity.distributions import poincare
from jaxdiag._sensitivity.distributions.distribution import Distribution, Parameter

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_NEGLIGIBLE = 40  # A normal density is ignored once z² has grown by this much.


def _integral(
    integrand: Callable[[jax.Array], jax.Array], start: float, stop: jax.Array
) -> jax.Array:
    """Gauss-Legendre quadrature. The closed forms are differences that cancel in float32."""
    half = (stop - start) / 2
    nodes = jnp.asarray(_NODES + 1, half.dtype)
    values = jax.vmap(lambda node: integrand(start + half * node), out_axes=-1)(nodes)
    return half * jnp.matmul(values, jnp.asarray(_WEIGHTS, half.dtype), precision="highest")


@dataclasses.dataclass(frozen=True, eq=False)
class Uniform(Distribution):
    """Uniform between `low` and `high`."""

    __module__ = "jaxdiag"

    low: Parameter
    high: Parameter

    def _check(self) -> None:
        self._finite("low", "high")
        self._require("above `low`", np.greater, "high", "low")

    def _draw(self, u: jax.Array) -> tuple[jax.Array, ArrayLike]:
        width = self.high - self.low
        return self.low + width * u, width**2 * u * (1 - u) / 2

    def _deviation(self) -> ArrayLike:
        return (self.high - self.low) / 12**0.5

    def _poincare(self) -> ArrayLike:
        return poincare.log_concave(self.low, self.high)


@dataclasses.dataclass(frozen=True, eq=False)
class Normal(Distribution):
    """Normal, with standard deviation `std`."""

    __module__ = "jaxdiag"

    mean: Parameter
    std: Parameter

    def _check(self) -> None:
        self._finite("mean")
        self._positive("std")

    def _draw(self, u: jax.Array) -> tuple[jax.Array, ArrayLike]:
        return self.mean + self.std * special.ndtri(u), self.std**2

    def _deviation(self) -> ArrayLike:
        return self.std

    def _poincare(self) -> ArrayLike:
        return self.std**2


@dataclasses.dataclass(frozen=True, eq=False)
class LogNormal(Distribution):
    """exp(mu + sigma·z) for standard normal z. Its upper bound rests on the Stein kernel alone."""

    __module__ = "jaxdiag"

    mu: Parameter
    sigma: Parameter

    def _check(self) -> None:
        self._finite("mu")
        self._positive("sigma")

    def _mean(self) -> jax.Array:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    def _draw(self, u: jax.Array) -> tuple[jax.Array, ArrayLike]:
        z = special.ndtri(u)
        x = jnp.exp(self.mu + self.sigma * z)
        # This is (Φ(z) − Φ(z − σ))/φ(z).
        ratio = _integral(lambda s: jnp.exp(z * s - s**2 / 2), 0, self.sigma)
        return x, self.sigma * x * self._mean() * ratio

    def _deviation(self) -> ArrayLike:
        return self._mean() * jnp.sqrt(jnp.expm1(self.sigma**2))

    def _poincare(self) -> ArrayLike:
        return np.nan


@dataclasses.dataclass(frozen=True, eq=False)
class TruncatedNormal(Distribution):
    """`Normal(mean, std)` conditioned to lie between `low` and `high`, which may be infinite."""

    __module__ = "jaxdiag"

    mean: Parameter
    std: Parameter
    low: Parameter
    high: Parameter

    def _check(self) -> None:
        self._finite("mean")
        self._positive("std")
        self._require("above `low`", np.greater, "high", "low")

    def _standard(self) -> tuple[jax.Array, ...]:
        """The ends, mean and deviation of (x − mean)/std."""
        far = 1e3 * self.std  # Finite ends keep derivatives finite.
        mode = jnp.clip(self.mean, self.low, self.high)
        ends = jnp.maximum(self.low, mode - far), mode, jnp.minimum(self.high, mode + far)
        a, peak, b = ((x - self.mean) / self.std for x in ends)

        def moment(power: int, about: jax.Array) -> jax.Array:
            return _beyond(peak, b, about, power) - _beyond(peak, a, about, power)

        centre = peak + moment(1, peak) / moment(0, peak)
        return a, b, centre, jnp.sqrt(moment(2, centre) / moment(0, peak))

    def _draw(self, u: jax.Array) -> tuple[jax.Array, ArrayLike]:
        a, b, centre, _ = self._standard()
        sign = jnp.where(a + b > 0, -1, 1).astype(u.dtype)  # Φ is precise in the lower tail.
        ends = special.log_ndtr(sign * a) + jnp.log1p(-u), special.log_ndtr(sign * b) + jnp.log(u)
        z = jnp.clip(sign * _quantile_at_log(jnp.logaddexp(*ends)), a, b)
        kernel = _beyond(z, jnp.where(z > centre, b, a), centre, 1)
        return jnp.clip(self.mean + self.std * z, self.low, self.high), self.std**2 * kernel

    def _deviation(self) -> ArrayLike:
        return self.std * self._standard()[3]

    def _poincare(self) -> ArrayLike:
        a, b, _, _ = self._standard()
        return self.std**2 * poincare.truncated_normal(a, b)


def _beyond(z: jax.Array, end: jax.Array, about: jax.Array, power: int) -> jax.Array:
    """∫ (s − about)^power·φ(s)/φ(z) ds from z to `end`."""
    far = jnp.sqrt(z**2 + _NEGLIGIBLE)

    def integrand(s: jax.Array) -> jax.Array:
        return (z - about + s) ** power * jnp.exp(-s * (z + s / 2))

    return _integral(integrand, 0, jnp.clip(end, -far, far) - z)


def _quantile_at_log(log_p: jax.Array) -> jax.Array:
    """Φ⁻¹(exp(log_p)), by Newton's method where the exponential would underflow."""
    deep = jnp.minimum(log_p, -60)
    z = -jnp.sqrt(-2 * deep - jnp.log(-4 * np.pi * deep))
    for _ in range(2):
        z += (special.log_ndtr(z) - deep) / (z + 1 / z)
    p = jnp.minimum(jnp.exp(jnp.maximum(log_p, -60)), 1 - jnp.finfo(z.dtype).epsneg)
    return jnp.where(log_p < -60, z, special.ndtri(p))


@dataclasses.dataclass(frozen=True, eq=False)
class Triangular(Distribution):
    """A density that rises in a line from `low` to `mode`, and falls in a line to `high`."""

    __module__ = "jaxdiag"

    low: Parameter
    mode: Parameter
    high: Parameter

    def _check(self) -> None:
        self._finite("low", "high")
        self._require("above `low`", np.greater, "high", "low")
        self._require(
            "between `low` and `high`", lambda c, a, b: (a <= c) & (c <= b), "mode", "low", "high"
        )

    def _draw(self, u: jax.Array) -> tuple[jax.Array, ArrayLike]:
        width = self.high - self.low
        rising = u * width < self.mode - self.low
        side = jnp.where(rising, self.mode - self.low, self.high - self.mode)
        inward = width * jnp.sqrt(jnp.where(rising, u, 1 - u) * (side / width))
        x = jnp.where(rising, self.low + inward, self.high - inward)
        return x, inward * ((width + side) / 6 - inward / 3)

    def _deviation(self) -> ArrayLike:
        width = self.high - self.low
        peak = (self.mode - self.low) / width
        return width * jnp.sqrt((1 - peak + peak**2) / 18)

    def _poincare(self) -> ArrayLike:
        width = self.high - self.low
        return width**2 * poincare.triangular((self.mode - self.low) / width)


ALL = (Uniform, Normal, LogNormal, TruncatedNormal, Triangular)
