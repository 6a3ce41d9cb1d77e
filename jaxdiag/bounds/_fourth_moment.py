"""Normwise bounds for any probes with a bounded fourth moment."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.vectors.matrices import Matrix
from jaxdiag._operators.methods.base import Method, check_method
from jaxdiag._operators.methods.gaussian import Gaussian
from jaxdiag._operators.methods.rademacher import Rademacher
from jaxdiag._operators.methods.sparse_rademacher import SparseRademacher
from jaxdiag.bounds._bound import Bound
from jaxdiag.bounds._rows import Rows, normwise_unit
from jaxdiag.bounds._tails import Markov, Values


def fourth_moment(
    A: Matrix,
    probes: Method | float | Callable[[float], float] = Gaussian(),
    *,
    windowed: bool = False,
) -> Bound:
    """The normwise bound δ = (R/t)², for n ≥ 3 and probes with independent entries.

    R = ‖A‖∞·(√x + x)·M with x = 8e·ln(n)/N bounds the root mean square of the largest error.
    `constants["R"]` is that function of N.

    Args:
        A: As in `normwise`.
        probes: `Rademacher` (M = 1), `SparseRademacher` (M = s) or `Gaussian` (M = e·ln(nN)). For
            `CustomProbes`, give M itself, as a number or a function of N: a bound on the root of
            E[max z⁴] over all entries z of all N probes.
        windowed: Use the paper's simpler Gaussian form, R² = 128·(e·ln n)³·‖A‖∞²/N. It holds only
            for 8e·ln n ≤ N ≤ n, which takes a huge matrix, and is refused elsewhere.

    >>> bound = jd.bounds.fourth_moment(jnp.eye(100) + 0.01, 3.0)  # Uniform probes have z² ≤ 3.
    >>> round(bound.error(10**8, delta=0.1), 3)
    0.019
    """
    rows = Rows.of(A)
    n, D = rows.diagonal.size, float(np.abs(rows.diagonal).max())
    if n < 3:
        raise ValueError(
            f"The fourth-moment bound needs n ≥ 3, and `A` has n = {n}. "
            "Use `normwise(A, method, sharp=True)`."
        )
    if windowed and not isinstance(probes, Gaussian):
        raise ValueError("`windowed=True` holds for `Gaussian()` probes only.")
    norm, moment = float(np.max(np.abs(rows.diagonal) + rows.off_sum)), _moment(probes, n)
    unit, log = normwise_unit(rows), math.e * math.log(n)

    def root_mean_square(N: Values) -> Values:
        if windowed:
            return norm / unit * np.sqrt(128 * log**3 / N)
        return norm / unit * (np.sqrt(8 * log / N) + 8 * log / N) * moment(float(N))

    tail = _Windowed(root_mean_square, 8 * log, n) if windowed else Markov(root_mean_square)
    constants = {"n": n, "norm": norm, "D": D, "R": lambda N: float(unit * root_mean_square(N))}
    return Bound(constants, tail, unit, D, n)


def _moment(probes: Any, n: int) -> Callable[[float], float]:
    if isinstance(probes, Gaussian):
        return lambda N: math.e * math.log(n * N)
    if isinstance(probes, Rademacher | SparseRademacher):
        return _moment(getattr(probes, "s", 1), n)
    if isinstance(probes, Method | type):
        raise ValueError(
            f"The fourth moment of {type(check_method(probes)).__name__} is not known. For probes "
            "with independent entries, pass a bound M on √E[max z⁴] as `probes`."
        )

    def moment(N: float) -> float:
        M = checks.real("probes", probes(N) if callable(probes) else probes)
        if not M >= 1:
            raise ValueError(f"`probes` gives M = {M}, but entries of variance 1 have M ≥ 1.")
        return M

    moment(1)
    return moment


@dataclasses.dataclass
class _Windowed(Markov):
    least: float
    most: int

    def _inside(self, N: Values) -> Values:
        if not self.least <= N <= self.most:
            raise ValueError(
                f"The windowed bound holds for {self.least:.0f} ≤ N ≤ {self.most}, and here N is "
                f"{N:.4g}. Use `windowed=False`, which holds for every N."
            )
        return N

    def probability(self, t: Values, N: Values) -> Values:
        return super().probability(t, self._inside(N))

    def samples(self, t: Values, delta: float) -> Values:
        return self._inside(max(super().probability(t, 1) / delta, self.least))

    def error(self, N: float, delta: float) -> Values:
        return super().error(self._inside(N), delta)
