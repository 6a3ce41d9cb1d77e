"""Taking a loss's value and gradient from the passes that estimate its Hessian's diagonal."""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.hoisting import hoisted
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.runtime.spelling import for_loops
from jaxdiag._core.sampling.average import Average
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.moments import Moments
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._curvature.backprop import budget
from jaxdiag._curvature.backprop.backward import gradients_and_diagonals
from jaxdiag._curvature.backprop.plan import Plan
from jaxdiag._curvature.backprop.state import Pass
from jaxdiag._curvature.backprop.tape import Tape
from jaxdiag._curvature.hessian_products import first_order, may_store_intermediates, operator_of
from jaxdiag._curvature.objective import Objective
from jaxdiag._curvature.propagation.method import Propagating, estimate_diagonal
from jaxdiag._operators.methods.base import Method, Probing, Request, joined
from jaxdiag._operators.methods.rademacher import Rademacher
from jaxdiag._programs.dataflow.graph import Graph
from jaxdiag._programs.tracing.programs import Traced, traced

LossAndAux: TypeAlias = Traced[tuple[jax.Array, Vector]]


class Evaluation(NamedTuple):
    value: jax.Array
    aux: Vector
    gradient: Vector


def value_and_gradient(whole: LossAndAux, point: Vector) -> Evaluation:
    (value, aux), gradient = jax.value_and_grad(whole, has_aux=True)(point)
    return Evaluation(value, aux, gradient)


def evaluate(
    whole: LossAndAux, objective: Objective, method: Method, request: Request
) -> tuple[Evaluation, Estimate]:
    """`objective` is `whole` without its aux."""
    if not isinstance(method, Propagating):
        return _by_products(whole, objective, method, request)
    graph = Graph.of(whole.program, nested=True)
    # The aux must stay out of the plan, or its operations would count as blocks of the loss.
    for_loss = graph.needed(graph.outputs[:1])
    in_loss = set(for_loss)
    for_aux = [op for op in graph.ops if op not in in_loss]
    of_aux = dataclasses.replace(graph, ops=for_aux, outputs=graph.outputs[1:])
    graph.ops, graph.outputs = for_loss, graph.outputs[:1]
    plan = method._plan_or_warn(objective, graph)
    if plan is None:
        return _by_products(whole, objective, Rademacher(), request)
    found, moments = _by_engine(
        plan, of_aux, objective.space.point(), request, request.budget(method)
    )
    return found, method._result(moments, objective.space, request)


def _by_engine(
    plan: Plan, of_aux: Graph, point: Vector, request: Request, count: int
) -> tuple[Evaluation, Moments]:
    """The first batch of probes brings the gradient back with it."""
    schedule, keeps_samples = request.schedule, request.reduction is not None
    size = min(schedule.batch_size or budget.probes_at_once(plan, count, keeps_samples), count)

    def one_pass(indices: jax.Array) -> tuple[Evaluation, Moments]:
        graph = plan.graph
        tape = Tape.record(graph, dict(zip(graph.inputs, point, strict=True)), plan.active)
        whole = Pass(plan, indices, request.key, keeps_samples, reaches_weights=True)
        gradient, diagonals = gradients_and_diagonals(whole, tape)
        aux = Tape.record(of_aux, tape.values, set()).outputs()
        found = Evaluation(tape.outputs()[0], aux, gradient)
        return found, budget.moments_of(diagonals, len(indices), request.reduction)

    indices = schedule.indices(0, size)
    if size == count:
        found, moments = one_pass(indices)
        schedule.report(count, count, moments)
        return found, moments
    shared = hoisted(for_loops(traced(one_pass, indices)))
    found, first = shared(indices)
    rest = Average.of_batches(
        lambda later: (shared if len(later) == size else one_pass)(later)[1], count, size, schedule
    )
    return found, rest.read(rest.take(rest.summarize(first), size, count - size))


def _by_products(
    whole: LossAndAux, objective: Objective, method: Method, request: Request
) -> tuple[Evaluation, Estimate]:
    space, order = objective.space, first_order(objective, "auto")

    def gradient(point: Vector) -> tuple[Vector, Evaluation]:
        found = value_and_gradient(whole, point)
        return found.gradient, found

    point, is_forward = space.point(), order == "forward_over_reverse"
    if is_forward and isinstance(method, Probing) and request.num_probes == 1:
        # The method will ask for this one product, so it is taken beside the gradient.
        probe = varying_like(method._draw(request.key, jnp.int32(0), space), point)
        _, image, found = jax.jvp(gradient, (point,), (probe,), has_aux=True)
        operator = operator_of(objective, lambda _: image)
    elif is_forward and may_store_intermediates(objective, point):
        _, product, found = jax.linearize(gradient, point, has_aux=True)
        operator = operator_of(objective, product)
    elif order == "reverse_over_reverse":
        _, pull_back, found = jax.vjp(gradient, point, has_aux=True)
        operator = operator_of(objective, lambda v: pull_back(v)[0])
    else:  # Each product runs the loss again, as `remat` asks.
        return gradient(point)[1], estimate_diagonal(objective, method, order, request)
    return found, method._estimate(*joined(operator, request))
