"""A user's loss as a scalar function of its floating-point parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._core import checks, trees
from jaxdiag._core.compiled import traced
from jaxdiag._core.operator import tracing
from jaxdiag._core.trees import PyTree, Space, Vector

_USAGE = "is called as `loss(params, *args)`. To pass it one batch, write `args=(batch,)`."


def parameter_space(params: PyTree) -> Space:
    space = Space.of(params, "params")
    for i, path, spec in zip(space.active, space.paths, space.specs, strict=True):
        if isinstance(space.leaves[i], jax.ShapeDtypeStruct):
            raise TypeError(f"`params{path}` is only a shape. Curvature needs the values.")
        if trees.is_complex(spec):
            raise TypeError(
                f"`params{path}` is complex, where a real loss has no single second derivative. "
                "Pass its real and imaginary parts as separate leaves."
            )
    return space


@dataclasses.dataclass(frozen=True)
class Objective:
    space: Space
    function: Callable[[Vector], jax.Array]

    @classmethod
    def of(
        cls,
        loss: Callable[..., Any],
        params: PyTree,
        args: Any = (),
        has_aux: bool = False,
        name: str = "loss",
    ) -> "Objective":
        checks.function(name, loss)
        if not isinstance(args, tuple | list):
            raise TypeError(
                f"`args` must be a tuple, got {checks.describe(args)}. Write `args=(batch,)`."
            )
        space = parameter_space(params)

        def function(point: Vector) -> jax.Array:
            with tracing(name, _USAGE if name == "loss" else "is given the parameters alone."):
                output = loss(space.argument(point), *args)
            if has_aux:
                if not isinstance(output, tuple | list) or len(output) != 2:
                    raise TypeError(
                        f"With `has_aux=True`, `{name}` must return a pair (scalar, aux), got "
                        f"{checks.describe(output)}."
                    )
                output = output[0]
            return scalar(output, name, "Sum or average it, or pass `has_aux=True` for a pair.")

        return cls(space, traced(function, space.point())[0])


def scalar(output: Any, name: str, fix: str) -> jax.Array:
    if not trees.is_inexact(output) or jnp.ndim(output) or jnp.iscomplexobj(output):
        raise TypeError(
            f"`{name}` must return a real floating-point scalar, "
            f"got {checks.describe(output)}. {fix}"
        )
    return jnp.asarray(output)
