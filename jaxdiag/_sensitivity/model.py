"""A model that JAX can trace: its value and Jacobian at one point, by whichever mode suits it."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stream import Stream
from jaxdiag._sensitivity.inputs import Point
from jaxdiag._sensitivity.outputs import Outputs, joined
from jaxdiag._tracing.derivatives import first_that_traces
from jaxdiag._tracing.programs import Traced, traced
from jaxdiag._vectors import trees
from jaxdiag._vectors.operator import unbatched
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import PyTree, Vector

Model: TypeAlias = Callable[[Vector], jax.Array]

_ON_HOST = ' For NumPy code or a simulator, pass `mode="finite_difference"`.'


@dataclasses.dataclass(frozen=True)
class TracedModel:
    space: Space
    function: Traced[tuple[jax.Array, Outputs | None]]
    mode: str
    max_batch: int = 2048  # Models of a few scalars need wide batches to hide the loop.

    @classmethod
    def of(
        cls, f: Callable[[Any], Any], space: Space, example: Point, mode: str, *, discrete: bool
    ) -> "TracedModel":
        def call(x: Vector, companions: dict[int, jax.Array] | None) -> Any:
            with unbatched("f", "point", alternative=_ON_HOST):
                output = f(space.with_leaves(companions or {}).argument(x))
            return joined(output, jnp, discrete=discrete)

        return cls(space, traced(call, example.x, example.companions), mode)

    @property
    def outputs(self) -> Outputs | None:
        return self.function.output[1]

    @property
    def eps(self) -> float:
        """The rounding unit of its values."""
        return float(jnp.finfo(self.function.output[0].dtype).eps)

    def value(self, point: Point) -> jax.Array:
        return self.function(point.x, point.companions)[0]

    def value_and_jacobian(self, point: Point) -> tuple[jax.Array, Vector]:
        """Each leaf of the Jacobian has the output's axes first."""

        def model(x: Vector) -> jax.Array:
            return self.value(point._replace(x=x))

        def attempt(order: Callable[..., tuple[jax.Array, Vector]]) -> tuple[jax.Array, Vector]:
            return order(model, self.space, point.x)

        orders = {"reverse": _reverse, "forward": _forward}
        if self.function.output[0].size > self.space.size:
            orders = dict(reversed(orders.items()))
        return attempt(first_that_traces(self.mode, orders, attempt, "f", _ON_HOST))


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
