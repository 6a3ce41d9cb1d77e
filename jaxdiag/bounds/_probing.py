"""Normwise and componentwise bounds for the probing methods."""

import dataclasses

import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.vectors.matrices import Matrix
from jaxdiag._operators.methods.base import Method, check_method
from jaxdiag._operators.methods.gaussian import Gaussian
from jaxdiag._operators.methods.normalized_gaussian import NormalizedGaussian
from jaxdiag._operators.methods.rademacher import Rademacher
from jaxdiag._operators.methods.sparse_rademacher import SparseRademacher
from jaxdiag.bounds import _tails as tails
from jaxdiag.bounds._bound import Bound
from jaxdiag.bounds._fourth_moment import fourth_moment
from jaxdiag.bounds._rows import Rows, normwise_unit, safe_unit
from jaxdiag.bounds._tails import Values


@np.errstate(all="ignore")
def normwise(A: Matrix, method: Method = Rademacher(), *, sharp: bool = False) -> Bound:
    """A bound on maxᵢ |error of entry i|, relative to D = maxᵢ |Aᵢᵢ|.

    For `Rademacher` and `SparseRademacher` it is δ = 8d·exp(−N t²/(2(K1 + K2·t/3))) with t = εD.
    For `Gaussian` it is `fourth_moment`. `NormalizedGaussian` has only the sharp bound.

    Args:
        A: A real square matrix, dense or sparse; a pair `(matvec, like)`; or `Rows`.
        method: The probes.
        sharp: Also sum the sharpest componentwise bounds, and take the better of the two.

    >>> A = jnp.eye(100) + 0.01
    >>> [jd.bounds.normwise(A, sharp=sharp).num_samples(0.1, 0.01) for sharp in (False, True)]
    [96, 17]
    """
    _check(method)
    rows = Rows.of(A)
    D = float(np.abs(rows.diagonal).max())
    unit = normwise_unit(rows)
    a, w, r = _in_units(rows, unit)
    union = tails.AnyEntry(_entry_tail(a, w, r, method, sharp=True))
    if isinstance(method, Rademacher | SparseRademacher):
        paper = bernstein_bound(*_sparse_terms(a, w, r, method), unit, D)
    elif isinstance(method, Gaussian) and not (sharp and len(a) < 3):
        paper = fourth_moment(rows, method)
    else:
        return Bound({"D": D, "v": rows.off_norm**2}, union, unit, D, len(a))
    tail = tails.Better(paper._tail, union) if sharp else paper._tail
    return dataclasses.replace(paper, _tail=tail, _size=len(a))


@np.errstate(all="ignore")
def componentwise(A: Matrix, method: Method = Rademacher(), *, sharp: bool = False) -> Bound:
    """A bound on each entry's own error, relative to that entry. Its answers are arrays.

    For `Rademacher` it is δ = 2·exp(−N t²/(2vᵢ)) with t = ε|Aᵢᵢ| and vᵢ = Σ_{j≠i} Aᵢⱼ². The
    arguments are those of `normwise`.

    >>> A = jnp.eye(100).at[0, 1].set(0.2)
    >>> jd.bounds.componentwise(A).num_samples(0.1, 0.01)[:3].tolist()
    [43.0, 1.0, 1.0]
    """
    _check(method)
    rows = Rows.of(A)
    size = np.abs(rows.diagonal)
    norm = np.hypot(rows.diagonal, rows.off_norm)
    unit = safe_unit(norm)
    constants = {"a": rows.diagonal, "v": rows.off_norm**2, "r": rows.off_sum}
    if isinstance(method, Gaussian):
        constants |= {"L1": size + norm, "L2": size**2 + norm**2}
        constants |= {"Delta1": 1 + norm / size, "Delta2": 1 + (norm / size) ** 2}
    if isinstance(method, NormalizedGaussian):
        constants["Psi"] = size / rows.off_norm
    tail = _entry_tail(*_in_units(rows, unit), method, sharp)
    return Bound(constants, tail, unit, size, len(size))


