"""Finding an order of differentiation that a function supports."""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator
from typing import TypeVar

from jax.extend import core

from jaxdiag import _checks as checks
from jaxdiag._programs.tracing import compat, programs
from jaxdiag._programs.tracing.control_flow import Control, contains, control_of
from jaxdiag._programs.tracing.programs import Traced
from jaxdiag._programs.tracing.rewriting import Rewrite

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
    if contains(program, Control.JVP_OF_CUSTOM_VJP):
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
    upgraded_remat = control_of(eqn) is Control.REMAT and compat.is_upgraded(eqn)
    return upgraded_remat and contains(eqn, Control.CUSTOM_VJP)


def first_that_traces(
    mode: str,
    orders: Collection[str],
    attempt: Callable[[str], object],
    name: str,
    alternative: str = "",
) -> str:
    """`mode` or, for "auto", the first of the `orders` for which `attempt` can be compiled.

    `alternative` says what else to do if there is none.
    """
    checks.choice("mode", mode, ["auto", *orders])
    failures: dict[str, Exception] = {}
    for order in orders if mode == "auto" else [mode]:
        try:
            check_compiles(programs.traced(functools.partial(attempt, order)).program)
        except REFUSALS as error:
            failures[order] = error
        else:
            return order
    reasons = "".join(f"\n  {order}: {str(error)[:200]}" for order, error in failures.items())
    fix = "Give it differentiable operations." if mode == "auto" else 'Use `mode="auto"`.'
    raise ValueError(
        f"`{name}` cannot be differentiated with `mode={mode!r}`. {fix}{alternative}{reasons}"
    ) from next(iter(failures.values()))
