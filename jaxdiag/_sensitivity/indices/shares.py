"""From an expansion and its corrections to the indices, with their bounds and errors.

Arrays have axes for the replicates, the sets of inputs and the outputs, in that order.

An error comes from the spread of the replicates. A few replicates can agree by chance, so it is
never taken below these errors, which follow from the samples themselves:

- One point's influence. Scrambled points integrate a step exactly, but for the one point that
  falls on either side of it. In a tail, the region that no point reached counts as much.
- The fit's own noise. Each coefficient errs by about √(Var r/N). Two folds that check each other
  share those errors, which leave √(2·terms)·Var r/N in a sum of squares.
- A pole of a main effect, beyond the last point: see `tails`.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiag._core.runtime import host
from jaxdiag._sensitivity.expansion import tails
from jaxdiag._sensitivity.expansion.basis import Basis
from jaxdiag._sensitivity.expansion.fit import MANY_INPUTS
from jaxdiag._sensitivity.expansion.terms import ByIndex, Expansion, Sets
from jaxdiag._sensitivity.indices.corrections import AtPairs, AtPoints, Tally
from jaxdiag._sensitivity.indices.units import Units
from jaxdiag._sensitivity.results.indices import Figures

_ROUNDING = 16  # Rounding units, in an index of 1.
_LARGEST_SHARE = 1 / 8  # Above this, a sum has too few samples to show the law of its tail.
_MISSED_PER_TERM = 8  # In units of Var r/N: a term's own noise, and its unseen neighbours.


def tail_factor(share: Any, count: Any) -> Any:
    """How many times the largest of `count` samples the tail beyond it may hold; at least 1.

    If a tail falls as x^−α, the largest of N samples holds a share s ≈ N^(1/α − 1) of the sum. The
    tail beyond it then holds α/(α − 1) = log N/log(1/s) times as much.
    """
    xp = host.namespace(share, count)
    share = xp.clip(xp.nan_to_num(share), 1 / count, _LARGEST_SHARE)
    return xp.maximum(xp.log(count) / -xp.log(share), 1)


class Part(NamedTuple):
    """A part of the variance, which lies between two ends.

    Attributes:
        low, high: The ends, as each replicate gives them. They may be equal.
        guess: How far above `low` the part is taken to be.
        floor: The least error that it can be said to have.
    """

    low: Any
    high: Any
    guess: Any
    floor: Any

    @classmethod
    def at(cls, value: Any, floor: Any) -> "Part":
        return cls(value, value, 0 * floor, floor)

    def where(self, condition: Any, other: "Part") -> "Part":
        """Itself where `condition` holds, and `other` elsewhere."""
        xp = host.namespace(self, condition)
        return Part(*(xp.where(condition, *pair) for pair in zip(self, other, strict=True)))

    def doubt(self) -> Any:
        """About a quarter of the width of its 95% interval."""
        spread = self.low.std(0) / (len(self.low) - 1) ** 0.5
        return host.namespace(self).maximum(spread, self.floor) + (self.high - self.low).mean(0) / 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Corrected:
    """Each replicate's expansion, and the tallies of its runs.

    Attributes:
        pairs, is_open: None if no input is open.
        count: The number of independent samples.
        may_jump: Whether the model may be discontinuous, in which case its slopes prove nothing.
    """

    expansions: Expansion
    basis: Basis
    sets: Sets
    points: AtPoints
    pairs: AtPairs | None
    is_open: Any
    count: int = dataclasses.field(metadata={"static": True})
    may_jump: bool = dataclasses.field(metadata={"static": True})

    @property
    def xp(self) -> Any:
        return host.namespace(self.points)

    def _sums(self, power: int) -> tuple[ByIndex, Any]:
        second_order = self.points.second is not None
        return host.map_rows(lambda h: h.sums(power, self.sets, second_order), self.expansions)

    @functools.cached_property
    def _exact(self) -> tuple[ByIndex, Any]:
        return self._sums(2)

    @functools.cached_property
    def _terms(self) -> tuple[ByIndex, Any]:
        return jax.tree.map(lambda x: x.mean(0), self._sums(0))

    @functools.cached_property
    def _off_centre(self) -> Any:
        """What turns each replicate's mean of r² into that of (r − E r)²."""
        means, r = self.expansions.mean, self.points.residual.mean
        centre = (means + r).mean(0) - means
        return centre * (centre - 2 * r)

    @functools.cached_property
    def missed(self) -> Any:
        """Var r."""
        return self.points.square.mean + self._off_centre

    @functools.cached_property
    def variance(self) -> Any:
        """With many inputs, the slopes give most of 2·E[h·r], and with far less noise."""
        found = self._exact[1] + self.points.variance.mean + self._off_centre
        if self.points.energy is None or self.sets.size <= MANY_INPUTS:
            return found
        by_values = self.points.first
        return found + (self._by_slopes("first_by_slopes", by_values).mean - by_values.mean).sum(1)

    @functools.cached_property
    def _involving(self) -> Any:
        """About the variance that involves each set."""
        sampled = 0 if self.pairs is None else self.xp.nan_to_num(self.pairs.total.mean)
        return self.xp.abs((self._exact[0].total + sampled).mean(0))

    def _influence(self, tally: Tally) -> Any:
        """What the largest sample adds to a mean, or what the tail beyond it may.

        For a set's tally, that sample's share is of the variance that involves the set.
        """
        number = tally.number.sum(0)
        one = tally.peak.max(0) / number
        whole = self._involving if one.ndim == 2 else self.variance.mean(0)
        return host.held_fixed(one * tail_factor(one / whole, number))

    def _floor(self, terms: Any, *tallies: Tally) -> Any:
        of_fit = self.xp.sqrt(2 * terms) * self.xp.abs(self.missed.mean(0)) / self.count
        floors = [host.held_fixed(of_fit), *map(self._influence, tallies)]
        return functools.reduce(self.xp.maximum, floors)

    @functools.cached_property
    def _is_continuous(self) -> Any:
        """For each input and output. At the edge of a hole in its domain, a model jumps."""
        numbers = self.points.energy.number.sum(0), self.points.square.number.sum(0)
        return (numbers[0] == self.count) & (numbers[1] == self.count) & (not self.may_jump)

    @functools.cached_property
    def _slopes_serve(self) -> Any:
        """Where E[(Dr)²] is a bound, and is less than Var r."""
        return self._is_continuous & (self.points.energy.mean.mean(0) < self.missed.mean(0))

    def _by_slopes(self, name: str, otherwise: Tally) -> Tally:
        if self.points.energy is None:
            return otherwise
        pairs = zip(getattr(self.points, name), otherwise, strict=True)
        return Tally(*(self.xp.where(self._slopes_serve, *pair) for pair in pairs))

    @functools.cached_property
    def _gap(self) -> Tally:
        """The bound on ‖Pr‖² for each set."""
        square = self.points.square
        centred = square._replace(total=self.missed * square.number)
        each = Tally(*(x[:, None] + self.xp.zeros_like(self.points.first.total) for x in centred))
        return self._by_slopes("energy", each)

    def too_wide(self, tolerance: Any, units: Units) -> Any:
        """The sets whose bounds stay apart, for some output that varies."""
        variance = self.variance.mean(0)
        is_close = self.xp.maximum(self._gap.mean.mean(0), 0) < tolerance * variance
        return (~is_close & ~units.is_constant(variance) & self.xp.isfinite(variance)).any(-1)

    def _guess(self, terms: Any, gap: Any) -> Any:
        """Each term stands for some of Var r. The rest may be noise, which is no input's."""
        per_term = self.missed.mean(0) / self.xp.maximum(
            self._terms[1], self.count / _MISSED_PER_TERM
        )
        return self.xp.clip(terms * per_term, 0, self.xp.maximum(gap.mean(0), 0))

    def _closed(self) -> ByIndex:
        xp, points, exact, terms = self.xp, self.points, self._exact[0], self._terms[0]
        cross, gap = self._by_slopes("first_by_slopes", points.first), self._gap.mean
        first, total = exact.first + cross.mean, exact.total + cross.mean + points.shared.mean
        first_gap, total_guess = gap, self._guess(terms.total, gap)
        if points.energy is not None:
            in_basis = points.first_gap.mean
            is_tighter = self._is_continuous & (in_basis.mean(0) < gap.mean(0))
            first_gap = xp.where(is_tighter, in_basis, gap)
            total_guess = xp.where(self._slopes_serve, points.total_guess.mean.mean(0), total_guess)
        first_floor = self._floor(terms.first, cross, self._gap)
        total_floor = self._floor(terms.total, cross, self._gap, points.shared)
        second = None
        if points.second is not None:
            low, narrower = (
                exact.second + points.second.mean,
                xp.minimum(gap[:, None], gap[:, :, None]),
            )
            floor = xp.maximum(self._floor(terms.second, points.second), self._influence(self._gap))
            second = Part(low, low + narrower, self._guess(terms.second, narrower), floor)
        return ByIndex(
            Part(first, first + first_gap, self._guess(terms.first, first_gap), first_floor),
            Part(total, total + gap, total_guess, total_floor),
            second,
        )

    def _open(self, pairs: AtPairs) -> ByIndex:
        exact, terms, cross = self._exact[0], self._terms[0], self.points.second
        second = None
        if cross is not None:
            floor = self._floor(terms.second, cross, pairs.second)
            second = Part.at(exact.second + cross.mean + pairs.second.mean, floor)
        return ByIndex(
            Part.at(exact.first + pairs.first.mean, self._floor(terms.first, pairs.first)),
            Part.at(exact.total + pairs.total.mean, self._floor(terms.total, pairs.total)),
            second,
        )

    @functools.cached_property
    def _poles(self) -> Any:
        """For each set, the least error that poles cause. An interval reaches about three errors
        each way, so that is a third of the variance that they may add."""
        found = host.map_rows(
            lambda h: tails.unseen_variance(h, self.basis, self.count), self.expansions
        )
        return host.held_fixed(self.sets.summed(found.mean(0))) / 3

    def parts(self) -> ByIndex:
        first, total, second = self._without_poles()
        first, total = (
            x._replace(floor=self.xp.maximum(x.floor, self._poles)) for x in (first, total)
        )
        return ByIndex(first, total, second)

    def _without_poles(self) -> ByIndex:
        """An open input keeps its first-order bounds, if those are closer than its runs come."""
        if self.pairs is None:
            return self._closed()
        measured = self._open(self.pairs)
        if self.points.first is None:
            return measured
        closed, is_open = self._closed(), self.is_open[:, None]
        is_closer = closed.first.doubt() < measured.first.doubt()
        return ByIndex(
            measured.first.where(is_open & ~is_closer, closed.first),
            measured.total.where(is_open, closed.total),
            closed.second and measured.second.where(is_open[:, None] & is_open, closed.second),
        )

    @property
    def peak(self) -> Any:
        """N times the most variance that one sample holds, or that a pole may hide."""
        samples = self.points.variance.number.sum(0)
        return self.xp.maximum(self.points.variance.peak.max(0), self._poles.max(0) * samples)

    @property
    def whole(self) -> Part:
        floor = self._floor(self._terms[1], self.points.variance)
        return Part.at(self.variance, self.xp.maximum(floor, self._poles.max(0)))