def from_constants(*, K1: float, K2: float, d: float, D: float) -> Bound:
    """The normwise Bernstein bound from its constants, with no matrix.

    For DGSM, pass S1 as `K1`, S2 as `K2` and the largest measure as `D`.

    >>> n, theta = 100, 0.1  # Ones on the diagonal, θ beside it.
    >>> bound = jd.bounds.from_constants(K1=2 * theta**2, K2=2 * theta, d=n - 1, D=1)
    >>> bound.num_samples(0.1, 0.01)
    61
    """
    named = {"K1": K1, "K2": K2, "d": d, "D": D}
    K1, K2, d, D = (checks.non_negative(k, checks.real(k, x)) for k, x in named.items())
    if d < 1:
        raise ValueError(f"`d` is a sum of variances over the largest, so at least 1; got {d}.")
    unit = float(safe_unit(max(K1**0.5, K2)))
    return _bernstein(K1 / unit / unit, K2 / unit, d, unit, D)


def bernstein_bound(variances: np.ndarray, deviations: np.ndarray, unit: Values, D: float) -> Bound:
    """The matrix Bernstein bound for entries with these variances and largest deviations."""
    K1 = variances.max()
    # The printed d(s) and DGSM d do not divide this whole sum by K1.
    return _bernstein(K1, deviations.max(), variances.sum() / K1 if K1 else 1, unit, D)


@np.errstate(all="ignore")
def _bernstein(K1: float, K2: float, d: float, unit: Values, D: float) -> Bound:
    ratio = np.float64(unit) / D
    constants = {"K1": K1 * np.square(unit), "K2": K2 * unit, "d": d, "D": D}
    # The paper prints Δ1(s) = K1/D and Δ3 = K1/K2, which change when A is scaled.
    constants |= {"Delta1": K1 * ratio**2, "Delta2": K2 * ratio, "Delta3": K1 * ratio / K2}
    tail = tails.Bernstein(8 * d, np.float64(K1), np.float64(K2))
    return Bound({name: float(value) for name, value in constants.items()}, tail, unit, D)


def _check(method: Method) -> None:
    bounded = Rademacher | SparseRademacher | Gaussian | NormalizedGaussian
    if not isinstance(check_method(method), bounded):
        raise ValueError(
            f"`method` is {type(method).__name__}, which has no bound. Rademacher, "
            "SparseRademacher, Gaussian and NormalizedGaussian do; for CustomProbes, see "
            "`bounds.fourth_moment`."
        )


def _in_units(rows: Rows, unit: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.abs(rows.diagonal) / unit, rows.off_norm / unit, rows.off_sum / unit


def _sparse_terms(
    a: np.ndarray, w: np.ndarray, r: np.ndarray, method: Method
) -> tuple[np.ndarray, np.ndarray]:
    """The variance and largest deviation of one sample of each entry."""
    s = getattr(method, "s", 1)
    deviation = (s - 1) * a + s * r
    # A zero in the probe deviates by |aᵢ|. That matters for 1 < s < 2, which the paper excludes.
    return w**2 + (s - 1) * a**2, np.maximum(deviation, a) if s > 1 else deviation


def _entry_tail(
    a: np.ndarray, w: np.ndarray, r: np.ndarray, method: Method, sharp: bool
) -> tails.Tail:
    """The tail of each entry's error, from |aᵢ|, √vᵢ and rᵢ."""
    if isinstance(method, NormalizedGaussian):
        return tails.Student(w) if sharp else tails.StudentMajorant(w)
    if isinstance(method, Gaussian):
        return tails.Bernstein(2, 2 * a**2 + w**2, 3 * (a + np.hypot(a, w)))
    if getattr(method, "s", 1) > 1:
        return tails.Bernstein(2, *_sparse_terms(a, w, r, method))
    hoeffding = tails.Bernstein(2, w**2, 0)
    return tails.Better(hoeffding, tails.SignSum(w)) if sharp else hoeffding
