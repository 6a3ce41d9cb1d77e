"""Running an analysis on a user's model, whether JAX traces it or Python runs it."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias, TypeVar, get_args

import jax

from jaxdiag import _checks as checks
from jaxdiag._runtime.compiled import compiled
from jaxdiag._runtime.sharding import varying_like
from jaxdiag._sensitivity.models.calling import of_one_point
from jaxdiag._sensitivity.models.host import HOST_MODE, HostModel
from jaxdiag._sensitivity.models.traced import TracedModel
from jaxdiag._sensitivity.points.frames import GivenPoints
from jaxdiag._sensitivity.points.inputs import Inputs, Point
from jaxdiag._tracing.programs import traced

Result = TypeVar("Result")

Mode: TypeAlias = Literal["auto", "forward", "reverse", "finite_difference"]
AnyModel: TypeAlias = TracedModel | HostModel

_NOISE = "`f` draws random numbers of its own: two runs at one point differ."


def check_mode(mode: Mode, step: float | None = None) -> None:
    checks.choice("mode", mode, get_args(Mode))
    if step is not None and mode != HOST_MODE:
        raise ValueError(f'`step` is for `mode="{HOST_MODE}"`. Other modes take exact derivatives.')


def differentiable_model(
    f: Callable[..., Any],
    args: tuple[Any, ...],
    points: Inputs | GivenPoints,
    drawn_from: object,
    *,
    mode: Mode,
    count: int,
    step: float | None,
    drop_invalid: bool = False,
) -> AnyModel:
    """Inside `shard_map`, the points differ between the devices that `drawn_from` does."""
    call = of_one_point(f, points.keys, points.names, args)
    model: AnyModel
    if mode == HOST_MODE:
        model = HostModel.of(call, points.space, points.typical, step, count, drop_invalid)
    else:
        model = TracedModel.of(call, points.space, _types(points, drawn_from), mode, discrete=False)
    if model.is_noisy:
        effect = "swamps finite differences" if mode == HOST_MODE else "is frozen at one draw"
        checks.warn(
            f"{_NOISE} That noise {effect}, so the result may mean nothing. Use `sobol_indices`, "
            "which measures it, or make it one of the inputs."
        )
    return model


def any_model(
    f: Callable[..., Any],
    args: tuple[Any, ...],
    points: Inputs,
    drawn_from: object,
    *,
    mode: Mode,
    count: int,
    drop_invalid: bool,
) -> AnyModel:
    """With `mode="auto"`, it runs in Python if tracing fails, or would freeze its noise."""
    call = of_one_point(f, points.keys, points.names, args)
    if mode != HOST_MODE:
        try:
            model = TracedModel.of(
                call, points.space, _types(points, drawn_from), mode, discrete=True
            )
        except Exception:  # If that is not JAX's doing, it comes again when f runs in Python.
            if mode != "auto":
                raise
        else:
            if not model.is_noisy:
                return model
            checks.warn(f"{_NOISE} Tracing would freeze one draw, so it runs in Python.")
            return HostModel.of(call, points.space, points.typical, None, count, drop_invalid, True)
    return HostModel.of(call, points.space, points.typical, None, count, drop_invalid)


def _types(points: Inputs | GivenPoints, drawn_from: object) -> Point:
    example = traced(lambda: varying_like(points.example(), drawn_from))
    return jax.tree.unflatten(jax.tree.structure(example.output), example.program.out_avals)


def run(analysis: Callable[..., Result], model: AnyModel, *arguments: Any) -> Result:
    """`analysis(model, *arguments)`, as one program."""
    if isinstance(model, TracedModel):
        return compiled(analysis, model, *arguments)
    with model.own_errors():
        return compiled(lambda: analysis(model, *arguments))
