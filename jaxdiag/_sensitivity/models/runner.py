"""Running an analysis on a user's model, whether JAX traces it or Python runs it."""

import contextlib
from collections.abc import Callable
from typing import Any, Literal, TypeAlias, TypeVar, get_args

import jax

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._programs.tracing.programs import traced
from jaxdiag._sensitivity.models.calling import of_points
from jaxdiag._sensitivity.models.host import HOST_MODE, HostModel
from jaxdiag._sensitivity.models.traced import TracedModel
from jaxdiag._sensitivity.points.frames import GivenPoints
from jaxdiag._sensitivity.points.inputs import Inputs, Point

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
    call = of_points(f, points.keys, points.names, args)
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
    vectorized: bool,
) -> AnyModel:
    """With `mode="auto"`, it runs in Python if tracing fails, or would freeze its noise."""
    call, is_noisy = of_points(f, points.keys, points.names, args, vectorized), False
    if mode != HOST_MODE:
        try:
            example = _types(points, drawn_from)
            model = TracedModel.of(
                call, points.space, example, mode, discrete=True, vectorized=vectorized
            )
        except Exception:  # If that is not JAX's doing, it comes again when f runs in Python.
            if mode != "auto":
                raise
        else:
            if not model.is_noisy:
                return model
            checks.warn(f"{_NOISE} Tracing would freeze one draw, so it runs in Python.")
            is_noisy = True
    options = {"is_noisy": is_noisy, "vectorized": vectorized}
    return HostModel.of(call, points.space, points.typical, None, count, drop_invalid, **options)


def own_errors(model: AnyModel) -> contextlib.AbstractContextManager[None]:
    return model.own_errors() if isinstance(model, HostModel) else contextlib.nullcontext()


def _types(points: Inputs | GivenPoints, drawn_from: object) -> Point:
    example = traced(lambda: varying_like(points.example(), drawn_from))
    return jax.tree.unflatten(jax.tree.structure(example.output), example.program.out_avals)


def run(analysis: Callable[..., Result], model: AnyModel, *arguments: Any) -> Result:
    """`analysis(model, *arguments)`, as one program."""
    if isinstance(model, TracedModel):
        return compiled(analysis, model, *arguments)
    with model.own_errors():
        return compiled(lambda: analysis(model, *arguments))
