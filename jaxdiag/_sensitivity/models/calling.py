"""How the user's f is called on a point, or on many."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.vectors.order import KeyOrder
from jaxdiag._core.vectors.trees import PyTree


def of_points(
    f: Callable[..., Any],
    keys: KeyOrder,
    names: tuple[str, ...] | None,
    args: tuple[Any, ...],
    vectorized: bool = False,
) -> Callable[[PyTree], Any]:
    """`f(x, *args)`, with x's dicts in the order of `keys`. `names` are those of a vector x.

    An f that needs one argument for each input is given them so.
    """
    checks.arguments(args)
    needed = _required_parameters(f)
    wanted = needed[: max(len(needed) - len(args), 0)]

    def call(x: PyTree) -> Any:
        x = keys.applied(x)
        if len(wanted) > 1:
            by_input = x.T if vectorized and hasattr(x, "T") else x
            return f(*_one_by_one(by_input, wanted, names, 1 + vectorized), *args)
        try:
            return f(x, *args)
        except (IndexError, TypeError) as error:
            if not vectorized and "too many indices" in str(error).lower():
                error.add_note(
                    "`f` is given one point. If it takes many along axis 0, as SALib's models do, "
                    "pass `vectorized=True` to `sobol_indices` or `total_indices`."
                )
            elif names is not None and not vectorized:
                error.add_note(
                    f"As in SALib, `f` is given one vector: read {names[0]!r} as `x[0]`. Or give "
                    "`f` one argument for each input."
                )
            raise

    return call


def _required_parameters(f: Callable[..., Any]) -> list[str]:
    try:
        # A wrapper may take other arguments than the function that it wraps.
        parameters = inspect.signature(f, follow_wrapped=False).parameters.values()
    except (TypeError, ValueError):
        return []
    positional = (each for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD)
    return [each.name for each in positional if each.default is each.empty]


def _one_by_one(
    x: PyTree, wanted: list[str], names: tuple[str, ...] | None, rank: int
) -> list[Any]:
    if names is not None and set(names) == set(wanted):
        x = dict(zip(names, x, strict=True))
    if isinstance(x, Mapping):
        if set(x) == set(wanted):
            return [x[name] for name in wanted]
    elif (isinstance(x, tuple | list) or np.ndim(x) == rank) and len(x) == len(wanted):
        return list(x)
    raise TypeError(
        f"`f` needs the arguments {', '.join(wanted)}, which are not the inputs. It is called as "
        "`f(x, *args)`, with all the inputs in x, or else with one argument for each input."
    )
