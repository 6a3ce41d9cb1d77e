"""The stages of `Auto`. Each takes the operator and the request, and can be compiled alone."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics import looks, norms
from jaxdiag._core.statistics.description import Choice
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.moments import Moments
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.places import Places
from jaxdiag._core.vectors.trees import PyTree
from jaxdiag._operators.methods.auto import passes, pilot, ways
from jaxdiag._operators.methods.auto.pilot import Pilot
from jaxdiag._operators.methods.auto.plan import Plan
from jaxdiag._operators.methods.auto.products import SWEEPS, Products
from jaxdiag._operators.methods.base import Request
from jaxdiag._operators.methods.low_rank import deflated
from jaxdiag._operators.methods.low_rank.deflated import Factors
from jaxdiag._operators.methods.low_rank.projection import projected
from jaxdiag._operators.methods.normalized_gaussian import reduced
from jaxdiag._operators.methods.rademacher import Rademacher
from jaxdiag._programs.tracing.programs import traced

Result = TypeVar("Result")

FIT_PROBES = 48

_LEAST_BLOCK = 16


class Fit(NamedTuple):
    factors: Factors
    is_subtracted: jax.Array


def with_products(
    operator: Operator,
    request: Request,
    fit: Fit | None,
    function: Callable[..., Result],
    *more: Any,
) -> Result:
    return function(Products.traced(_without(fit, operator), request), *more)


def multiply(operator: Operator, request: Request, fit: Fit | None, rows: jax.Array) -> jax.Array:
    return Products.traced(_without(fit, operator), request).of_rows(rows)


def fit(operator: Operator, request: Request, projects: bool) -> Factors:
    make = projected if projects else deflated.fitted
    return make(operator, request.key, FIT_PROBES, Schedule(request.schedule.batch_size))


def fit_cost(plan: Plan) -> jax.Array:
    return FIT_PROBES * (plan.tries_fit.astype(np.int32) + plan.projects.astype(np.int32))


def fit_and_columns(
    operator: Operator, request: Request, projects: bool, places: jax.Array
) -> tuple[Factors, jax.Array]:
    """A low-rank M, and its columns at the pilot's `places`."""
    space, factors = operator.space, fit(operator, request, projects)
    low_rank = Operator(space, lambda v: space.generate(Factors.times, factors, v))
    is_place = jnp.arange(space.size, dtype=jnp.int32)[None] == places[:, None]
    return factors, jax.vmap(low_rank.on_flat_vector)(is_place.astype(jnp.float32))


def error_at_pilot(operator: Operator, _: Request, value: PyTree, taken: Pilot) -> jax.Array:
    """The relative error of another method's `value`, on the pilot's exact entries."""
    found = Places.numbered(taken.places, operator.space.shapes).read(
        operator.space.join(jax.tree.leaves(value))
    )
    exact = taken.images[np.arange(pilot.COLUMNS), taken.places]
    return norms.batch_norm(found.astype(exact.dtype) - exact) / norms.batch_norm(exact)


def _without(fit: Fit | None, operator: Operator) -> Operator:
    if fit is None:
        return operator
    return deflated.with_same_diagonal(operator, fit.factors, fit.is_subtracted)


def _labelled(
    estimate: Estimate, plan: Plan, cases: dict[Choice, Any], otherwise: Choice
) -> Estimate:
    """With the first of the ways whose case holds, and with the products that came before it."""
    numbers = [ways.number(way) for way in cases]
    number = jnp.select(list(cases.values()), numbers, ways.number(otherwise))
    num_probes = estimate.num_probes + pilot.PRODUCTS + fit_cost(plan)
    return dataclasses.replace(estimate, num_probes=num_probes, _looks=looks.of_choice(number))


def by_probes(operator: Operator, request: Request, fit: Fit | None, plan: Plan) -> Estimate:
    """They come in blocks, so that one program serves with and without the cost of a fit."""
    total = request.budget(Rademacher())
    block = math.lcm(
        FIT_PROBES if total >= 5 * FIT_PROBES else _LEAST_BLOCK, request.schedule.num_devices
    )
    most = max((total - pilot.PRODUCTS) // block, 1)
    blocks = jnp.maximum((total - pilot.PRODUCTS - fit_cost(plan)) // block, 1)
    request = dataclasses.replace(request, num_probes=block)
    average = Rademacher()._average(_without(fit, operator), request)

    def add(number: jax.Array, state: Moments) -> Moments:
        def more() -> Moments:
            return average.take(state, number * block, block)

        return jax.lax.cond(number < blocks, more, lambda: state)

    state = jax.lax.fori_loop(0, most, add, varying_like(average.start(), blocks))
    request.schedule.report(total - pilot.PRODUCTS, total, state)
    found = Rademacher()._result(average.read(state), operator.space, request)
    return _labelled(found, plan, {ways.FIT: fit is not None and fit.is_subtracted}, ways.PROBES)


def of_passes(
    operator: Operator, request: Request, found: passes.Found, is_fitted: jax.Array, plan: Plan
) -> Estimate:
    cases = {
        ways.UNIT_VECTORS: plan.start.is_units,
        ways.UNFINISHED_SEARCH: found.num_open > 0,
        ways.SEARCH: plan.is_search,
        ways.FIT_AND_LATTICE: is_fitted,
    }
    return _labelled(_estimate(found, operator, request), plan, cases, ways.LATTICE)


def by_layout(
    operator: Operator,
    request: Request,
    fit: Fit | None,
    like: jax.Array,
    layout: passes.Layout,
    limit: int,
) -> Estimate:
    found = with_products(operator, request, fit, passes.repeated, like, layout, limit)
    return _estimate(found, operator, request)


def _estimate(found: passes.Found, operator: Operator, request: Request) -> Estimate:
    """It has the types and the description of an estimate by plain probes."""
    space = operator.space
    images = traced(lambda: operator.apply(space.zeros())).output
    dtypes = [trees.wide_dtype(x.dtype, y.dtype) for x, y in zip(space.specs, images, strict=True)]
    value = space.from_flat(found.parts[0], dtypes)
    error = norms.hypot(found.parts[1], found.parts[2]) / math.sqrt(2)
    stderr = space.from_flat(error, [trees.real_dtype(dtype) for dtype in dtypes])
    moments = Moments.from_stderr(jnp.int32(SWEEPS), value, stderr, None)
    products = SWEEPS * found.layout.num_colors
    if request.reduction is not None:
        moments = reduced(moments, request.reduction, request)
    estimate = Rademacher()._result(moments, space, request, products)
    if request.reduction is None or not request.reduction.is_trace:
        return estimate
    # A trace's error is known from those of all the entries, and so has many degrees of freedom.
    return dataclasses.replace(estimate, _count=products)
