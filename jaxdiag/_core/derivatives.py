"""Finding an order of differentiation that a function supports."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import jax
from jax.extend import core

from jaxdiag._core import checks

Result = TypeVar("Result")


def primitive_names(jaxpr: core.Jaxpr) -> Iterator[str]:
    yield from (eqn.primitive.name for eqn in jaxpr.eqns)
    for inner in core.subjaxprs(jaxpr):
        yield from primitive_names(inner)


def first_that_traces(
    mode: str,
    orders: Mapping[str, Result],
    attempt: Callable[[Result], Any],
    name: str,
) -> Result:
    """The order named by `mode` or, for "auto", the first for which `attempt` can be compiled."""
    checks.choice("mode", mode, ["auto", *orders])
    failures: dict[str, Exception] = {}
    for order in orders if mode == "auto" else [mode]:
        try:
            program = jax.make_jaxpr(lambda order=order: attempt(orders[order]))()  # type: ignore[misc]
        except (TypeError, ValueError, NotImplementedError) as error:
            failures[order] = error
            continue
        # Forward mode through a custom_vjp traces, and fails only when it is compiled.
        if "custom_lin" not in primitive_names(program.jaxpr):
            return orders[order]
        failures[order] = TypeError("forward mode cannot pass through a `custom_vjp` function")
    reasons = "".join(f"\n  {order}: {str(error)[:200]}" for order, error in failures.items())
    fix = "Give it differentiable operations." if mode == "auto" else 'Use `mode="auto"`.'
    raise ValueError(
        f"`{name}` cannot be differentiated with `mode={mode!r}`. {fix}{reasons}"
    ) from next(iter(failures.values()))
