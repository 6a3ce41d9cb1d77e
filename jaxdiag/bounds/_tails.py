"""Tail bounds P(error > t) ≤ probability(t, N), and their inverses in N and in t."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from jaxdiag._core.statistics.quantiles import SIGN_SUM_CONSTANT

Values: TypeAlias = Any
"""A float, or a float64 array with a number for each entry. NumPy's types do not span both."""


_HUGE = 1e150  # Its square is finite.


class Tail(abc.ABC):
    """A probability that falls in t and in N. Inverses are by bisection unless overridden."""

    @abc.abstractmethod
    def probability(self, t: Values, N: Values) -> Values: ...

    def samples(self, t: Values, delta: float) -> Values:
        low, high = np.zeros(()), np.full((), _HUGE)
        while np.any(high - low > np.maximum(1, 1e-14 * high)):
            middle = np.clip(np.floor(np.sqrt(np.maximum(low, 1) * high)), low + 1, high)
            enough = self.probability(t, middle) <= delta * (1 + 1e-13)  # Up to rounding.
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.where(high < _HUGE, high, np.inf)

    def error(self, N: float, delta: float) -> Values:
        low, high = np.full((), 1 / _HUGE), np.full((), _HUGE)
        for _ in range(62):
            middle = np.sqrt(low * high)
            enough = self.probability(middle, N) <= delta
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.select([high < 2 / _HUGE, high < _HUGE], [0, high], np.inf)


@dataclasses.dataclass
class Bernstein(Tail):
    """factor·exp(−N t² / (2(variance + largest_deviation·t/3)))."""

    factor: Values
    variance: Values
    largest_deviation: Values

    def _rate(self, t: Values) -> Values:
        return np.where(
            self.variance > 0, t / (2 * (self.variance / t + self.largest_deviation / 3)), np.inf
        )

    def probability(self, t: Values, N: Values) -> Values:
        return self.factor * np.exp(-N * self._rate(t))

    def samples(self, t: Values, delta: float) -> Values:
        return np.log(self.factor / delta) / self._rate(t)

    def error(self, N: float, delta: float) -> Values:
        log = np.log(self.factor / delta)
        g = self.largest_deviation * log / (3 * N)
        return np.where(self.variance > 0, g + np.sqrt(g**2 + 2 * self.variance * log / N), 0)


@dataclasses.dataclass
class SignSum(Tail):
    """2c·Q(t√N/deviation), for a weighted sum of random signs."""

    deviation: Values

    def probability(self, t: Values, N: Values) -> Values:
        return 2 * SIGN_SUM_CONSTANT * special.ndtr(-t * np.sqrt(N) / self.deviation)

    def samples(self, t: Values, delta: float) -> Values:
        return (self.error(1, delta) / t) ** 2

    def error(self, N: float, delta: float) -> Values:
        return -special.ndtri(delta / (2 * SIGN_SUM_CONSTANT)) * self.deviation / np.sqrt(N)


@dataclasses.dataclass
class Student(Tail):
    """The exact tail of deviation·T_N/√N."""

    deviation: Values

    def probability(self, t: Values, N: Values) -> Values:
        return 2 * special.stdtr(N, -t * np.sqrt(N) / self.deviation)

    def error(self, N: float, delta: float) -> Values:
        return self.deviation * Tail.error(Student(np.float64(1)), N, delta)


@dataclasses.dataclass
class StudentMajorant(Tail):
    """√(2/(πN))/u·(1 + u²)^(−(N−1)/2) with u = t/deviation: the paper's bound on `Student`."""

    deviation: Values

    def probability(self, t: Values, N: Values) -> Values:
        u = t / self.deviation
        return np.sqrt(2 / (np.pi * N)) / u * np.exp(-special.xlog1py((N - 1) / 2, u**2))

    def samples(self, t: Values, delta: float) -> Values:
        # The paper's corollary, which drops the 1/√N to solve for N in closed form.
        u = t / self.deviation
        count = 1 + 2 * np.log(np.sqrt(2 / np.pi) / (delta * u)) / np.log1p(u**2)
        return np.where(np.isinf(u), 1, count)

    def error(self, N: float, delta: float) -> Values:
        return self.deviation * Tail.error(StudentMajorant(np.float64(1)), N, delta)


@dataclasses.dataclass
class Chernoff(Tail):
    """exp(−N·KL(p + t, p)) + exp(−N·KL(p − t, p)), for samples in [0, 1] with mean p."""

    p: Values

    def probability(self, t: Values, N: Values) -> Values:
        def above(p: Values, q: Values) -> Values:
            divergence = special.xlog1py(p + t, t / p) + special.xlog1py(q - t, -t / q)
            return np.where(t <= q, np.exp(-N * divergence), 0)

        return above(self.p, 1 - self.p) + above(1 - self.p, self.p)


@dataclasses.dataclass
class Markov(Tail):
    """(R/t)², for a root mean square error of at most R(N)."""

    root_mean_square: Callable[[Values], Values]

    def probability(self, t: Values, N: Values) -> Values:
        return (self.root_mean_square(N) / t) ** 2

    def error(self, N: float, delta: float) -> Values:
        return self.root_mean_square(N) / np.sqrt(delta)


@dataclasses.dataclass
class AnyEntry(Tail):
    """The union bound over entries."""

    entries: Tail

    def probability(self, t: Values, N: Values) -> Values:
        return np.sum(self.entries.probability(t, N))


@dataclasses.dataclass
class Better(Tail):
    """The better of two bounds on the same error."""

    first: Tail
    second: Tail

    def probability(self, t: Values, N: Values) -> Values:
        return np.minimum(self.first.probability(t, N), self.second.probability(t, N))

    def samples(self, t: Values, delta: float) -> Values:
        return np.minimum(self.first.samples(t, delta), self.second.samples(t, delta))

    def error(self, N: float, delta: float) -> Values:
        return np.minimum(self.first.error(N, delta), self.second.error(N, delta))
