"""The ways to get Hessian products from the derivatives that a function has."""

import sys
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.modes import REFUSALS, first_that_traces
from jaxdiag._core.runtime.sharding import on_mesh, varying_like
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.trees import Vector, VectorMap
from jaxdiag._curvature.objective import Objective
from jaxdiag._operators.estimators.jacobian import by_entries
from jaxdiag._programs.tracing.control_flow import Control, contains
from jaxdiag._programs.tracing.programs import traced

HessianMode: TypeAlias = Literal[
    "auto",
    "forward_over_reverse",
    "reverse_over_reverse",
    "reverse_over_forward",
    "forward_over_forward",
]

_NEGLIGIBLE_BYTES = 128 * 2**20
_DIFFRAX = (
    " diffrax's default adjoint has no second derivative: pass `adjoint=diffrax.DirectAdjoint()` "
    "to `diffeqsolve`, or for a few parameters `adjoint=diffrax.ForwardMode()`."
)


def _forward_over_reverse(objective: Objective, point: Vector) -> VectorMap:
    return lambda v: jax.jvp(jax.grad(objective.function), (point,), (v,))[1]


def _linearized(objective: Objective, point: Vector) -> VectorMap:
    """The same products in two thirds of the work, from the gradient's stored intermediates."""
    return jax.linearize(jax.grad(objective.function), point)[1]


def may_store_intermediates(objective: Objective, point: Vector) -> bool:
    """Storing them undoes `remat`, so where there is one they must be too small to matter."""
    program = objective.function.program
    if not contains(program, Control.REMAT | Control.CUSTOM_RULE):
        return True
    try:
        stored = traced(lambda: jax.tree.leaves(_linearized(objective, point))).output
    except REFUSALS:  # JAX cannot linearize every custom rule that it can push a vector through.
        return False
    size = sum(x.size * x.dtype.itemsize for x in stored)
    return size <= _NEGLIGIBLE_BYTES or not contains(program, Control.REMAT)


def _reverse_over_reverse(objective: Objective, point: Vector) -> VectorMap:
    pull_back = jax.vjp(jax.grad(objective.function), point)[1]
    return lambda v: pull_back(v)[0]


def _slope(objective: Objective, v: Vector) -> Callable[[Vector], jax.Array]:
    return lambda point: jax.jvp(objective.function, (point,), (v,))[1]


def second_derivative(objective: Objective, point: Vector, v: Vector) -> jax.Array:
    """vᵀHv, in forward mode alone."""
    return jax.jvp(_slope(objective, v), (point,), (v,))[1]


def _reverse_over_forward(objective: Objective, point: Vector) -> VectorMap:
    return lambda v: jax.grad(_slope(objective, v))(point)


def _forward_over_forward(objective: Objective, point: Vector) -> VectorMap:
    """Costs n passes a product, but is the only order that `while_loop` allows."""

    def product(v: Vector) -> Vector:
        def entry(e: Vector) -> jax.Array:
            return jax.jvp(_slope(objective, v), (point,), (e,))[1]

        return by_entries(entry, point)

    return product


_ORDERS = {  # Fastest first.
    "forward_over_reverse": _forward_over_reverse,
    "reverse_over_reverse": _reverse_over_reverse,
    "reverse_over_forward": _reverse_over_forward,
    "forward_over_forward": _forward_over_forward,
}


def check_mode(mode: HessianMode) -> None:
    checks.choice("mode", mode, ["auto", *_ORDERS])


def first_order(objective: Objective, mode: HessianMode) -> Any:
    """`mode` or, for "auto", the fastest order that the loss allows."""
    point = objective.space.point()
    return first_that_traces(
        mode,
        _ORDERS,
        lambda order: _ORDERS[order](objective, point)([jnp.zeros_like(x) for x in point]),
        "loss",
        _DIFFRAX if "diffrax" in sys.modules else "",
    )


def has_products(objective: Objective) -> bool:
    """Whether JAX can multiply by the Hessian in any order."""
    try:
        first_order(objective, "auto")
    except ValueError:
        return False
    return True


def hessian_operator(objective: Objective, mode: HessianMode, *, reused: bool = True) -> Operator:
    """The Hessian. If it is `reused`, what does not depend on the vector may be computed here."""
    point, order = [on_mesh(x) for x in objective.space.point()], first_order(objective, mode)
    stores = order == "forward_over_reverse" and reused
    make = _linearized if stores and may_store_intermediates(objective, point) else _ORDERS[order]
    return operator_of(objective, make(objective, point))


def operator_of(objective: Objective, product: VectorMap) -> Operator:
    """The Hessian, from a function that multiplies by it."""
    point = objective.space.point()

    def apply(v: Vector) -> Vector:
        return product([varying_like(x, like) for x, like in zip(v, point, strict=True)])

    # A custom rule, such as a straight-through one, need not be the gradient of anything.
    has_rules = contains(objective.function.program, Control.CUSTOM_RULE)
    return Operator(objective.space, apply, "likely" if has_rules else "known")
