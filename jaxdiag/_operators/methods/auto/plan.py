"""Choosing a way from the pilot's columns, which are NumPy arrays or traced ones."""

from typing import NamedTuple

import numpy as np

from jaxdiag._operators.methods.auto.passes import Start, search_cost
from jaxdiag._operators.methods.auto.pilot import COLUMNS, Columns
from jaxdiag._operators.methods.auto.products import SWEEPS, Array

_CANDIDATES = 512
_ROUNDING = 4  # Rounding units of a column's size, below which an entry counts as 0.
LINEAR = 100  # Rounding units. The products of an FFT or of a deep Hessian stay below this.
# A lattice's interval has two degrees of freedom, and is twice as wide as that of signs for the
# same variance. So it must at least halve the variance.
_LATTICE_GAIN = 2
ACCURATE = 1e-3  # A relative error below which no more is spent than the budget.
# A fit is tried if the matrix's effective rank seems to be below this, unless a lattice already
# cuts the variance by the next factor. The operators of the benchmark set both.
_LOW_RANK = 150
_STRONG_LATTICE = 100


class Sampling(NamedTuple):
    """The better of plain probes and a lattice, with the variance that it leaves in the columns."""

    num_colors: Array  # 0 for plain probes.
    variance: Array


class Plan(NamedTuple):
    """`start` is for the passes, if `is_colored`. `error` is the relative one that is expected."""

    start: Start
    is_colored: Array
    is_plain: Array
    is_search: Array
    tries_fit: Array
    projects: Array  # Whether that fit is a projection, which takes twice the products.
    error: Array


