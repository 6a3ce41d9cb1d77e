"""Pulling gradients back through one operation, by JAX's own rules."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._tracing import primitives, programs
from jaxdiag._tracing.graph import Op
from jaxdiag._tracing.primitives import Trait
from jaxdiag._vectors.trees import Vector


@dataclasses.dataclass(frozen=True)
class Derivative:
    """An operation at given operands, as a function of the active ones."""

    op: Op
    positions: list[int]  # Of the active operands.
    results: list[int]  # The active results' values.
    function: Callable[[Vector], tuple[Vector, list[Any]]]  # The active results, and all.
    point: Vector
    outputs: list[Any]
    pull_back: Callable[[Vector], tuple[Vector]]

    @classmethod
    def of(cls, op: Op, operands: Sequence[Any], active: set[int]) -> "Derivative":
        positions = [i for i, v in enumerate(op.inputs) if v in active]

        def function(point: Vector) -> tuple[Vector, list[Any]]:
            varied = dict(zip(positions, point, strict=True))
            outputs = op.apply([varied.get(i, x) for i, x in enumerate(operands)])
            return [x for v, x in zip(op.outputs, outputs, strict=True) if v in active], outputs

        point = [jnp.asarray(operands[i]) for i in positions]
        _, pull_back, outputs = jax.vjp(function, point, has_aux=True)
        results = [v for v in op.outputs if v in active]
        return cls(op, positions, results, function, point, outputs, pull_back)

    def pull_streams(self, streams: Vector, gradient: Vector | None) -> Vector:
        """Pulls back arrays of shape (sides, probes, …).

        In a Hessian, Jᵀ·M·J, a custom rule makes the two Jacobians differ. The left one is the
        rule, linearized at the `gradient` that it is given: it need not be linear, as when it
        clips. The right one differentiates the value that the rule returned.
        """
        if gradient is None or not _has_rule(self.op):
            leading = streams[0].shape[:2]
            rows = [x.reshape(-1, *x.shape[2:]) for x in streams]
            return [x.reshape(leading + x.shape[1:]) for x in jax.vmap(self.pull_back)(rows)[0]]
        left = self.pull_back
        if any(primitives.name(eqn) == "custom_vjp_call" for eqn in programs.within(self.op.eqn)):
            left = jax.linearize(self.pull_back, gradient)[1]
        right = jax.vjp(lambda x: jax.vjp(self.function, x, has_aux=True)[0], self.point)[1]
        (u,) = jax.vmap(left)([x[0] for x in streams])
        (w,) = jax.vmap(right)([x[1] for x in streams])
        return [jnp.stack(sides) for sides in zip(u, w, strict=True)]


def _has_rule(op: Op) -> bool:
    return any(primitives.has(eqn, Trait.CUSTOM_RULE) for eqn in programs.within(op.eqn))
