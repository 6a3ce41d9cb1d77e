"""Finding an order of differentiation that a function supports."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

from jax.extend import core

from jaxdiag import _checks as checks
from jaxdiag._tracing import primitives, programs
from jaxdiag._tracing.primitives import Trait
from jaxdiag._tracing.programs import Traced
from jaxdiag._tracing.rewriting import Rewrite

Order = TypeVar("Order")
Result = TypeVar("Result")

REFUSALS = (NotImplementedError, TypeError, ValueError)
"""What JAX raises when it cannot differentiate a function in some way."""


class NotReversible(Exception):
    """Reverse mode cannot pass through an operation of the user's function."""


@contextlib.contextmanager
def explained(operation: str) -> Iterator[None]:
    """For a block that does nothing but differentiate the user's `operation` in reverse."""
    try:
        yield
    except REFUSALS as error:
        reason = str(error).splitlines()[0][:200]
        raise NotReversible(
            f"reverse mode cannot pass through its `{operation}` ({reason})"
        ) from error


def check_compiles(program: core.ClosedJaxpr) -> None:
    """Forward mode through a `custom_vjp` traces, and would fail only when it is compiled."""
    if programs.contains(program, Trait.FORWARD_STUB):
        raise TypeError("forward mode cannot pass through a `custom_vjp` function")


def can_be_compiled(derivative: Callable[[], object]) -> bool:
    """Whether JAX can take a derivative in this way."""
    try:
        check_compiles(programs.traced(derivative).program)
    except REFUSALS:
        return False
    return True


def twice_differentiable(function: Traced[Result]) -> Traced[Result]:
    """`function`, with the second derivatives that it has when `jax_remat3` is off.

    Under that flag, a `custom_vjp` inside `remat` has its rule applied by the second
    differentiation too. If the rule clips, a Hessian product is then not even linear.
    """
    return Rewrite(_is_upgraded_remat_of_custom_vjp).retraced(function)


def _is_upgraded_remat_of_custom_vjp(eqn: core.JaxprEqn) -> bool:
    upgraded_remat = primitives.name(eqn) == "remat2" and eqn.primitive.name != "remat2"
    return upgraded_remat and any(
        primitives.name(inner) == "custom_vjp_call" for inner in programs.within(eqn)
    )


def first_that_traces(
    mode: str,
    orders: Mapping[str, Order],
    attempt: Callable[[Order], object],
    name: str,
    alternative: str = "",
) -> Order:
    """The order named by `mode` or, for "auto", the first for which `attempt` can be compiled.

    `alternative` says what else to do if there is none.
    """
    checks.choice("mode", mode, ["auto", *orders])
    failures: dict[str, Exception] = {}
    for order in orders if mode == "auto" else [mode]:
        try:
            check_compiles(programs.traced(functools.partial(attempt, orders[order])).program)
        except REFUSALS as error:
            failures[order] = error
        else:
            return orders[order]
    reasons = "".join(f"\n  {order}: {str(error)[:200]}" for order, error in failures.items())
    fix = "Give it differentiable operations." if mode == "auto" else 'Use `mode="auto"`.'
    raise ValueError(
        f"`{name}` cannot be differentiated with `mode={mode!r}`. {fix}{alternative}{reasons}"
    ) from next(iter(failures.values()))
