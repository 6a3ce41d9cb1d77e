"""An estimate's true error, from a few exact entries."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics.estimate import Estimate, hidden, static
from jaxdiag._core.statistics.intervals import half_widths
from jaxdiag._core.statistics.table import is_printable, left_out, table
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.names import Names
from jaxdiag._core.vectors.operator import Matvec, Operator
from jaxdiag._core.vectors.places import Places
from jaxdiag._core.vectors.trees import PyTree
from jaxdiag._operators.estimators.exact_entries import exact_entries, operator_for, relative_errors
from jaxdiag._operators.estimators.linearity import gap_of
from jaxdiag._serialization import serializable

_MAX_ROWS = 32
_DELTA = 0.05
_INEXACT = 30  # Rounding units. Sound products of deep networks stay below this.


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SpotCheck:
    """An estimate beside some exact entries. It is a pytree, and prints as a table.

    Attributes:
        median_error: The median of |estimate − exact|/|exact|, over the entries that are not 0 in
            both.
        norm_error: ‖estimate − exact‖/‖exact‖ over the entries.
        coverage: The share of them that the estimate's 95% interval holds.
        nonlinearity: How far three products are from linear, over their size. For a linear map it
            is near the rounding unit. If it is larger, the "exact" entries are no better than that.
        entries: The entries' numbers, counting through the flattened leaves in order.
        exact, value, stderr: Their exact values, their estimates, and the estimates' errors.
    """

    __module__ = "jaxdiag"

    median_error: jax.Array
    norm_error: jax.Array
    coverage: jax.Array
    nonlinearity: jax.Array
    entries: jax.Array
    exact: jax.Array
    value: jax.Array
    stderr: jax.Array
    _bounded: jax.Array = hidden()  # Whether any of the intervals is finite.
    _leaves: tuple[tuple[str, tuple[int, ...]], ...] = static()  # Paths and shapes.

    def __repr__(self) -> str:
        if not is_printable(self, self.coverage):
            return (
                f"SpotCheck(median_error={self.median_error!r}, norm_error={self.norm_error!r}, …)"
            )
        return "\n".join([*self._table(), *self._summary()])

    def _table(self) -> list[str]:
        entries, *figures = (
            np.asarray(x)[:_MAX_ROWS] for x in (self.entries, self.exact, self.value, self.stderr)
        )
        names = Names([path for path, _ in self._leaves], [shape for _, shape in self._leaves])
        rows = [("entry", "exact", "estimate", "± stderr")]
        for name, exact, value, stderr in zip(names.at(entries), *figures, strict=True):
            rows.append((name, f"{exact:.4g}", f"{value:.4g}", f"{stderr:.2g}"))
        return table(rows, "<>>>") + left_out(len(self.entries), _MAX_ROWS, "entries")

    def _summary(self) -> list[str]:
        coverage = f"holds {float(self.coverage):.0%} of them" if self._bounded else "is unbounded"
        lines = [
            f"Relative error over {len(self.entries):,} exact entries: "
            f"{float(self.median_error):.2g} for the median, "
            f"{float(self.norm_error):.2g} in the 2-norm.",
            f"The 95% interval {coverage}. The matvec is linear to {float(self.nonlinearity):.1g}.",
        ]
        if self.nonlinearity > _INEXACT * np.finfo(self.stderr.dtype).eps:
            lines.append("That is above rounding, and these entries share its error.")
        return lines


@matmul_precision()
def spot_check(
    estimate: Estimate,
    matvec: Matvec,
    key: jax.Array,
    *,
    num_entries: int = 32,
    like: PyTree = None,
    args: tuple[Any, ...] = (),
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> SpotCheck:
    """Measures an estimate's true error, bias included, against exact entries Aᵢᵢ = (A·eᵢ)ᵢ.

    Every leaf gets an equal share of the entries, whatever its size, and they are random within
    it. Each costs one product, and three more test that `matvec` is linear.

    Args:
        estimate: An estimate of the diagonal, by any method.
        matvec: The matrix's products, as from `hessian_matvec` or `gauss_newton_matvec`.
        key: A PRNG key, which picks the entries. Use the same one to compare methods.
        num_entries: How many entries to check; all of them, if there are fewer.
        like: As in `diagonal`. By default `estimate.value`, which does not do if `matvec` needs
            leaves that are not floating point, or narrower than float32.

    The other arguments are those of `diagonal`.

    >>> A, key = jnp.eye(50) + 0.1, jax.random.key(0)
    >>> est = jd.diagonal(lambda v: A @ v, 50, key, num_probes=100)
    >>> check = jd.spot_check(est, lambda v: A @ v, key)
    >>> round(float(check.norm_error), 1), bool(check.coverage > 0.9)
    (0.1, True)
    """
    operator = operator_for(estimate, matvec, like, args)
    key = checks.key(key)
    schedule = Schedule(batch_size, axis_name, progress)
    count = min(checks.count("num_entries", num_entries), operator.space.size)
    return compiled(_check, estimate, operator.checked(key, axis_name), key, count, schedule)


def _check(
    estimate: Estimate, operator: Operator, key: jax.Array, count: int, schedule: Schedule
) -> SpotCheck:
    space = operator.space
    checks.count("estimate.value.size", space.size)
    picking, mixing = jax.random.split(key)
    entries = _spread_entries(picking, [spec.size for spec in space.specs], count)
    places = Places.numbered(entries, space.shapes)
    exact = exact_entries(operator, places, schedule)
    value = places.read(jax.tree.leaves(estimate.value))
    joined, _, all_widths = half_widths(estimate._evidence(), estimate._description, _DELTA)
    widths = places.within(joined).read(all_widths)
    gap = trees.widen(value, exact) - trees.widen(exact, value)
    median_error, norm_error = relative_errors(value, exact)
    covered = jnp.maximum(jnp.abs(gap.real), jnp.abs(gap.imag)) <= widths.astype(norm_error.dtype)
    return SpotCheck(
        median_error=median_error,
        norm_error=norm_error,
        coverage=covered.astype(norm_error.dtype).mean(),
        nonlinearity=_nonlinearity(operator.joined(), mixing),
        entries=entries,
        exact=exact,
        value=value,
        stderr=places.read(jax.tree.leaves(estimate.stderr)),
        _bounded=jnp.isfinite(widths).any(),
        _leaves=tuple(zip(space.paths, space.shapes, strict=True)),
    )


def _spread_entries(key: jax.Array, sizes: list[int], count: int) -> jax.Array:
    """Distinct entries, in order: one from each of the equal stretches that a leaf is cut into."""
    shares = _shares(sizes, count)
    edges = [
        start + np.arange(share + 1) * size // share
        for start, size, share in zip(trees.offsets(sizes), sizes, shares, strict=False)
        if share
    ]
    low = np.concatenate([each[:-1] for each in edges])
    high = np.concatenate([each[1:] for each in edges])
    if len(low) == count:
        return jax.random.randint(key, (count,), low, high, jnp.int32)
    # With more leaves than entries, the key also picks the leaves.
    which, where = jax.random.split(key)
    entries = jax.random.randint(where, low.shape, low, high, jnp.int32)
    return jnp.sort(jax.random.choice(which, entries, (count,), replace=False))


def _shares(sizes: list[int], count: int) -> list[int]:
    """Equal shares of `count`, but at least one for each leaf, and no more than it has."""
    shares = [0] * len(sizes)
    smallest_first = sorted((i for i, size in enumerate(sizes) if size), key=sizes.__getitem__)
    for place, i in enumerate(smallest_first):
        shares[i] = min(sizes[i], max((count - sum(shares)) // (len(smallest_first) - place), 1))
    return shares


def _nonlinearity(operator: Operator, key: jax.Array) -> jax.Array:
    gap = gap_of(operator.apply, operator.space, 1, key)
    return jnp.where(trees.all_finite(gap.signed), gap.share, jnp.nan)
