"""The four ways to get Hessian-vector products from two derivatives."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag._curvature.objective import Objective
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stream import Stream
from jaxdiag._tracing.derivatives import first_that_traces
from jaxdiag._tracing.sharding import varying_like
from jaxdiag._vectors import trees
from jaxdiag._vectors.operator import Operator
from jaxdiag._vectors.trees import Vector

Product = Callable[[Vector], Vector]


def _forward_over_reverse(objective: Objective, point: Vector) -> Product:
    return jax.linearize(jax.grad(objective.function), point)[1]


def _reverse_over_reverse(objective: Objective, point: Vector) -> Product:
    pull_back = jax.vjp(jax.grad(objective.function), point)[1]
    return lambda v: pull_back(v)[0]


def _slope(objective: Objective, v: Vector) -> Callable[[Vector], jax.Array]:
    return lambda point: jax.jvp(objective.function, (point,), (v,))[1]


def _reverse_over_forward(objective: Objective, point: Vector) -> Product:
    return lambda v: jax.grad(_slope(objective, v))(point)


def _forward_over_forward(objective: Objective, point: Vector) -> Product:
    """Costs n passes a product, but is the only order that `while_loop` allows."""
    space = objective.space

    def product(v: Vector) -> Vector:
        def entry(e: Vector) -> jax.Array:
            return jax.jvp(_slope(objective, v), (point,), (e,))[1]

        flat = Stream.of(space.unit_vector, entry, space.size, Schedule()).stack()
        return space.cast(trees.unflatten(flat, space.shapes))

    return product


_ORDERS = {  # Fastest first.
    "forward_over_reverse": _forward_over_reverse,
    "reverse_over_reverse": _reverse_over_reverse,
    "reverse_over_forward": _reverse_over_forward,
    "forward_over_forward": _forward_over_forward,
}


@dataclasses.dataclass(frozen=True)
class Hessian(Operator):
    objective: Objective = dataclasses.field(kw_only=True)


def hessian_operator(objective: Objective, mode: str) -> Hessian:
    """The Hessian. Whatever does not depend on the vector is computed here, once."""
    point = objective.space.point()
    order = first_that_traces(
        mode,
        _ORDERS,
        lambda order: order(objective, point)([jnp.zeros_like(x) for x in point]),
        "loss",
    )
    product = order(objective, point)

    def apply(v: Vector) -> Vector:
        return product([varying_like(x, like) for x, like in zip(v, point, strict=True)])

    return Hessian(objective.space, apply, self_adjoint=True, objective=objective)
