"""What `hessian_diagonal` does when it may choose. It budgets by the loss's arithmetic.

Whatever it chooses, the result has the type and the description of one method's, so that it merges
and restores as one. Its choice is stored as `Auto`'s are.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxdiag._core.runtime.branches import either, when
from jaxdiag._core.runtime.compiled import compiled, is_bare
from jaxdiag._core.runtime.sharding import from_first_device
from jaxdiag._core.sampling import threefry
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics import looks, measured, norms
from jaxdiag._core.statistics.description import Choice, Description
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.places import Places
from jaxdiag._curvature import exact
from jaxdiag._curvature.hessian_products import HessianMode, hessian_operator
from jaxdiag._curvature.local.method import LocalCurvature
from jaxdiag._curvature.objective import Objective
from jaxdiag._curvature.propagation.method import CurvaturePropagation, estimate_diagonal
from jaxdiag._curvature.propagation.network import Kind
from jaxdiag._operators.estimators.calibrate import (
    NUM_ENTRIES,
    as_calibrated,
    calibrated,
    drawn_places,
)
from jaxdiag._operators.estimators.checked import with_product_error
from jaxdiag._operators.methods.auto import ways
from jaxdiag._operators.methods.auto.method import Auto
from jaxdiag._operators.methods.auto.run import Run
from jaxdiag._operators.methods.base import Method, Request, joined
from jaxdiag._operators.methods.rademacher import Rademacher
from jaxdiag._programs.dataflow.cost import operations
from jaxdiag._programs.tracing.programs import equations, traced

Result = TypeVar("Result")

# Budgets, in operations. Two CPU cores take about ten seconds for the first, which is less than
# they take to compile a method that looks inside a network.
_EXACT_BUDGET = 2e11
_PER_EQUATION = 5e8  # The same for a long program, which takes longer to compile.
_BRIEF_PER_EQUATION = 2e8  # Below this, LLVM's passes would cost more time than they save.
_PROBE_BUDGET = 4e10
_PRODUCT = 5  # What an exact entry or a probe costs, in runs of the loss.

_FEWEST, _FEWEST_FOR_SUMS, _MOST = 16, 64, 1024  # Probes.
_FEWEST_TO_COMPARE = 64  # With fewer, the entries to compare on would cost more than the probes.
# A second method doubles a transformer's compiling. With more parameters than this, the cheap
# probes are too few for it to win. The zoo, and four transformers from 19,000 up, set the number.
_SMALL_TRANSFORMER = 10_000
_CLOSE = 0.02  # A median error below which no other method is worth compiling.
_BETTER = 0.85  # Another method must have this share of the error, which 64 entries can just show.


def exact_budget(program: core.ClosedJaxpr) -> float:
    return max(_EXACT_BUDGET, _PER_EQUATION * _length(program))


def _length(program: core.ClosedJaxpr) -> int:
    return sum(1 for _ in equations(program))


@dataclasses.dataclass(frozen=True)
class DefaultCall:
    objective: Objective
    mode: HessianMode
    request: Request
    auto: Auto
    is_inside: bool = False  # Of a larger program. If not, each stage is compiled if it is taken.
    is_brief: bool = False  # Whether its stages take longer to compile than to run.

    def estimate(self) -> Estimate:
        objective, request = self.objective, self.request
        values = objective.function.program.consts, objective.space.point(), request.key
        if not self.is_inside and not (is_bare(*values) and self._is_reduction_known()):
            return compiled(lambda: dataclasses.replace(self, is_inside=True).estimate())
        program, size = objective.function.program, objective.space.size
        cost = _PRODUCT * operations(program)
        is_cheap = size * cost <= exact_budget(program)
        count = request.schedule.shareable(request.num_probes or self._affordable(cost))
        work = cost * (size if is_cheap else count + NUM_ENTRIES)
        is_brief = work <= _BRIEF_PER_EQUATION * _length(program)
        found = dataclasses.replace(self, is_brief=is_brief)._within_budget(is_cheap, count)
        return from_first_device(found, request.schedule.axis_name)

    def _within_budget(self, is_cheap: bool, count: int) -> Estimate:
        """Every entry if that `is_cheap`, and else `count` probes."""
        objective, request = self.objective, self.request
        has_pilot = self.auto._in_its_place(Operator(objective.space, list), request) is None
        kind = Kind.of(objective)
        run = self._run(is_cheap) if has_pilot and not kind.is_network else None
        if is_cheap:
            found = self._stage(exact.every_entry, request) if run is None else run.estimate()
            return self._program(
                _as_exact, self._checked(found), self._description, run is None, self._num_entries
            )
        own = dataclasses.replace(request, num_probes=count, is_checked=False)
        if run is None:
            is_large_transformer = kind.has_attention and objective.space.size > _SMALL_TRANSFORMER
            may_compare = request.num_probes is not None or not is_large_transformer
            return self._by_probes(own, may_compare and count >= _FEWEST_TO_COMPARE)
        silent = dataclasses.replace(own, schedule=self._silent)
        inside = functools.partial(
            self._program, estimate_diagonal, objective, self._method, self.mode, silent
        )
        found = self._checked(run.beside(inside, self._description))
        is_exact = _is_exact(self._read(found._looks))
        as_it_is = functools.partial(
            self._program, _as_exact, found, found._description, False, self._num_entries
        )
        return either(
            is_exact,
            when(is_exact, as_it_is, differentiable=True),
            when(~is_exact, lambda: self._calibrated(found), differentiable=True),
        )

    def _checked(self, found: Estimate) -> Estimate:
        request = dataclasses.replace(self.request, schedule=self._silent)
        return self._stage(_with_product_error, request, found) if request.is_checked else found

    def _is_reduction_known(self) -> bool:
        """Whether `reduce` closes over no tracer."""
        once = traced(lambda: self.request.reduce(self.objective.space.zeros()))
        return is_bare(once.program.consts)

    @property
    def _method(self) -> Method:
        """In a sum the entries' biases would add up, while their noise cancels."""
        return LocalCurvature() if self.request.reduction is None else CurvaturePropagation()

    @property
    def _description(self) -> Description:
        method = self._method
        return self.request.description(self.objective.space, method._law, type(method).__name__)

    @property
    def _silent(self) -> Schedule:
        return dataclasses.replace(self.request.schedule, progress=None)

    @property
    def _num_entries(self) -> int:
        """Those to calibrate on. A sum needs none, since its method has no bias."""
        return self._silent.shareable(NUM_ENTRIES) if self.request.reduction is None else 0

    def _affordable(self, cost: float) -> int:
        fewest = _FEWEST if self.request.reduction is None else _FEWEST_FOR_SUMS
        return max(1 << int(math.log2(min(max(_PROBE_BUDGET / cost, 1), _MOST))), fewest)

    def _run(self, is_cheap: bool) -> Run:
        arguments, max_bytes = (self.objective, self.mode), self.auto.max_bytes
        if self.is_inside:
            run = Run.traced(*_joined_hessian(*arguments, self.request), max_bytes)
        else:
            run = Run(self.objective.space, self.request, max_bytes, _joined_hessian, arguments)
        return dataclasses.replace(run, is_cheap=is_cheap)

    def _by_probes(self, request: Request, compares: bool) -> Estimate:
        def by(method: Method, request: Request) -> Estimate:
            return self._program(estimate_diagonal, self.objective, method, self.mode, request)

        found, count = by(self._method, request), request.budget(self._method)
        if not compares or found._description.law != "biased":
            return self._calibrated(found)
        # The method is chosen on entries of its own, so that the interval keeps its guarantee.
        number, silent = self._num_entries, dataclasses.replace(request, schedule=self._silent)
        to_choose, to_calibrate, columns = self._stage(_twice_the_columns, silent, number)
        error, noise, of_plain = self._read(
            self._program(_errors, found, to_choose, columns[0], count)
        )

        def instead(is_wanted: Any, method: Method, way: Choice) -> Estimate:
            def run() -> Estimate:
                return self._program(_in_place_of, by(method, silent), found, way)

            return when(is_wanted, run, differentiable=True)

        # The other methods have no bias, but more noise, except where a diagonal outweighs its row.
        is_plain = (error > _CLOSE) & (of_plain < _BETTER * error)
        best = either(is_plain, instead(is_plain, Rademacher(), ways.PROBES), found)
        least = either(is_plain, of_plain, error)
        is_worth_trying = (least > _CLOSE) & (noise < _BETTER**2 * least)
        if (
            other := instead(is_worth_trying, CurvaturePropagation(), ways.PROPAGATION)
        ) is not None:
            of_other = self._read(self._program(_errors, other, to_choose, columns[0], count))[1]
            best = either(is_worth_trying & (of_other < least), other, best)
        return self._program(_calibrated_after, best, to_calibrate, columns[1], number)

    def _calibrated(self, found: Estimate) -> Estimate:
        if not self._num_entries:  # The leaves are those of an exact result.
            return found if found._bias else self._checked(found)
        request = dataclasses.replace(self.request, num_probes=None, schedule=self._silent)
        return self._stage(_calibrate, request, found, self._num_entries)

    def _stage(self, function: Callable[..., Result], *more: Any) -> Result:
        return self._program(function, self.objective, self.mode, *more)

    def _program(self, function: Callable[..., Result], *arguments: Any) -> Result:
        if self.is_inside:
            return function(*arguments)
        return compiled(function, *arguments, is_brief=self.is_brief)

    def _read(self, tree: Result) -> Result:
        return jax.lax.stop_gradient(tree) if self.is_inside else jax.device_get(tree)


