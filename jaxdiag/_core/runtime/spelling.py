"""Programs with each operation spelled as its rule prefers for what comes next."""

from collections.abc import Callable
from typing import TypeVar

from jax.extend import core

from jaxdiag._core.runtime.sharding import on_cpu
from jaxdiag._programs.operations import rule_of
from jaxdiag._programs.operations.rule import Spelling
from jaxdiag._programs.tracing.programs import Operands, Traced
from jaxdiag._programs.tracing.rewriting import Rewrite

Result = TypeVar("Result")


def for_loops(function: Traced[Result]) -> Traced[Result]:
    if not on_cpu():
        return function
    return _respelled(function, lambda eqn: rule_of(eqn).inside_cpu_loop(eqn))


def for_vmap(function: Traced[Result], *, inside: bool) -> Traced[Result]:
    """If any `vmap` is `inside` the function already, what JAX cannot map may stay as it is."""

    def spelling(eqn: core.JaxprEqn) -> Spelling | None:
        rule = rule_of(eqn)
        return rule.before_vmap(eqn) if rule.can_be_mapped or not inside else None

    return _respelled(function, spelling)


def _respelled(
    function: Traced[Result], spelling: Callable[[core.JaxprEqn], Spelling | None]
) -> Traced[Result]:
    def replace(eqn: core.JaxprEqn, operands: Operands) -> Operands:
        respelled = spelling(eqn)
        assert respelled is not None
        return respelled(operands)

    return Rewrite(lambda eqn: spelling(eqn) is not None, replace).retraced(function)
