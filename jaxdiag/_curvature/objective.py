"""A user's loss as a scalar function of its floating-point parameters."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.modes import twice_differentiable
from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import tracing
from jaxdiag._core.vectors.settings import without_settings
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector
from jaxdiag._programs.operations import rule_of
from jaxdiag._programs.operations.effects import Print, writes_to_ref
from jaxdiag._programs.tracing.compat import varying_mesh_axes
from jaxdiag._programs.tracing.programs import Traced, traced
from jaxdiag._programs.tracing.rewriting import Rewrite

_NOT_A_SCALAR = (
    "Sum or average it, or pass `has_aux=True` for a pair. For the Hessian's trace of each of "
    "several outputs, or of a complex one, use `laplacian`."
)


def parameter_space(params: PyTree, name: str = "params") -> Space:
    space = Space.of(params, name)
    for i, path, spec in zip(space.active, space.paths, space.specs, strict=True):
        if isinstance(space.leaves[i], jax.ShapeDtypeStruct):
            raise TypeError(f"`{name}{path}` is only a shape. Curvature needs the values.")
        if trees.is_complex(spec):
            raise TypeError(
                f"`{name}{path}` is complex, where a function has no single derivative. "
                "Pass its real and imaginary parts as separate leaves."
            )
    return space


def space_for(function: Callable[[PyTree], object], params: PyTree, name: str = "params") -> Space:
    """The parameters of `function(params)`, without the Python floats that are its settings."""
    space = parameter_space(params, name)
    return without_settings(space, lambda trial, point: function(trial.argument(point)))


@dataclasses.dataclass(frozen=True)
class Objective:
    space: Space
    function: Traced[jax.Array]

    @classmethod
    def of(
        cls, loss: Callable[[PyTree], object], space: Space, name: str, usage: str = ""
    ) -> "Objective":
        """Traces `loss` at the point of `space`. `name` and `usage` are for error messages."""

        def function(point: Vector) -> jax.Array:
            with tracing(name, usage):
                output = loss(space.argument(point))
            return scalar(output, name, _NOT_A_SCALAR)

        return cls(space.stripped(), twice_differentiable(traced(function, space.point())))

    def without_effects(self) -> "Objective":
        """The loss for a second pass: it prints nothing, and writes to copies of its `Ref`s."""
        silent = Rewrite(lambda eqn: isinstance(rule_of(eqn), Print), lambda *_: [])
        program = silent.retraced(self.function).program
        if not writes_to_ref(program):
            return dataclasses.replace(self, function=Traced(program, self.function.output))
        refs = {i: x[...] for i, x in enumerate(program.consts) if isinstance(x, jax.Ref)}

        def function(point: Vector) -> jax.Array:
            own = [jax.new_ref(refs[i]) if i in refs else x for i, x in enumerate(program.consts)]
            return jax.core.eval_jaxpr(program.jaxpr, own, *point)[0]

        return dataclasses.replace(self, function=traced(function, self.space.point()))

    def at(self, point: Vector) -> "Objective":
        """The same loss at another point."""
        leaves = dict(zip(self.space.active, point, strict=True))
        return dataclasses.replace(self, space=self.space.with_leaves(leaves))

    @property
    def roundoff(self) -> float:
        """The largest rounding unit among the parameters and the loss."""
        return max(float(jnp.finfo(self.function.output.dtype).eps), *self.space.roundoff)

    def varying_axes(self) -> frozenset[AxisName]:
        """The axes of a `shard_map` along which the loss differs between devices."""
        return varying_mesh_axes(self.function.program.out_avals[0])


def scalar(output: Any, name: str, fix: str) -> jax.Array:
    if not trees.is_inexact(output) or jnp.ndim(output) or jnp.iscomplexobj(output):
        raise TypeError(
            f"`{name}` must return a real floating-point scalar, "
            f"got {checks.describe(output)}. {fix}"
        )
    return jnp.asarray(output)


def with_arguments(
    name: str, function: Callable[..., Any], args: Sequence[Any], has_aux: bool, result: str
) -> Callable[..., Any]:
    """`function` with `args` appended, and without its aux. `result` names what is left."""
    checks.arguments(args)

    def call(*first: Any) -> Any:
        output = function(*first, *args)
        return pair(name, output, result)[0] if has_aux else output

    return call


def pair(name: str, output: Any, result: str) -> tuple[Any, Any]:
    """What a function with `has_aux` returned."""
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            f"With `has_aux=True`, `{name}` must return a pair ({result}, aux), got "
            f"{checks.describe(output)}."
        )
    return output[0], output[1]
