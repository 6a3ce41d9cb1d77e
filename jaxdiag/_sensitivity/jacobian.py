"""A model's value and Jacobian at one point, by whichever mode suits it."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stream import Stream
from jaxdiag._tracing.derivatives import first_that_traces
from jaxdiag._tracing.programs import traced
from jaxdiag._vectors import trees
from jaxdiag._vectors.operator import unbatched
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import PyTree, Vector

Model: TypeAlias = Callable[[Vector], jax.Array]


def value_and_jacobian(
    f: Callable[[Any], Any], space: Space, point: Vector, mode: str
) -> tuple[jax.Array, Vector]:
    """Each leaf of the Jacobian has the output's axes first."""

    def model(x: Vector) -> jax.Array:
        with unbatched("f", "point"):
            output = f(space.argument(x))
        return _real_array(output)

    once = traced(model, point)
    orders = {"reverse": _reverse, "forward": _forward}
    if once.output.size > space.size:
        orders = dict(reversed(orders.items()))
    order = first_that_traces(mode, orders, lambda order: order(once, space, point), "f")
    return order(once, space, point)


def _real_array(output: Any) -> jax.Array:
    if isinstance(output, tuple | list) and len({jnp.shape(part) for part in output}) == 1:
        output = jnp.asarray(output)
    if isinstance(output, int):
        output = float(output)
    if not trees.is_inexact(output) or jnp.iscomplexobj(output) or jnp.size(output) == 0:
        raise TypeError(
            f"`f` must return a real floating-point scalar or array, got "
            f"{checks.describe(output)}. Join several outputs with `jnp.stack`."
        )
    return jnp.asarray(output)


def _on_unit_vectors(linear: Callable[[Vector], PyTree], like: Vector) -> PyTree:
    """Streamed, since an identity matrix over a million inputs would not fit."""
    space = Space.of(like, "like")

    def unit_vector(k: jax.Array) -> Vector:
        # Adding zeros gives it the varying mesh axes of `like`.
        return [e + jnp.zeros_like(x) for e, x in zip(space.unit_vector(k), like, strict=True)]

    return Stream.of(unit_vector, linear, space.size, Schedule()).stack()


def _reverse(model: Model, space: Space, point: Vector) -> tuple[jax.Array, Vector]:
    y, pull_back = jax.vjp(model, point)
    if y.ndim == 0:
        return y, pull_back(jnp.ones_like(y))[0]
    rows = _on_unit_vectors(lambda e: pull_back(e[0])[0], [y])
    return y, [row.reshape(y.shape + row.shape[1:]) for row in rows]


def _forward(model: Model, space: Space, point: Vector) -> tuple[jax.Array, Vector]:
    columns = _on_unit_vectors(lambda e: jax.jvp(model, (point,), (e,))[1], point)
    return model(point), trees.unflatten(jnp.moveaxis(columns, 0, -1), space.shapes)