def _joined_hessian(
    objective: Objective, mode: HessianMode, request: Request
) -> tuple[Operator, Request]:
    return joined(hessian_operator(objective, mode), request)


def _with_product_error(
    objective: Objective, mode: HessianMode, request: Request, found: Estimate
) -> Estimate:
    return with_product_error(*_joined_hessian(objective, mode, request), Auto(), found)


def _is_exact(stored_looks: Any) -> Any:
    units, search = (np.float32(2.0 ** -ways.number(x)) for x in (ways.UNIT_VECTORS, ways.SEARCH))
    return (stored_looks == units) | (stored_looks == search)


def _as_exact(
    found: Estimate, description: Description, by_units: bool, num_entries: int
) -> Estimate:
    if by_units:
        found = dataclasses.replace(
            found, _looks=looks.of_choice(jnp.int32(ways.number(ways.UNIT_VECTORS)))
        )
    found = found._described(description)
    return as_calibrated(found, num_entries) if num_entries else found


def _in_place_of(other: Estimate, first: Estimate, way: Choice) -> Estimate:
    return other._in_place_of(first, way)


def _calibrate(
    objective: Objective, mode: HessianMode, request: Request, found: Estimate, count: int
) -> Estimate:
    places = drawn_places(request.key, objective.space, count)
    return calibrated(found, places, exact.some_entries(objective, mode, request.schedule, places))


