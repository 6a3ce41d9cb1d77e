"""Runs a bare call as one compiled program, and reuses the program when the call recurs.

`jax.jit` recognises a function by identity. That recompiles for each new closure, and misses
changes to what an old one reads. Here every call is traced, and programs are recognised by their
equations. Before that, a program is detached from all that belongs to one call:

- arrays, also those that an inner `jit` closes over, become arguments;
- host callbacks, such as `progress`, go through a relay;
- custom rules, which are closures too, are dropped. If an enclosing `grad` or `vmap` may still use
  one, the program is not reused.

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
from jaxdiag._operations import rule_of
from jaxdiag._operations.effects import Callback
from jaxdiag._runtime import relay
from jaxdiag._runtime.fingerprint import fingerprint
from jaxdiag._tracing import compat, programs
from jaxdiag._tracing.control_flow import Control, contains, control_of
from jaxdiag._tracing.programs import Operands, Traced
from jaxdiag._tracing.rewriting import Rewrite

Result = TypeVar("Result")

_MAX_PROGRAMS = 32
_LARGE_CONSTANT = 2**14


def compiled(compute: Callable[[], Result]) -> Result:
    """`compute()`, as one program whose arguments are the arrays that it closes over."""
    return reusable(compute)()


def reusable(
    function: Callable[..., Result], *examples: Any, donate_last: bool = False
) -> Callable[..., Result]:
    """`function`, traced now, for any number of calls on arguments of the types of `examples`."""
    # The user's function is traced in any case, so `disable_jit` could only expose our own steps.
    with jax.disable_jit(False):
        call = programs.traced(function, *examples)
        tracers = [x for x in [*call.program.consts, *jax.tree.leaves(examples)] if is_traced(x)]
        if _may_be_cached(call.program, tracers):
            donated = len(jax.tree.leaves(examples[-1])) if donate_last and not tracers else 0
            run = _cached_runner(call.program, donated)
        else:
            run = functools.partial(_run, _new_jit(), _without_folding(call).program, 0)

    def again(*args: Any) -> Result:
        with jax.disable_jit(False):
            return call.result(run(*jax.tree.leaves(args)))

    return again


def _may_be_cached(program: core.ClosedJaxpr, tracers: Operands) -> bool:
    if is_traced(jax.lax.iota(np.int32, 1)):
        return False  # The caller is being traced, and will compile this as part of itself.
    if any(is_traced(compat.beneath_vmaps(x)) for x in tracers):  # It may be differentiated.
        return not any(_holds_closure(eqn) for eqn in programs.equations(program))
    return not (tracers and contains(program, Control.CUSTOM_VMAP))


def _holds_closure(eqn: core.JaxprEqn) -> bool:
    return isinstance(rule_of(eqn), Callback) or bool(control_of(eqn) & Control.CUSTOM_RULE)


def _without_folding(call: Traced[Result]) -> Traced[Result]:
    """`call`, with the data that it closes over hidden from the compiler.

    Under the caller's `jit` those are constants. XLA would work out all that follows from them
    alone, such as a pooling, at compile time, in a slow interpreter.
    """

    def is_data(constant: Any) -> bool:
        is_array = isinstance(constant, jax.Array | np.ndarray) and not is_traced(constant)
        return is_array and constant.size >= _LARGE_CONSTANT

    def holds_data(eqn: core.JaxprEqn) -> bool:
        return any(is_data(x) for body in programs.bodies(eqn) for x in body.consts)

    program = Rewrite(holds_data).retraced(call).program
    if not any(is_data(x) for x in program.consts):
        return call

    def run(*args: Any) -> Result:
        constants = [jax.lax.optimization_barrier(x) if is_data(x) else x for x in program.consts]
        return call.result(jax.core.eval_jaxpr(program.jaxpr, constants, *args))

    return programs.traced(run, *program.in_avals)


def _cached_runner(program: core.ClosedJaxpr, donated: int) -> Callable[..., Operands]:
    detached, callbacks = _detached(program)
    run = functools.partial(_run, _cached_jit(fingerprint(detached)), detached, donated)

    def with_ticket(*args: Any) -> Operands:
        with relay.ticket_for(callbacks) as ticket:
            results = run(ticket, *args)
            if callbacks:
                jax.block_until_ready([compat.beneath_vmaps(x) for x in results])
        return results

    return run if detached is program else with_ticket


def _detached(program: core.ClosedJaxpr) -> tuple[core.ClosedJaxpr, list[relay.HostFunction]]:
    """The program and its callbacks. If anything was rewritten, it takes a ticket first."""

    def belongs_to_call(eqn: core.JaxprEqn) -> bool:
        holds_arrays = any(body.consts for body in programs.bodies(eqn))
        return holds_arrays or _holds_closure(eqn)

    if not Rewrite(belongs_to_call).applies_to(program):
        return program, []
    calls = [eqn for eqn in programs.equations(program) if isinstance(rule_of(eqn), Callback)]
    positions = {id(eqn): position for position, eqn in enumerate(calls)}

    def run(ticket: jax.Array, *args: jax.Array) -> Operands:
        def replace(eqn: core.JaxprEqn, operands: Operands) -> Operands:
            return relay.relayed(eqn, operands, ticket, positions[id(eqn)])

        return Rewrite(belongs_to_call, replace).run(program, list(args))

    detached = programs.traced(run, np.int32(0), *program.in_avals).program
    return detached, [eqn.params["callback"] for eqn in calls]


@dataclasses.dataclass(unsafe_hash=True)
class _AlwaysEqual:
    """A static argument that always compares equal, so that `jit` does not trace again."""

    program: core.ClosedJaxpr | None = dataclasses.field(compare=False)


def _new_jit() -> Callable[..., Operands]:
    def jaxdiag(
        static: _AlwaysEqual, constants: Operands, kept: Operands, donated: Operands
    ) -> Operands:
        assert static.program is not None
        return jax.core.eval_jaxpr(static.program.jaxpr, constants, *kept, *donated)

    return jax.jit(jaxdiag, static_argnums=0, donate_argnums=3)


@functools.lru_cache(maxsize=_MAX_PROGRAMS)
def _cached_jit(fingerprint: Hashable) -> Callable[..., Operands]:
    return _new_jit()


def _run(
    run: Callable[..., Operands], program: core.ClosedJaxpr, donated: int, *args: Any
) -> Operands:
    static = _AlwaysEqual(program)
    kept = len(args) - donated
    try:
        return run(static, list(program.consts), args[:kept], args[kept:])
    finally:
        static.program = None  # JAX keeps its static arguments, and the program holds the arrays.
