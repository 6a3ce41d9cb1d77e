"""A model that JAX can trace: its value and Jacobian at one point, by whichever mode suits it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._estimators.jacobian import value_and_jacobian
from jaxdiag._sensitivity.models.outputs import Outputs, joined
from jaxdiag._sensitivity.points.inputs import Point
from jaxdiag._tracing.programs import Traced, traced
from jaxdiag._vectors.operator import unbatched
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Vector

_ON_HOST = ' For NumPy code or a simulator, pass `mode="finite_difference"`.'


@dataclasses.dataclass(frozen=True)
class TracedModel:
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

        return cls(traced(call, example.x, example.companions), mode)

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

        count = self.function.output[0].size
        return value_and_jacobian(model, point.x, count, self.mode, "f", _ON_HOST)
