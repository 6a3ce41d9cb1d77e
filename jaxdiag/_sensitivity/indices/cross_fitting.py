"""Tallying each replicate's runs against an expansion that has not seen them.

The even replicates get the expansion of the odd ones, and the other way round.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiag._core.runtime import host
from jaxdiag._core.runtime.branches import when
from jaxdiag._sensitivity.expansion import fit
from jaxdiag._sensitivity.expansion.basis import Basis
from jaxdiag._sensitivity.expansion.terms import Expansion, Sets
from jaxdiag._sensitivity.indices import corrections
from jaxdiag._sensitivity.indices.corrections import AtPairs, AtPoints
from jaxdiag._sensitivity.indices.design import Block, Design
from jaxdiag._sensitivity.indices.units import Units

_LEAST_CHANGE = 0.05  # A total index. The mixed points of a lesser set nearly repeat the runs at A.


class _Runs(NamedTuple):
    """A block in the outputs' units, with axes for the replicates and their samples first."""

    t: Any  # With an axis for A and B.
    y: Any  # With an axis for the columns.
    slopes: Any

    @classmethod
    def of(cls, block: Block, units: Units, replicates: int) -> "_Runs":
        with host.numpy_rules():
            slopes = None if block.slopes is None else block.slopes / units.unit
        found = cls(block.drawn.t.swapaxes(0, 1), units.measured(block.y), slopes)
        return jax.tree.map(lambda x: x.reshape(replicates, -1, *x.shape[1:]), found)

    def independent(self) -> fit.Data:
        """Without the axis of the replicates: the runs at A with their slopes, or at A and B."""
        kept = 1 if self.slopes is not None else 2
        t, y = (x[:, :kept].reshape(-1, x.shape[-1]) for x in (self.t, self.y))
        return fit.Data(t, y, self.slopes)

    def mixed(self, sets: Sets, most: int) -> fit.Data | None:
        """Likewise, about `most` runs at the mixed points of the sets that matter most."""
        changes = np.nan_to_num(self.y[:, 2 : 2 + sets.size] - self.y[:, :1], posinf=0, neginf=0)
        totals = np.nan_to_num(np.mean(changes**2, 0) / 2 / np.nan_to_num(self.y[:, 0]).var(0)).max(
            1
        )
        chosen = np.argsort(-totals)[: min(most // len(self.y), np.sum(totals > _LEAST_CHANGE))]
        if not len(chosen):
            return None
        from_b = sets.holds(np.arange(self.t.shape[-1]), chosen)[:, None]
        t = np.where(from_b, self.t[:, 1], self.t[:, 0])
        return fit.Data(np.concatenate(t), np.concatenate(self.y.swapaxes(0, 1)[2 + chosen]), None)


@dataclasses.dataclass(frozen=True)
class CrossFit:
    """An expansion for each replicate, along axis 0."""

    design: Design
    units: Units
    expansions: Expansion

    @classmethod
    def of(cls, block: Block, design: Design, units: Units, may_jump: bool) -> "CrossFit":
        size, replicates = design.inputs.size, design.points.replicates
        num_joint = fit.max_joint(size, design.sets.size, design.has_slopes)

        def twice(x: np.ndarray) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(
                (2, *x.shape), block.y.dtype if x.dtype == float else x.dtype
            )

        like = jax.tree.map(twice, Expansion.zero(size, len(units.unit), num_joint))
        given = block.drawn.basis, design.sets, _Runs.of(block, units, replicates), units.rounding
        halves = fit.trimmed(host.in_numpy(_fit_halves, (num_joint, may_jump), *given, like=like))
        return cls(design, units, jax.tree.map(lambda x: x[1 - np.arange(replicates) % 2], halves))

    def at_points(self, block: Block) -> AtPoints:
        return self._tallied(_at_points, block)

    def at_pairs(self, block: Block, is_wanted: Any) -> AtPairs | None:
        return when(is_wanted, lambda: self._tallied(_at_pairs, block), differentiable=True)

    def _tallied(self, tally: Callable[..., Any], block: Block) -> Any:
        design = self.design
        runs = _Runs.of(block, self.units, design.points.replicates)
        settings = tally, design.second_order, design.is_noisy
        given = block.drawn.basis, design.sets, self.expansions, runs
        return host.in_numpy(_each_replicate, settings, *given)


def _each_replicate(
    tally: Callable[..., Any],
    second_order: bool,
    is_noisy: bool,
    basis: Basis,
    sets: Sets,
    expansions: Expansion,
    runs: _Runs,
) -> Any:
    rows = fit.trimmed(expansions), runs  # Under `jit`, only the callback sees the terms.
    return host.map_rows(lambda own: tally(*own, basis, sets, second_order, is_noisy), rows)


def _at_points(
    h: Expansion, runs: _Runs, basis: Basis, sets: Sets, second_order: bool, _: bool
) -> AtPoints:
    options = {"has_closed": runs.slopes is not None, "second_order": second_order}
    return corrections.at_points(h, basis, sets, *runs.independent(), **options)


def _at_pairs(
    h: Expansion, runs: _Runs, basis: Basis, sets: Sets, second_order: bool, is_noisy: bool
) -> AtPairs:
    options = {"second_order": second_order, "is_noisy": is_noisy}
    return corrections.at_pairs(h, basis, sets, runs.t, runs.y, **options)


def _fit_halves(
    num_joint: int, may_jump: bool, basis: Basis, sets: Sets, runs: _Runs, rounding: np.ndarray
) -> Expansion:
    def of_half(parity: int) -> Expansion:
        own = jax.tree.map(lambda x: np.concatenate(x[parity::2]), runs)
        data = own.independent()
        more = (
            None if own.slopes is not None else own.mixed(sets, fit.max_runs(basis) - len(data.y))
        )
        return fit.fitted(basis, data, more, rounding, num_joint, may_jump)

    return host.map_rows(of_half, np.arange(2))
