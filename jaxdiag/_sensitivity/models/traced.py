"""A model that JAX can trace: its value and Jacobian at one point, by whichever mode suits it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.modes import REFUSALS
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import unbatched
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._operators.estimators.jacobian import value_and_jacobian
from jaxdiag._programs.dataflow import continuity
from jaxdiag._programs.tracing import programs
from jaxdiag._programs.tracing.control_flow import Control, contains
from jaxdiag._programs.tracing.programs import Traced, traced
from jaxdiag._sensitivity.models.outputs import Outputs, by_point, joined
from jaxdiag._sensitivity.points.inputs import Point

_READ_LIMIT = 2**16
_ON_HOST = ' For NumPy code or a simulator, pass `mode="finite_difference"`.'


@dataclasses.dataclass(frozen=True)
class TracedModel:
    function: Traced[tuple[jax.Array, Outputs | None]]
    mode: str
    is_noisy: bool  # Whether it draws numbers outside JAX, which tracing freezes.
    max_batch: int = 2048  # Models of a few scalars need wide batches to hide the loop.

    @classmethod
    def of(
        cls,
        f: Callable[[Any], Any],
        space: Space,
        example: Point,
        mode: str,
        *,
        discrete: bool,
        vectorized: bool = False,
    ) -> "TracedModel":
        def call(x: Vector, companions: dict[int, jax.Array] | None) -> Any:
            with unbatched("f", "point", alternative=_ON_HOST):
                given = [leaf[None] for leaf in x] if vectorized else x
                output = f(space.with_leaves(companions or {}).argument(given))
            if vectorized:
                output = jax.tree.map(lambda y: y[0], by_point(output, 1))
            return joined(output, jnp, discrete=discrete)

        once, again = (traced(call, example.x, example.companions) for _ in range(2))
        return cls(once, mode, _numbers_in(once.program) != _numbers_in(again.program))

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.function.output[0].shape

    @property
    def offset(self) -> np.ndarray:
        """As in `HostModel`. Here the values are f's own."""
        return np.zeros(self.output_shape)

    @property
    def scale(self) -> np.ndarray:
        return np.ones(self.output_shape)

    @property
    def may_jump(self) -> bool:
        """A `custom_vjp` may clip the gradient, which then misses changes as it misses a jump."""
        program = self.function.program
        return continuity.may_jump(program) or contains(program, Control.CUSTOM_VJP)

    def differentiated(self) -> Traced[tuple[jax.Array, jax.Array]] | None:
        """The flattened outputs, and their derivatives with a row for each input.

        It is None if JAX can take no derivative. A `mode` that the user chose must work.
        """

        def both(*x: jax.Array) -> tuple[jax.Array, jax.Array]:
            y, jacobian = self.value_and_jacobian(Point(list(x)))
            y = trees.widen(y.ravel(), *x)
            rows = [g.reshape(y.size, -1).astype(y.dtype) for g in jacobian]
            return y, jnp.concatenate(rows, 1).T

        try:
            return traced(both, *self.function.program.in_avals)
        except REFUSALS:
            if self.mode != "auto":
                raise
            return None

    @property
    def outputs(self) -> Outputs | None:
        return self.function.output[1]

    @property
    def dtype(self) -> np.dtype:
        return self.function.output[0].dtype

    @property
    def eps(self) -> float:
        """The rounding unit of its values."""
        return float(jnp.finfo(self.dtype).eps)

    def value(self, point: Point) -> jax.Array:
        return self.function(point.x, point.companions)[0]

    def value_and_jacobian(self, point: Point) -> tuple[jax.Array, Vector]:
        """Each leaf of the Jacobian has the output's axes first."""

        def model(x: Vector) -> jax.Array:
            return self.value(point._replace(x=x))

        count = self.function.output[0].size
        return value_and_jacobian(model, point.x, count, self.mode, "f", _ON_HOST)


def _numbers_in(program: core.ClosedJaxpr) -> list[bytes]:
    """Its literals, and those of its constants that are quick to read."""
    equations = list(programs.equations(program))
    bodies = [program, *(body for eqn in equations for body in programs.bodies(eqn))]
    atoms = [x for eqn in equations for x in eqn.invars] + list(program.jaxpr.outvars)
    found = [x.val for x in atoms if isinstance(x, core.Literal)]
    found += [x for body in bodies for x in body.consts]
    arrays = (
        checks.on_host(x) if np.size(x) <= _READ_LIMIT else None for x in found if not _is_key(x)
    )
    return [x.tobytes() for x in arrays if x is not None]


def _is_key(value: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
