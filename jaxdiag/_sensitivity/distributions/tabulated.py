"""SciPy's continuous distributions, as tables that JAX can draw from.

The quantile is tabulated against the normal score z = Φ⁻¹(u), in which it is smooth for bounded and
unbounded laws alike. The Stein kernel and the constants are those of the table.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy import special
from jax.typing import ArrayLike

from jaxdiag._sensitivity.distributions import poincare
from jaxdiag._sensitivity.distributions.discrete import Discrete
from jaxdiag._sensitivity.distributions.distribution import Distribution, Parameter
from jaxdiag._sensitivity.distributions.families import (
    LogNormal,
    Normal,
    Triangular,
    TruncatedNormal,
    Uniform,
)

_REACH = 7.0  # No point is drawn beyond |z| = 6.3.
_ASKED = np.linspace(-_REACH, _REACH, 1025)  # SciPy may need a root finder for each.
_SCORES = np.linspace(-_REACH, _REACH, 4097)
_DENSITY = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_TAIL_SHARE = 0.05  # A moment with more than this beyond |z| = 6 is taken to be infinite.
_TAIL_GROWTH = 1.03  # So is the Poincaré constant, if the tail's scale grows by more than this.

_FAMILIES: dict[str, Callable[..., Distribution]] = {
    "uniform": lambda loc, scale: Uniform(loc, loc + scale),
    "norm": lambda loc, scale: Normal(loc, scale),
    "triang": lambda c, loc, scale: Triangular(loc, loc + c * scale, loc + scale),
    "truncnorm": lambda a, b, loc, scale: TruncatedNormal(
        loc, scale, loc + a * scale, loc + b * scale
    ),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Tabulated(Distribution):
    """origin + spread·quantiles[row](z). Entries that differ only by those two share a row."""

    origin: Parameter
    spread: Parameter
    row: Parameter
    low: Parameter
    high: Parameter
    quantiles: Parameter
    kernels: Parameter
    deviations: Parameter
    constants: Parameter

    def __post_init__(self) -> None:
        """The tables do not broadcast with the rest, and `from_scipy` has checked them."""

    def _check(self) -> None: ...

    def _spec(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.origin.shape, self.origin.dtype)

    def _draw(self, u: jax.Array) -> tuple[jax.Array, ArrayLike]:
        place = (special.ndtri(u) + _REACH) * ((len(_SCORES) - 1) / (2 * _REACH))
        left = jnp.floor(place)
        row, column = self.row.astype(jnp.int32), left.astype(jnp.int32)

        def read(table: jax.Array) -> jax.Array:
            return table[row, column] + (place - left) * (
                table[row, column + 1] - table[row, column]
            )

        x = jnp.clip(read(self.quantiles) * self.spread + self.origin, self.low, self.high)
        return x, read(self.kernels) * self.spread**2

    def _deviation(self) -> ArrayLike:
        return self.deviations[self.row.astype(jnp.int32)] * self.spread

    def _poincare(self) -> ArrayLike:
        return self.constants[self.row.astype(jnp.int32)] * self.spread**2


def is_from_scipy(leaf: object) -> bool:
    """It does not import `scipy.stats`, which is slow."""
    return any(kind.__module__.startswith("scipy.stats") for kind in type(leaf).__mro__)


def from_scipy(law: Any, name: str) -> Distribution:
    """`name` is for error messages."""
    from scipy import stats

    family: Any = getattr(law, "dist", law)
    is_discrete = any("discrete" in kind.__name__.lower() for kind in type(family).__mro__)
    if not hasattr(law, "support") or not hasattr(law, "median"):
        raise TypeError(
            f"{name} is not a distribution of one variable. For correlated inputs, give their "
            "points to `dgsm_from_samples`."
        )
    if (
        isinstance(law, stats.rv_continuous | stats.rv_discrete)
        and law.shapes
        and not hasattr(law, "xk")
    ):
        raise TypeError(f"{name} is a family. Call it with its parameters, `{law.shapes}`.")
    median = np.asarray(law.median(), float)
    if not np.isfinite(median).all():
        raise ValueError(f"{name} has parameters that SciPy does not accept: its median is NaN.")
    if is_discrete:
        return Discrete.of(law, median, name)
    if law is not family and isinstance(getattr(stats, family.name, None), type(family)):
        names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0, "scale": 1} | dict(zip(names, law.args, strict=False)) | law.kwds
        parameters = [_plain(given[each]) for each in names]
        if family.name in _FAMILIES:
            return _FAMILIES[family.name](*parameters)
        if family.name == "lognorm" and not np.any(parameters[1]):
            return LogNormal(_plain(np.log(parameters[2])), parameters[0])
    return _tabulated(law, median.shape, name)


def _plain(parameter: ArrayLike) -> Any:
    """A Python float, which takes JAX's default precision, or an array."""
    array = np.asarray(parameter, float)
    return array if array.ndim else float(array)


