"""The ways to get Hessian and Jacobian products from the derivatives that a function has."""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._curvature.objective import Objective
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stream import Stream
from jaxdiag._tracing import programs
from jaxdiag._tracing.derivatives import first_that_traces
from jaxdiag._tracing.primitives import Trait
from jaxdiag._tracing.sharding import varying_like
from jaxdiag._vectors import trees
from jaxdiag._vectors.operator import Operator
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Vector

Product = Callable[[Vector], Vector]

_DIFFRAX = (
    " diffrax's default adjoint has no second derivative: pass `adjoint=diffrax.DirectAdjoint()` "
    "to `diffeqsolve`, or for a few parameters `adjoint=diffrax.ForwardMode()`."
)


def _forward_over_reverse(objective: Objective, point: Vector) -> Product:
    return jax.linearize(jax.grad(objective.function), point)[1]


def _reverse_over_reverse(objective: Objective, point: Vector) -> Product:
    pull_back = jax.vjp(jax.grad(objective.function), point)[1]
    return lambda v: pull_back(v)[0]


def _slope(objective: Objective, v: Vector) -> Callable[[Vector], jax.Array]:
    return lambda point: jax.jvp(objective.function, (point,), (v,))[1]


def _reverse_over_forward(objective: Objective, point: Vector) -> Product:
    return lambda v: jax.grad(_slope(objective, v))(point)


def _by_entries(entry: Callable[[Vector], jax.Array], space: Space) -> Vector:
    """The vector whose entry i is `entry(eᵢ)`."""
    flat = Stream.of(space.unit_vector, entry, space.size, Schedule()).stack()
    return space.cast(trees.unflatten(flat, space.shapes))


def _forward_over_forward(objective: Objective, point: Vector) -> Product:
    """Costs n passes a product, but is the only order that `while_loop` allows."""
    space = objective.space

    def product(v: Vector) -> Vector:
        def entry(e: Vector) -> jax.Array:
            return jax.jvp(_slope(objective, v), (point,), (e,))[1]

        return _by_entries(entry, space)

    return product


_ORDERS = {  # Fastest first.
    "forward_over_reverse": _forward_over_reverse,
    "reverse_over_reverse": _reverse_over_reverse,
    "reverse_over_forward": _reverse_over_forward,
    "forward_over_forward": _forward_over_forward,
}


def check_mode(mode: str) -> None:
    checks.choice("mode", mode, ["auto", *_ORDERS])


def hessian_operator(objective: Objective, mode: str) -> Operator:
    """The Hessian. Whatever does not depend on the vector is computed here, once."""
    point = objective.space.point()
    order = first_that_traces(
        mode,
        _ORDERS,
        lambda order: order(objective, point)([jnp.zeros_like(x) for x in point]),
        "loss",
        _DIFFRAX if "diffrax" in sys.modules else "",
    )
    product = order(objective, point)

    def apply(v: Vector) -> Vector:
        return product([varying_like(x, like) for x, like in zip(v, point, strict=True)])

    # A custom rule, such as a straight-through one, need not be the gradient of anything.
    has_rules = programs.contains(objective.function.program, Trait.CUSTOM_RULE)
    return Operator(objective.space, apply, "likely" if has_rules else "known")


Linearized = tuple[Vector, Product, Product]
"""A function's value, v ↦ Jv, and c ↦ Jᵀc."""


def _both_modes(function: Product, space: Space) -> Linearized:
    value, push = jax.linearize(function, space.point())
    transpose = jax.linear_transpose(push, space.point())
    return value, push, lambda c: transpose(c)[0]


def _reverse_alone(function: Product, space: Space) -> Linearized:
    value, pull_back = jax.vjp(function, space.point())
    transpose = jax.vjp(lambda c: pull_back(c)[0], [jnp.zeros_like(y) for y in value])[1]
    return value, lambda v: transpose(v)[0], lambda c: pull_back(c)[0]


def _forward_alone(function: Product, space: Space) -> Linearized:
    """Costs n passes a product, but is all that `while_loop` allows."""

    def push(v: Vector) -> Vector:
        return jax.jvp(function, (space.point(),), (v,))[1]

    def pull(cotangent: Vector) -> Vector:
        def entry(e: Vector) -> jax.Array:
            return trees.total([trees.times(c, y) for c, y in zip(cotangent, push(e), strict=True)])

        return _by_entries(entry, space)

    return function(space.point()), push, pull


def jacobian_products(function: Product, space: Space, name: str) -> Linearized:
    """`function` at the point of `space`, linearized in the fastest way that it allows."""

    def attempt(way: Callable[[Product, Space], Linearized]) -> Vector:
        _, push, pull = way(function, space)
        return pull(push(space.point()))

    ways = {"both modes": _both_modes, "reverse": _reverse_alone, "forward": _forward_alone}
    return first_that_traces("auto", ways, attempt, name)(function, space)
