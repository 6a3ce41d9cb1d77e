"""Runs a bare call as one compiled program, and reuses the program when the call recurs.

`jax.jit` recognises a function by identity. That recompiles for each new closure, and misses
changes to what an old one reads. Here every call is traced, and programs are recognised by their
equations. Before that, a program is detached from all that belongs to one call:

- arrays, also those that an inner `jit` closes over, become arguments;
- host callbacks, such as `progress`, go through a relay;
- custom rules, which are closures too, are dropped.

The compiled programs are held by JAX, so they follow its settings and `jax.clear_caches()`.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core

from jaxdiag._checks import is_traced
from jaxdiag._tracing import primitives, programs, relay
from jaxdiag._tracing.fingerprint import fingerprint
from jaxdiag._tracing.primitives import Trait
from jaxdiag._tracing.rewriting import Rewrite, Values

Result = TypeVar("Result")

_MAX_PROGRAMS = 32
_CLOSURES = Trait.CALLBACK | Trait.CUSTOM_RULE


def compiled(compute: Callable[[], Result]) -> Result:
    """`compute()`, as one program whose arguments are the arrays that it closes over."""
    # The user's function is traced in any case, so `disable_jit` could only expose our own steps.
    with jax.disable_jit(False):
        call = programs.traced(compute)
        program = call.program
        if _is_reusable(program):
            return call.result(_run_cached(program))
        return call.result(_run(_new_jit(), program))


def _is_reusable(program: core.ClosedJaxpr) -> bool:
    if is_traced(jax.lax.iota(np.int32, 1)):
        return False  # The caller is being traced, and will compile this as part of itself.
    may_be_differentiated = any(is_traced(_unbatched(x)) for x in program.consts)
    return not (may_be_differentiated and programs.contains(program, _CLOSURES))


def _unbatched(x: Any) -> Any:
    """The array that lies beneath any `vmap`s."""
    while is_traced(x) and hasattr(x, "batch_dim"):
        x = x.val
    return x


def _run_cached(program: core.ClosedJaxpr) -> Values:
    program, callbacks = _detached(program)
    run = _cached_jit(fingerprint(program))
    if not program.in_avals:
        return _run(run, program)
    with relay.ticket_for(callbacks) as ticket:
        results = _run(run, program, ticket)
        if callbacks:
            jax.block_until_ready([_unbatched(x) for x in results])
    return results


def _detached(program: core.ClosedJaxpr) -> tuple[core.ClosedJaxpr, list[relay.Callback]]:
    """The program and its callbacks. If anything was rewritten, the program takes a ticket."""
    under_vmap = any(is_traced(x) for x in program.consts)

    def belongs_to_call(eqn: core.JaxprEqn) -> bool:
        if primitives.name(eqn) == "custom_vmap_call":
            return not under_vmap
        holds_arrays = any(body.consts for body in programs.bodies(eqn))
        return holds_arrays or primitives.has(eqn, _CLOSURES)

    if not Rewrite(belongs_to_call).applies_to(program):
        return program, []
    calls = [eqn for eqn in programs.equations(program) if primitives.has(eqn, Trait.CALLBACK)]
    positions = {id(eqn): position for position, eqn in enumerate(calls)}

    def run(ticket: jax.Array) -> Values:
        def replace(eqn: core.JaxprEqn, operands: Values) -> Values:
            return relay.relayed(eqn, operands, ticket, positions[id(eqn)])

        return Rewrite(belongs_to_call, replace).run(program, [])

    return programs.traced(run, np.int32(0)).program, [eqn.params["callback"] for eqn in calls]


@dataclasses.dataclass(unsafe_hash=True)
class _Loan:
    """Lends a program to `jit` for one call. All loans are equal, so none causes a new trace."""

    program: core.ClosedJaxpr | None = dataclasses.field(compare=False)


def _new_jit() -> Callable[..., Values]:
    def jaxdiag(loan: _Loan, constants: Values, *args: Any) -> Values:
        assert loan.program is not None
        return jax.core.eval_jaxpr(loan.program.jaxpr, constants, *args)

    return jax.jit(jaxdiag, static_argnums=0)


@functools.lru_cache(maxsize=_MAX_PROGRAMS)
def _cached_jit(fingerprint: Hashable) -> Callable[..., Values]:
    return _new_jit()


def _run(run: Callable[..., Values], program: core.ClosedJaxpr, *args: Any) -> Values:
    loan = _Loan(program)
    try:
        return run(loan, list(program.consts), *args)
    finally:
        loan.program = None  # JAX keeps its static arguments, and the program holds the arrays.