def choose(
    columns: Columns,
    nonlinearity: Array,
    size: int,
    eps: float,
    budget: int,
    limit: int,
    insists: bool,
) -> Plan:
    """`budget` products are left, or `limit` for an exact answer, on which it `insists` or not."""
    xp = columns.sizes.__array_namespace__()
    couplings = _Couplings.of(columns, size, eps)
    sampling = couplings.best_sampling(budget)
    signal = (columns.diagonal**2).sum()
    error = xp.sqrt(sampling.variance / xp.maximum(signal, 1e-30))
    limit = xp.where((error > ACCURATE) | insists, limit, budget)

    # The median, since a hub's row is no guide to the others. It is settled once they are.
    neighbours = xp.sort((couplings.squares > 0).sum(1))[COLUMNS // 2].astype(np.float32)
    at_random = search_cost(neighbours, xp.asarray(size, np.float32))
    clean = couplings.fewest_clean_colors()
    is_lattice = SWEEPS * clean <= at_random
    cost = xp.where(is_lattice, (SWEEPS * clean).astype(np.float32), at_random)
    is_linear = nonlinearity <= LINEAR * eps
    is_search = is_linear & (cost <= limit) & (cost < size)
    is_units = ~is_search & (size + SWEEPS <= limit) & (xp.isfinite(nonlinearity) | insists)
    is_exact = is_search | is_units

    first = xp.where(is_lattice, clean, neighbours.astype(np.int32) + 1)
    start = Start(
        num_colors=xp.where(is_search, first, sampling.num_colors).astype(np.int32),
        is_lattice=xp.asarray(is_lattice | ~is_search),
        is_units=xp.asarray(is_units),
        settles=xp.asarray(is_exact),
        limit=xp.asarray(limit, np.int32),
    )
    is_noisy = (sampling.variance * _STRONG_LATTICE > couplings.total / budget) & (error > 10 * eps)
    tries_fit = ~is_exact & is_noisy & (_overlap(columns) > 1 / _LOW_RANK + 3 / size)
    is_colored = is_exact | (sampling.num_colors > 0)
    projects = tries_fit & ~columns.is_symmetric
    flags = (xp.asarray(x) for x in (is_colored, ~is_colored, is_search, tries_fit, projects))
    return Plan(start, *flags, error=xp.where(is_exact, 0, error))  # type: ignore[misc]


def after_fit(
    plan: Plan, before: Columns, after: Columns, size: int, eps: float, budget: int, more: Array
) -> tuple[Plan, Array]:
    """The plan for the `budget` that a fit has left, less any `more` that it took, and whether to
    subtract the fit.

    A fit spreads a little error over every entry, which can undo what a lattice gains.
    """
    xp = before.sizes.__array_namespace__()
    plain, fitted = (
        _Couplings.of(x, size, eps).best_sampling(budget, more) for x in (before, after)
    )
    subtracts = plan.tries_fit & (fitted.variance < plain.variance)
    num_colors = xp.where(subtracts, fitted.num_colors, plain.num_colors).astype(np.int32)
    start = plan.start._replace(
        num_colors=xp.where(plan.tries_fit, num_colors, plan.start.num_colors)
    )
    is_colored = xp.where(plan.tries_fit, num_colors > 0, plan.is_colored)
    changed = plan._replace(start=start, is_colored=is_colored, is_plain=xp.asarray(~is_colored))
    return changed, xp.asarray(subtracts)


def _overlap(columns: Columns) -> Array:
    """The mean squared cosine between two columns. It is about one over the effective rank."""
    xp = columns.gram.__array_namespace__()
    squares = xp.sqrt(xp.diagonal(columns.gram))
    cosines = columns.gram / xp.maximum(squares[:, None] * squares[None], 1e-30)
    return xp.where(np.eye(COLUMNS, dtype=bool), 0, cosines).sum() / (COLUMNS * (COLUMNS - 1))


class _Couplings(NamedTuple):
    """The columns' entries off the diagonal, as the noise that they would add.

    The lattice with c colours gives entry i the colour i mod c, which needs no knowledge of the
    grid's shape. A coupling adds noise if its offset is a multiple of c.

    Attributes:
        squares: Those of the largest entries, or 0 where they are rounding.
        recurs: Whether another column has a coupling of the same offset, as on a grid.
    """

    offsets: Array
    squares: Array
    recurs: Array
    rest: Array

    @classmethod
    def of(cls, columns: Columns, size: int, eps: float) -> "_Couplings":
        xp = columns.sizes.__array_namespace__()
        whole = xp.sqrt(columns.diagonal**2 + (columns.sizes**2).sum(1) + columns.rest)
        counts = columns.sizes > _ROUNDING * eps * whole[:, None]
        squares = xp.where(counts, columns.sizes**2, 0)
        wrapped = xp.where(counts, columns.offsets % size, -1).ravel()
        order = xp.argsort(wrapped, stable=True)
        offsets, sorted_squares = wrapped[order], squares.ravel()[order]

        def is_like(step: int) -> Array:
            same = xp.roll(offsets, step) == offsets
            return same & (100 * xp.roll(sorted_squares, step) > sorted_squares)

        recurs = (is_like(1) | is_like(-1))[xp.argsort(order)].reshape(squares.shape)
        return cls(columns.offsets, squares, recurs, xp.where(counts[:, -1], columns.rest, 0).sum())

    @property
    def total(self) -> Array:
        return self.squares.sum() + self.rest

    def _hit(self, candidates: np.ndarray, weights: Array) -> Array:
        """For each number of colours, the sum of the weights whose couplings share a colour."""
        xp = weights.__array_namespace__()
        is_hit = self.offsets.reshape(1, -1) % candidates.astype(np.int32)[:, None] == 0
        return xp.where(is_hit, weights.reshape(1, -1), 0).sum(1)

    def best_sampling(self, budget: int, spent: Array = 0) -> Sampling:
        """A coupling that does not recur may miss a lattice by luck, so it counts as its mean."""
        xp = self.squares.__array_namespace__()
        most = budget // SWEEPS
        candidates = np.arange(most, max(most // 2, most - _CANDIDATES), -1)
        regular, stray = (xp.where(flag, self.squares, 0) for flag in (self.recurs, ~self.recurs))
        share = (1 / candidates).astype(np.float32)
        # The first column is left out of that mean. Its couplings wrap around, which few do.
        of_strays = xp.maximum(self._hit(candidates, stray), stray[1:].sum() * share)
        variances = (self._hit(candidates, regular) + of_strays + self.rest * share) / SWEEPS
        variances = xp.where(
            SWEEPS * candidates.astype(np.int32) + spent <= budget, variances, np.inf
        )
        best, plain = xp.argmin(variances), self.total / xp.asarray(budget - spent, np.float32)
        gains = _LATTICE_GAIN * variances[best] < plain
        return Sampling(xp.where(gains, most - best, 0), xp.where(gains, variances[best], plain))

    def fewest_clean_colors(self) -> Array:
        """Those of a lattice that parts every coupling, or a huge number if there is none."""
        xp = self.squares.__array_namespace__()
        present = self.squares > 0
        is_grid = 2 * (present & self.recurs).sum() >= present.sum()
        is_clean = self._hit(np.arange(1, _CANDIDATES), present.astype(np.float32)) == 0
        is_found = is_grid & is_clean.any() & (self.rest == 0)
        return xp.where(is_found, xp.argmax(is_clean) + 1, 2**28).astype(np.int32)
