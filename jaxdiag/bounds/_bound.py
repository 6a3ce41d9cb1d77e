"""A guarantee that can be solved for any one of ε, δ and N."""

import dataclasses
import math
import warnings
from collections.abc import Mapping

import numpy as np

from jaxdiag import _checks as checks
from jaxdiag.bounds._tails import Tail, Values


class ExactIsCheaper(UserWarning):
    """A bound asks for at least n probes, and `Exact()` has no error after n."""

    __module__ = "jaxdiag.bounds"


@dataclasses.dataclass(frozen=True, eq=False)
class Bound:
    """With N samples, the error exceeds ε with probability at most δ.

    ε is relative: to the largest diagonal entry for a normwise bound, and to each entry for a
    componentwise one. With `absolute=True` it is the error itself. Componentwise answers are
    float arrays. Where only some entries are zero, their relative ε and N are infinite and δ is 1.

    Attributes:
        constants: The constants of the theorem, by name.

    >>> bound = jd.bounds.normwise(jnp.eye(100) + 0.01)
    >>> bound.num_samples(eps=0.1, delta=0.01), round(bound.constants["d"])
    (96, 100)
    >>> round(bound.error(96, delta=0.01), 2), round(bound.failure_probability(0.1, 96), 2)
    (0.1, 0.01)
    """

    __module__ = "jaxdiag.bounds"

    constants: Mapping[str, Values]
    _tail: Tail = dataclasses.field(repr=False)
    _unit: Values = dataclasses.field(repr=False)  # The tail takes t in these units.
    _reference: Values = dataclasses.field(repr=False)  # What a relative error is relative to.
    _size: float = dataclasses.field(default=math.inf, repr=False)

    @np.errstate(all="ignore")
    def num_samples(self, eps: float, delta: float, *, absolute: bool = False) -> Values:
        """The N that the guarantee asks for. Warns with `ExactIsCheaper` if that is n or more."""
        scale, defined = self._scale(absolute)
        count = self._tail.samples(_eps(eps) * scale, _delta(delta))
        # The slack keeps a count that is whole up to rounding from being raised by one.
        count = np.where(defined, np.maximum(np.ceil(count * (1 - 1e-13)), 1), np.inf)
        most = np.max(count, where=np.isfinite(count), initial=0)
        if most >= self._size:
            message = f"This takes {most:,.0f} probes; `Exact()` needs only {self._size:,}."
            warnings.warn(message, ExactIsCheaper, stacklevel=3)
        return int(count) if count.ndim == 0 and np.isfinite(count) else _plain(count)

    @np.errstate(all="ignore")
    def error(self, num_samples: int, delta: float, *, absolute: bool = False) -> Values:
        """The ε that N samples meet with probability at least 1 − δ."""
        scale, defined = self._scale(absolute)
        error = self._tail.error(_count(num_samples), _delta(delta))
        return _plain(np.where(defined, error / scale, np.inf))

    @np.errstate(all="ignore")
    def failure_probability(
        self, eps: float, num_samples: int, *, absolute: bool = False
    ) -> Values:
        """The δ with which N samples may miss ε."""
        scale, defined = self._scale(absolute)
        probability = self._tail.probability(_eps(eps) * scale, _count(num_samples))
        return _plain(np.where(defined, np.minimum(probability, 1), 1.0))

    def _scale(self, absolute: bool) -> tuple[np.ndarray, np.ndarray]:
        """What turns ε into the tail's t, and the entries for which ε has a meaning."""
        reference = np.ones_like(self._reference) if absolute else np.asarray(self._reference)
        if not np.any(reference):
            raise ValueError(
                "Every entry to be estimated is zero, so a relative error has no meaning. "
                "Pass `absolute=True`."
            )
        return np.where(reference > 0, reference / self._unit, 1.0), reference > 0


def _eps(eps: float) -> float:
    return checks.positive("eps", checks.real("eps", eps))


def _delta(delta: float) -> float:
    return checks.chance_of_a_miss(checks.real("delta", delta))


def _count(count: float) -> float:
    if isinstance(count, float) and count.is_integer():  # As componentwise answers are.
        count = int(count)
    return float(checks.count("num_samples", count, maximum=math.inf))


def _plain(array: np.ndarray) -> Values:
    return array if array.ndim else float(array)
