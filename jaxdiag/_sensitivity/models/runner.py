"""Running an analysis on a user's model, whether JAX traces it or Python runs it."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from jaxdiag import _checks as checks
from jaxdiag._runtime.compiled import compiled
from jaxdiag._sensitivity.models.host import HOST_MODE, HostModel
from jaxdiag._sensitivity.models.traced import TracedModel
from jaxdiag._sensitivity.points.inputs import Point
from jaxdiag._vectors.space import Space

Result = TypeVar("Result")

AnyModel: TypeAlias = TracedModel | HostModel
ModelFor: TypeAlias = Callable[[Point], AnyModel]
"""The model, given an example of the points that it will see."""


def check_mode(mode: str, step: float | None = None) -> None:
    checks.choice("mode", mode, ("auto", "forward", "reverse", HOST_MODE))
    if step is not None and mode != HOST_MODE:
        raise ValueError(f'`step` is for `mode="{HOST_MODE}"`. Other modes take exact derivatives.')


def run_with_model(
    analysis: Callable[[ModelFor], Result],
    f: Callable[[Any], Any],
    space: Space,
    typical: Callable[[], Point],
    *,
    mode: str,
    count: int,
    step: float | None = None,
    discrete: bool = False,
) -> Result:
    """`analysis`, as one program."""
    if mode != HOST_MODE:
        return compiled(
            lambda: analysis(lambda point: TracedModel.of(f, space, point, mode, discrete=discrete))
        )
    model = HostModel.of(f, space, typical(), step, count)
    with model.own_errors():
        return compiled(lambda: analysis(lambda _: model))