def _tabulated(law: Any, shape: tuple[int, ...], name: str) -> Tabulated:
    below, above = (law.ppf, law.isf) if hasattr(law, "ppf") else (law.icdf, law.iccdf)
    middle = len(_ASKED) // 2
    levels = scipy.special.ndtr(_ASKED[: middle + 1]).reshape((-1,) + (1,) * len(shape))
    with np.errstate(all="ignore"):
        left, right = np.asarray(below(levels)), np.asarray(above(levels[:-1]))[::-1]
    # Far in a tail SciPy may give up, or lose the order. There the table stays level.
    left, right = (np.where(np.isfinite(side), side, np.nan) for side in (left, right))
    outwards = np.fmax.accumulate(np.concatenate([left[-1:], right]))[1:]
    asked = np.concatenate([np.fmin.accumulate(left[::-1])[::-1], outwards]).reshape(
        len(_ASKED), -1
    )
    low, high = (np.broadcast_to(np.asarray(end, float), shape) for end in law.support())
    # A law that starts at 0 is measured from there, so that its smallest values keep their digits.
    origin = np.where((low == 0) | (high == 0), 0, asked[middle].reshape(shape)).ravel()
    spread = asked[middle + middle // 7] - asked[middle - middle // 7]
    if not (spread > 0).all():
        raise ValueError(f"{name} has no spread. To hold an input fixed, pass a number.")
    standard = ((asked - origin) / spread).T
    _, first, row = np.unique(standard.astype(np.float32), True, True, axis=0)
    tables = [_Table.of(standard[i]) for i in first]
    return Tabulated(
        origin.reshape(shape),
        spread.reshape(shape),
        row.reshape(shape),
        low,
        high,
        *(np.stack(column) for column in zip(*tables, strict=True)),
    )


class _Table(NamedTuple):
    quantiles: np.ndarray
    kernels: np.ndarray
    deviation: float
    constant: float

    @classmethod
    def of(cls, asked: np.ndarray) -> "_Table":
        from scipy.interpolate import PchipInterpolator

        with np.errstate(all="ignore"):  # Its slopes overflow, harmlessly, on a level stretch.
            x = PchipInterpolator(_ASKED, asked)(_SCORES)
        centred = x - _DENSITY @ x
        terms = centred * _DENSITY
        # τ = ∫ₓ^∞ (u − mean)·p(u) du / p(x), summed from the nearer end, with p = φ(z)/x′(z).
        from_right = np.cumsum(terms[::-1])[::-1] - terms / 2
        from_left = terms / 2 - np.cumsum(terms)
        kernels = np.where(centred > 0, from_right, from_left) * np.gradient(x) / _DENSITY
        return cls(
            x,
            kernels if _converges(np.abs(terms)) else np.full_like(x, np.nan),
            np.sqrt(terms @ centred) if _converges(terms * centred) else np.nan,
            _best_constant(x),
        )


def _converges(terms: np.ndarray) -> bool:
    return bool(terms[np.abs(_SCORES) > 6].sum() < _TAIL_SHARE * terms.sum())


def _best_constant(x: np.ndarray) -> float:
    """A tail that falls as exp(−x/s) needs a constant of 4s², which no finite table attains."""
    tails = [_tail_scale(x), _tail_scale(-x[::-1])]
    if np.isnan(tails).any():
        return np.nan
    return max(poincare.of_grid(x, (_DENSITY[1:] + _DENSITY[:-1]) / 2), 4 * max(tails) ** 2)


def _tail_scale(x: np.ndarray) -> float:
    """The limit of dx/dt, for t = −log P(X > x). It is NaN for a tail heavier than exponential."""
    t = -scipy.special.log_ndtr(-_SCORES)
    edges = np.searchsorted(_SCORES, [4.5, 5.5, 6.5])
    near, far = np.diff(x[edges]) / np.diff(t[edges])
    if far > _TAIL_GROWTH * near and far > 1e-6:  # A smaller one is rounding at a bounded end.
        return np.nan
    # In the common families the scale nears its limit as 1/t.
    t_near, t_far = (t[edges][1:] + t[edges][:-1]) / 2
    return max((t_far * far - t_near * near) / (t_far - t_near), 0)