def with_weighted_sum(x: Any, weights: Any) -> Any:
    """With one more output, along the last axis. An output with no weight may be NaN."""
    xp = host.namespace(x, weights)
    return xp.concatenate([x, xp.where(weights > 0, weights * x, 0).sum(-1, keepdims=True)], -1)


def shares_of(part: Part, whole: Part, lost: Any, eps: float) -> Figures:
    """`part` over `whole`, with a row for each output and a column for each set or pair.

    `lost` is the relative error that the rounding of the model's values leaves in the variance.
    """
    xp, variance, replicates = host.namespace(part), whole.low.mean(0), len(whole.low)
    by_replicate = whole.low.reshape(replicates, *[1] * (part.low.ndim - 2), -1)

    def end(own: Any) -> tuple[Any, Any]:
        share = own.mean(0) / variance
        misses, size = host.held_fixed((own - share * by_replicate, xp.abs(share)))
        spread = xp.sqrt((misses**2).sum(0) / (replicates * (replicates - 1)))
        sampling = xp.maximum(spread, xp.maximum(part.floor, size * whole.floor)) / variance
        return share, host.held_fixed(xp.hypot(sampling, _ROUNDING * (eps + lost) * xp.sqrt(size)))

    (low, low_error), (high, high_error) = end(part.low), end(part.high)
    value = xp.clip(low + part.guess / variance, 0, 1)
    found = Figures(value, xp.minimum(low, value), low_error, xp.maximum(high, value), high_error)
    return jax.tree.map(lambda x: x.reshape(-1, np.shape(variance)[0]).T, found)
