"""One call of `Auto`, from its pilot to its result."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._methods.auto import pilot, plan, stages
from jaxdiag._methods.auto.passes import Layout
from jaxdiag._methods.auto.pilot import Pilot
from jaxdiag._methods.auto.plan import Plan
from jaxdiag._methods.auto.stages import FIT_PROBES, Fit
from jaxdiag._methods.base import Request
from jaxdiag._methods.low_rank import sketch
from jaxdiag._runtime.branches import derivative_alone, either, when
from jaxdiag._runtime.compiled import compiled
from jaxdiag._statistics.description import Description
from jaxdiag._statistics.estimate import Estimate
from jaxdiag._tracing.programs import traced
from jaxdiag._vectors import trees
from jaxdiag._vectors.operator import Operator
from jaxdiag._vectors.space import Space

Result = TypeVar("Result")
Prepare = Callable[..., tuple[Operator, Request]]

BUDGET = 256
LIMIT = 5 * BUDGET

_FAR_FROM_LINEAR = 0.01
_UNCONVERGED = (
    "The products of `matvec` are linear only to {:.1g}, so the result may be off by that share or "
    "more, which its interval does not count. If `matvec` runs a solver, let it take more steps."
)


@dataclasses.dataclass(frozen=True)
class Run:
    """Outside `jit` each stage is a program, and only those that the plan takes are compiled.

    Attributes:
        prepare: `prepare(*arguments, request)` gives the joined operator, and its request.
        is_bare: Whether nothing is traced.
    """

    space: Space
    request: Request
    max_bytes: int
    prepare: Prepare
    arguments: tuple[Any, ...]
    is_bare: bool = True

    @classmethod
    def traced(cls, operator: Operator, request: Request, max_bytes: int) -> "Run":
        """A run inside a larger program, on an operator that is joined already."""
        return cls(operator.space, request, max_bytes, lambda own: (operator, own), (), False)

    def estimate(self) -> Estimate:
        taken, chosen = self._planned()
        if 8 * sketch.bytes_for(self.space, FIT_PROBES) > self.max_bytes:
            return self._followed(chosen._replace(tries_fit=np.asarray(False)), None)
        fitted = when(chosen.tries_fit, lambda: self._stage(stages.fit_and_rest, taken))
        if fitted is None:
            return self._followed(chosen, None)
        factors, rest = fitted
        before, after = self._read((taken.columns, rest))
        chosen, helps = plan.after_fit(chosen, before, after, *self._facts(FIT_PROBES))
        return self._followed(chosen, Fit(factors, helps))

    def beside(self, rival: Callable[[], Estimate], description: Description) -> Estimate:
        """The `rival`'s estimate, unless a search is exact, or another way has half its error.

        The result has the rival's description. That is `description`, if it does not run.
        """
        taken, chosen = self._planned()
        theirs = when(~chosen.is_search, rival, differentiable=True)
        wins = chosen.is_search
        if theirs is not None and self.request.reduction is None:
            error = self._read(self._stage(stages.error_at_pilot, theirs.value, taken))
            wins = wins | (2 * chosen.error + plan.ACCURATE < error)
        ours = self._followed(
            chosen._replace(
                is_colored=chosen.is_colored & wins,
                is_plain=chosen.is_plain & wins,
                tries_fit=np.asarray(False),
            ),
            None,
        )
        if theirs is None:
            return ours._described(description)
        if ours is not None:
            ours = dataclasses.replace(ours, num_probes=ours.num_probes + theirs.num_probes)
            ours = ours._described(theirs._description)
        theirs = dataclasses.replace(theirs, num_probes=theirs.num_probes + pilot.PRODUCTS)
        return either(wins, ours, theirs)

    def _planned(self) -> tuple[Pilot, Plan]:
        taken = self._stage(stages.take_pilot)
        columns, nonlinearity = self._read((taken.columns, taken.nonlinearity))
        if self.is_bare and nonlinearity > _FAR_FROM_LINEAR:
            checks.warn(_UNCONVERGED.format(nonlinearity))
        limit = (self.request.num_probes or LIMIT) - pilot.PRODUCTS
        return taken, plan.choose(columns, nonlinearity, *self._facts(0), limit)

    def _facts(self, spent: int) -> tuple[int, float, int]:
        """The size, the rounding unit, and the budget that the pilot and `spent` more leave."""
        return self.space.size, max(self.space.roundoff), self._budget - pilot.PRODUCTS - spent

    @property
    def _budget(self) -> int:
        return self.request.num_probes or BUDGET

    def _followed(self, chosen: Plan, fit: Fit | None) -> Estimate:
        by_passes = when(chosen.is_colored, lambda: self._stage(stages.by_passes, fit, chosen))
        colored, layout = by_passes or (None, None)
        plain = when(chosen.is_plain, lambda: self._stage(stages.by_probes, fit, chosen))
        found = either(chosen.is_colored, colored, plain)
        if self.is_bare or layout is None or not self._may_be_differentiated():
            return found
        again = self._again(chosen, fit, layout)
        value, stderr = jax.tree.map(
            lambda x, changing: x + derivative_alone(changing),
            (found.value, found.stderr),
            (again.value, again.stderr),
        )
        return dataclasses.replace(found, value=value, stderr=stderr)

    def _again(self, chosen: Plan, fit: Fit | None, layout: Layout) -> Estimate:
        """The same estimate, for autodiff: the plan is held fixed, and no loop has an open end."""
        silent = dataclasses.replace(self.request.schedule, progress=None)
        request = dataclasses.replace(self.request, num_probes=self._budget, schedule=silent)

        def stage(function: Callable[..., Result], *more: Any) -> Result:
            return function(*self.prepare(*self.arguments, request), *more)

        if fit is not None:
            factors = when(fit.is_subtracted, lambda: stage(stages.fit), differentiable=True)
            fit = fit._replace(factors=factors)
        limit = self.request.num_probes or LIMIT
        colored = when(
            chosen.is_colored,
            lambda: stage(stages.by_layout, fit, layout, limit),
            differentiable=True,
        )
        plain = when(
            chosen.is_plain, lambda: stage(stages.by_probes, fit, chosen), differentiable=True
        )
        return either(chosen.is_colored, colored, plain)

    def _may_be_differentiated(self) -> bool:
        operator, request = self.prepare(*self.arguments, self.request)
        once = traced(lambda: request.reduce(operator.apply(operator.space.zeros())))
        return any(checks.is_traced(x) and trees.is_inexact(x) for x in once.program.consts)

    def _stage(self, stage: Callable[..., Result], *more: Any) -> Result:
        request = dataclasses.replace(self.request, num_probes=self._budget)
        arguments = stage, self.prepare, self.arguments, request, more
        return compiled(_held_fixed, *arguments) if self.is_bare else _held_fixed(*arguments)

    def _read(self, tree: Result) -> Result:
        return jax.device_get(tree) if self.is_bare else tree


def _held_fixed(
    stage: Callable[..., Result],
    prepare: Prepare,
    arguments: tuple[Any, ...],
    request: Request,
    more: tuple[Any, ...],
) -> Result:
    operator, request = prepare(*arguments, request)
    fixed = dataclasses.replace(operator, apply=lambda v: jax.lax.stop_gradient(operator.apply(v)))
    return jax.lax.stop_gradient(stage(fixed, request, *more))
