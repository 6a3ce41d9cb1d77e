"""One call of `Auto`, from its pilot to its result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.branches import derivative_alone, either, when
from jaxdiag._core.runtime.compiled import compiled, prepared
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics.description import Description
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.space import Space
from jaxdiag._operators.methods.auto import passes, pilot, plan, stages
from jaxdiag._operators.methods.auto.passes import Layout
from jaxdiag._operators.methods.auto.pilot import Pilot
from jaxdiag._operators.methods.auto.plan import Plan
from jaxdiag._operators.methods.auto.products import SWEEPS, Products
from jaxdiag._operators.methods.auto.stages import FIT_PROBES, Fit
from jaxdiag._operators.methods.base import Request
from jaxdiag._operators.methods.low_rank import sketch
from jaxdiag._operators.methods.low_rank.deflated import Factors
from jaxdiag._operators.methods.low_rank.projection import can_project
from jaxdiag._programs.tracing.programs import traced

Result = TypeVar("Result")
Prepare = Callable[..., tuple[Operator, Request]]

BUDGET = 256
LIMIT = 5 * BUDGET

_MOST_ON_HOST = 2**17  # Entries. For more, NumPy takes longer than compiling does.


@dataclasses.dataclass(frozen=True)
class Run:
    """Outside `jit` each stage is a program, and only those that the plan takes are compiled.

    Attributes:
        prepare: `prepare(*arguments, request)` gives the joined operator, and its request.
        is_bare: Whether nothing is traced.
        is_cheap: Whether a product for each entry costs little. The result is then exact.
    """

    space: Space
    request: Request
    max_bytes: int
    prepare: Prepare
    arguments: tuple[Any, ...]
    is_bare: bool = True
    is_cheap: bool = False

    @classmethod
    def traced(cls, operator: Operator, request: Request, max_bytes: int) -> "Run":
        """A run inside a larger program, on an operator that is joined already."""
        return cls(operator.space, request, max_bytes, lambda own: (operator, own), (), False)

    @np.errstate(all="ignore")
    def estimate(self) -> Estimate:
        may_fit = (
            not self.is_cheap and 8 * sketch.bytes_for(self.space, FIT_PROBES) <= self.max_bytes
        )
        taken, chosen = self._planned(may_fit)
        no, yes = np.asarray(False), np.asarray(True)
        if self.is_cheap:  # Known at trace time, so that no other way is compiled.
            chosen = chosen._replace(is_plain=no, is_colored=yes)
        chosen, fit = self._fitted(taken, chosen) if may_fit else (chosen, None)
        found = self._followed(taken, chosen, fit)
        # A solver that stops short treats the pilot's smooth vector unlike any random one.
        is_inexact = self._read(taken.nonlinearity) > plan.LINEAR * max(self.space.roundoff)
        if self.is_bare and not is_inexact:
            return found
        return _off_by_share(found, jnp.where(is_inexact, taken.nonlinearity, 0))

    def _fitted(self, taken: Pilot, chosen: Plan) -> tuple[Plan, Fit | None]:
        def fit_and_columns(projects: bool) -> tuple[Factors, jax.Array]:
            return self._stage(stages.fit_and_columns, projects, taken.places)

        fitted = self._by_kind_of_fit(chosen, chosen.tries_fit, fit_and_columns)
        if fitted is None:
            return chosen, None
        images, low_rank, places, unit = self._read(
            (taken.images, fitted[1], taken.places, taken.unit)
        )
        rest = pilot.Columns.of(images - low_rank.astype(images.dtype), places, unit)
        more = FIT_PROBES * chosen.projects.astype(np.int32)
        chosen, helps = plan.after_fit(
            chosen, self._read(taken.columns), rest, *self._facts(FIT_PROBES), more
        )
        return chosen, Fit(fitted[0], helps)

    def _by_kind_of_fit(
        self, chosen: Plan, is_wanted: Any, make: Callable[[bool], Result], **options: bool
    ) -> Any:
        """`make(projects)`, for the kind that the plan has, if that `is_wanted`."""
        symmetric = when(is_wanted & ~chosen.projects, lambda: make(False), **options)
        if not checks.is_traced(chosen.projects) and not chosen.projects:
            return symmetric
        projected = when(is_wanted & chosen.projects, lambda: make(True), **options)
        return either(chosen.projects, projected, symmetric)

    @functools.cached_property
    def _may_project(self) -> bool:
        """Whether there is an adjoint, and a budget that a fit of twice the cost leaves most of."""
        operator, _ = self.prepare(*self.arguments, self.request)
        return self._budget >= 5 * FIT_PROBES and can_project(operator)

    @np.errstate(all="ignore")
    def beside(self, rival: Callable[[], Estimate], description: Description) -> Estimate:
        """The `rival`'s estimate, unless a search is exact, or another way has half its error.

        The result has the rival's description. That is `description`, if it does not run.
        """
        taken, chosen = self._planned(may_fit=False)
        theirs = when(~chosen.is_search, rival, differentiable=True)
        wins = chosen.is_search
        if theirs is not None and self.request.reduction is None:
            error = self._read(self._stage(stages.error_at_pilot, theirs.value, taken))
            wins = wins | (2 * chosen.error + plan.ACCURATE < error)
        ours = self._followed(
            taken,
            chosen._replace(
                is_colored=chosen.is_colored & wins,
                is_plain=chosen.is_plain & wins,
            ),
            None,
        )
        if theirs is None:
            return ours._described(description)
        self.request.schedule.report(self._budget, self._budget, theirs.value)
        if ours is not None:
            ours = dataclasses.replace(ours, num_probes=ours.num_probes + theirs.num_probes)
            ours = ours._described(theirs._description)
        theirs = dataclasses.replace(theirs, num_probes=theirs.num_probes + pilot.PRODUCTS)
        return either(wins, ours, theirs)

    def _planned(self, may_fit: bool) -> tuple[Pilot, Plan]:
        taken = self._with_products(None, pilot.take)
        columns, nonlinearity = self._read((taken.columns, taken.nonlinearity))
        limit = self._limit - pilot.PRODUCTS
        chosen = plan.choose(columns, nonlinearity, *self._facts(0), limit, self.is_cheap)
        no = np.asarray(False)
        if not may_fit:
            return taken, chosen._replace(tries_fit=no, projects=no)
        if (self.is_bare and not chosen.projects) or self._may_project:  # That traces the adjoint.
            return taken, chosen
        return taken, chosen._replace(projects=no)

    @property
    def _limit(self) -> int:
        usual = self.request.num_probes or LIMIT
        return usual + 2 * self.space.size if self.is_cheap else usual

    def _facts(self, spent: int) -> tuple[int, float, int]:
        """The size, the rounding unit, and the budget that the pilot and `spent` more leave."""
        return self.space.size, max(self.space.roundoff), self._budget - pilot.PRODUCTS - spent

    @property
    def _budget(self) -> int:
        return self.request.num_probes or BUDGET

    def _followed(self, taken: Pilot, chosen: Plan, fit: Fit | None) -> Estimate:
        like = taken.images[0]

        def by_passes() -> tuple[Estimate, Layout]:
            found = self._with_products(fit, passes.run, like, *self._facts(0)[1:], chosen.start)
            is_fitted = np.asarray(False) if fit is None else fit.is_subtracted
            arrays = jax.tree.map(np.asarray, found) if self._is_on_host else found
            return self._stage(stages.of_passes, arrays, is_fitted, chosen), found.layout

        colored, layout = when(chosen.is_colored, by_passes) or (None, None)
        plain = when(chosen.is_plain, lambda: self._stage(stages.by_probes, fit, chosen))
        found = either(chosen.is_colored, colored, plain)
        if self.is_bare or layout is None or not self._may_be_differentiated():
            return found
        again = self._again(chosen, fit, like, layout)
        value, stderr = jax.tree.map(
            lambda x, changing: x + derivative_alone(changing),
            (found.value, found.stderr),
            (again.value, again.stderr),
        )
        return dataclasses.replace(found, value=value, stderr=stderr)

    def _again(self, chosen: Plan, fit: Fit | None, like: jax.Array, layout: Layout) -> Estimate:
        """The same estimate, for autodiff: the plan is held fixed, and no loop has an open end."""
        silent = dataclasses.replace(self.request.schedule, progress=None)
        request = dataclasses.replace(self.request, num_probes=self._budget, schedule=silent)

        def stage(function: Callable[..., Result], *more: Any) -> Result:
            return function(*self.prepare(*self.arguments, request), *more)

        if fit is not None:
            make = functools.partial(stage, stages.fit)
            factors = self._by_kind_of_fit(chosen, fit.is_subtracted, make, differentiable=True)
            fit = fit._replace(factors=factors)
        colored = when(
            chosen.is_colored,
            lambda: stage(stages.by_layout, fit, like, layout, self._limit),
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

    @property
    def _is_on_host(self) -> bool:
        return self.is_bare and self.space.size <= _MOST_ON_HOST and jax.process_count() == 1

    @functools.cached_property
    def _request(self) -> Request:
        """That of the stages, which count their progress from the pilot's end."""
        schedule = self.request.schedule.counting_from(pilot.PRODUCTS, self._budget)
        return dataclasses.replace(self.request, num_probes=self._budget, schedule=schedule)

    def _with_products(
        self, fit: Fit | None, function: Callable[..., Result], *more: Any
    ) -> Result:
        if not self._is_on_host:
            return self._stage(stages.with_products, fit, function, *more)
        dtype = trees.real_dtype(trees.wide_dtype(*(spec.dtype for spec in self.space.specs)))
        example = np.zeros((SWEEPS, self.space.size), dtype)
        # Without the rest of the request, every call on this operator shares the program.
        plain = Request(self.request.key, None, Schedule(self.request.schedule.batch_size))
        program = prepared(
            _held_fixed, (stages.multiply, self.prepare, self.arguments, plain, fit), example
        )
        return function(Products.on_host(program, example, self._request), *more)

    def _stage(self, stage: Callable[..., Result], *more: Any) -> Result:
        arguments: Any = stage, self.prepare, self.arguments, self._request, *more
        return compiled(_held_fixed, *arguments) if self.is_bare else _held_fixed(*arguments)

    def _read(self, tree: Result) -> Result:
        return jax.device_get(tree) if self.is_bare else tree


@jax.jit
def _off_by_share(found: Estimate, share: jax.Array) -> Estimate:
    return found._with_bias([trees.scaled(abs(x), 2 * share) for x in jax.tree.leaves(found.value)])


def _held_fixed(
    stage: Callable[..., Result],
    prepare: Prepare,
    arguments: tuple[Any, ...],
    request: Request,
    *more: Any,
) -> Result:
    operator, request = prepare(*arguments, request)
    return jax.lax.stop_gradient(stage(operator.held_fixed(), request, *more))