def _twice_the_columns(
    objective: Objective, mode: HessianMode, request: Request, count: int
) -> tuple[Places, Places, tuple[jax.Array, jax.Array]]:
    """Places that are even over the parameters, `calibrate`'s own, and the columns at each."""
    space = objective.space
    words = threefry.words(
        threefry.subkey(request.key, 3, 0), jnp.int32(0), jnp.arange(count, dtype="u4")
    )
    to_choose = Places.numbered((words % space.size).astype(jnp.int32), space.shapes)
    to_calibrate = drawn_places(request.key, space, count)
    both = jax.tree.map(lambda *x: jnp.concatenate(x), to_choose, to_calibrate)
    columns = exact.some_columns(objective, mode, request.schedule, both)
    return to_choose, to_calibrate, (columns[:count], columns[count:])


def _calibrated_after(found: Estimate, places: Places, columns: jax.Array, spent: int) -> Estimate:
    found = dataclasses.replace(found, num_probes=found.num_probes + spent)
    return calibrated(found, places, columns[:, 0])


def _errors(found: Estimate, places: Places, columns: jax.Array, count: int) -> jax.Array:
    """Median relative errors: its own, that of its noise, and that of `count` plain probes."""
    value, stderr = (places.read(jax.tree.leaves(x)) for x in (found.value, found.stderr))
    entry, norm = columns.astype(value.dtype).T
    of_plain = norm * norms.root(1 - (entry / jnp.where(norm > 0, norm, 1)) ** 2) / count**0.5
    # The median size of a normal error is two thirds of its standard error.
    errors = jnp.stack([jnp.abs(value - entry), 2 / 3 * stderr, 2 / 3 * of_plain])

    def median(error: jax.Array) -> jax.Array:
        return measured.median_and_range(
            measured.relative(error, value, entry), jnp.ones_like(error)
        )[0]

    return jax.vmap(median)(errors)
