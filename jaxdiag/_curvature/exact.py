"""Exact entries of a Hessian's diagonal: all of them, or a few."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.modes import can_be_compiled
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import Stream
from jaxdiag._core.statistics import moments, norms
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.moments import Samples
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.places import Places
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._curvature.hessian_products import HessianMode, hessian_operator, second_derivative
from jaxdiag._curvature.objective import Objective
from jaxdiag._operators.estimators.exact_entries import at_unit_vectors
from jaxdiag._operators.methods.base import Request, joined
from jaxdiag._operators.methods.exact import Exact
from jaxdiag._programs.tracing.control_flow import Control, contains


def _has_forward_entries(objective: Objective, mode: HessianMode) -> bool:
    """Whether eᵀHe can be taken in forward mode alone, which needs no backward pass."""
    point, program = objective.space.point(), objective.function.program
    if mode != "auto" or contains(program, Control.CUSTOM_VJP):
        return False
    return can_be_compiled(lambda: second_derivative(objective, point, point))


def every_entry(objective: Objective, mode: HessianMode, request: Request) -> Estimate:
    """Each device takes them all, since they are no samples to share."""
    schedule = dataclasses.replace(request.schedule, axis_name=None)
    request = dataclasses.replace(request, num_probes=None, schedule=schedule)
    if objective.space.shardings or not _has_forward_entries(objective, mode):
        return Exact()._estimate(*joined(hessian_operator(objective, mode), request))
    space, point = objective.space.joined(), objective.space.point()

    def entry(unit_vector: Vector) -> jax.Array:
        along = varying_like(space.split(unit_vector), point)
        return trees.widen(second_derivative(objective, point, along))

    flat = Stream.of(space.unit_vector, entry, space.size, schedule).stack()
    pairs = zip(space.positions(), space.specs, strict=True)
    values = space.anchor([flat[k].astype(trees.wide_dtype(spec.dtype)) for k, spec in pairs])
    request = dataclasses.replace(request, joined=space.grouping)
    found = moments.summarize(Samples([x[None] for x in request.reduce(values)]))
    return Exact()._result(found, space, request, space.size)


def some_entries(
    objective: Objective, mode: HessianMode, schedule: Schedule, places: Places
) -> jax.Array:
    if not _has_forward_entries(objective, mode):
        return some_columns(objective, mode, schedule, places)[:, 0]
    point = objective.space.point()

    def entry(_: Places, unit_vector: Vector) -> jax.Array:
        return trees.widen(second_derivative(objective, point, varying_like(unit_vector, point)))

    return at_unit_vectors(entry, objective.space, places, schedule)


def some_columns(
    objective: Objective, mode: HessianMode, schedule: Schedule, places: Places
) -> jax.Array:
    """For each place, its entry and the norm of its whole column."""
    operator, space = hessian_operator(objective, mode), objective.space.joined()

    def entry(place: Places, unit_vector: Vector) -> jax.Array:
        column = space.join([trees.widen(y) for y in operator.apply(unit_vector)])
        own = place.within(space.grouping).read(column)
        return jnp.stack([own, norms.vector_norm(column).astype(own.dtype)])

    return at_unit_vectors(entry, objective.space, places, schedule)
