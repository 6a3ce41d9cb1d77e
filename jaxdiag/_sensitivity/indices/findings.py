"""From corrected expansions to a result, and the warnings that go with it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime import host
from jaxdiag._core.vectors import trees
from jaxdiag._sensitivity.indices.shares import Corrected, Part, shares_of, with_weighted_sum
from jaxdiag._sensitivity.indices.units import Units
from jaxdiag._sensitivity.results.indices import Figures, Findings

_HEAVY_SHARE = 0.04  # Of the variance, in one sample. The next sample like it moves the indices.
_HEAVY_SIZE = 40  # Times the variance. A normal output reaches it once in 10⁹ samples.


class Summary(NamedTuple):
    """The figures of a result. Each has a row for each output, and one for them all.

    Attributes:
        missed: The share of the variance that the expansion misses.
        peak: The largest sample's part in the variance, over the mean part.
    """

    findings: Findings
    second: Figures | None
    missed: Any
    peak: Any

    def voided(self, failed: Any) -> "Summary":
        """With NaN for the indices of the outputs that `failed`."""
        xp = host.namespace(self, failed)
        rows = xp.append(failed, failed.any())[:, None]
        first, total, second = jax.tree.map(
            lambda x: xp.where(rows, np.nan, x),
            (self.findings.first, self.findings.total, self.second),
        )
        return self._replace(
            findings=self.findings._replace(first=first, total=total), second=second
        )

    def in_type(self, dtype: np.dtype, scale: np.ndarray) -> "Summary":
        """With the variances of the outputs before they were divided by `scale`."""
        with np.errstate(over="ignore", under="ignore"):
            factor = scale.astype(self.peak.dtype)
            findings = self.findings._replace(variance=self.findings.variance * factor * factor)
            return trees.with_floats_as(self._replace(findings=findings), dtype)


def output_weights(variance: Any, units: Units, scale: Any) -> Any:
    """The factors that bring the outputs' variances to one unit. A constant output has none."""
    xp, size = host.namespace(variance, units), units.unit * scale
    size = xp.where(~units.is_constant(variance) & xp.isfinite(variance), size, 0)
    return (size / size.max()) ** 2


def summarized(eps: float, found: Corrected, units: Units, scale: Any) -> Summary:
    """`scale` is proportional to what the outputs were divided by, before `units` measured them.
    The variances are those of the divided outputs."""
    xp, variance = found.xp, found.variance.mean(0)
    is_constant, weights = units.is_constant(variance), output_weights(variance, units, scale)

    def with_sum(tree: Any) -> Any:
        return jax.tree.map(lambda x: with_weighted_sum(x, weights), tree)

    whole = with_sum(found.whole._replace(low=xp.where(is_constant, np.nan, found.variance)))
    lost = with_sum(units.rounding * xp.sqrt(variance)) / whole.low.mean(0) / found.count**0.5

    def shares(part: Part | None) -> Any:
        return None if part is None else shares_of(with_sum(part), whole, lost, eps)

    first, total, second = map(shares, found.parts())
    # An input that changed nothing may yet matter, in a region that no sample fell in.
    high = xp.where(total.high <= eps**2, 1 / found.count, xp.maximum(total.high, first.value))
    total = total._replace(value=xp.maximum(total.value, first.value), high=high)
    if second is not None:
        is_pair = ~np.eye(found.sets.size, dtype=bool).ravel()
        second = jax.tree.map(lambda x: x * is_pair, second)
    noise = 0 * variance if found.pairs is None else found.pairs.noise.mean.mean(0)
    noise, missed, peak = (
        with_sum(x) / whole.low.mean(0)
        for x in (xp.nan_to_num(noise), found.missed.mean(0), found.peak)
    )
    is_open = xp.zeros(found.sets.size, bool) if found.is_open is None else found.is_open
    by_pairs = xp.stack([is_open] * 2)
    findings = Findings(
        first, total, variance * units.unit * units.unit, noise, is_constant, by_pairs
    )
    return Summary(findings, second, missed, peak)


def heavy_tail_remark(peak: Any, count: int) -> str | None:
    """`peak` is the largest sample's part in each output's variance, over the mean part."""
    largest = float(np.max(np.nan_to_num(peak)))
    if largest <= max(_HEAVY_SHARE * count, _HEAVY_SIZE):
        return None
    return (
        "The output has a heavy tail or a rare event: one sample, or the tail beyond the samples, "
        f"holds about {min(largest / count, 1):.0%} of its variance. The samples may have missed "
        "the worst of it, so even wide intervals may be too narrow. Add samples, or analyse a "
        "logarithm of the output."
    )


def warn_of_heavy_tail(peak: Any, count: int) -> None:
    if remark := heavy_tail_remark(peak, count):
        checks.warn(remark)
