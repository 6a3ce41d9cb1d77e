"""Running an analysis on a user's model, whether JAX traces it or Python runs it."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax

from jaxdiag import _checks as checks
from jaxdiag._runtime.compiled import compiled
from jaxdiag._runtime.sharding import varying_like
from jaxdiag._sensitivity.models.host import HOST_MODE, HostModel
from jaxdiag._sensitivity.models.traced import TracedModel
from jaxdiag._sensitivity.points.frames import GivenPoints
from jaxdiag._sensitivity.points.inputs import Inputs
from jaxdiag._tracing.programs import traced

Result = TypeVar("Result")

AnyModel: TypeAlias = TracedModel | HostModel


def check_mode(mode: str, step: float | None = None) -> None:
    checks.choice("mode", mode, ("auto", "forward", "reverse", HOST_MODE))
    if step is not None and mode != HOST_MODE:
        raise ValueError(f'`step` is for `mode="{HOST_MODE}"`. Other modes take exact derivatives.')


def model_of(
    f: Callable[[Any], Any],
    points: Inputs | GivenPoints,
    drawn_from: object,
    *,
    mode: str,
    count: int,
    step: float | None = None,
    discrete: bool = False,
) -> AnyModel:
    """Inside `shard_map`, the points differ between the devices that `drawn_from` does."""
    if mode == HOST_MODE:
        return HostModel.of(f, points.space, points.typical(), step, count)
    example = traced(lambda: varying_like(points.example(), drawn_from))
    types = jax.tree.unflatten(jax.tree.structure(example.output), example.program.out_avals)
    return TracedModel.of(f, points.space, types, mode, discrete=discrete)


def run(analysis: Callable[..., Result], model: AnyModel, *arguments: Any) -> Result:
    """`analysis(model, *arguments)`, as one program."""
    if isinstance(model, TracedModel):
        return compiled(analysis, model, *arguments)
    with model.own_errors():
        return compiled(lambda: analysis(model, *arguments))
