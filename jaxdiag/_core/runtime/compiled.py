"""Runs a call outside `jit` as one compiled program, and reuses that when the call recurs.

`jax.jit` recognises a function by identity. That recompiles for each new closure, and misses
changes to what an old one reads. Here the user's functions are traced at every call, and are
recognised by their equations. Our own code is traced only when those, or the settings, are new.

A call that holds anything else, such as a host callback or a function that is not traced
beforehand, is traced whole. That program is then recognised in the same way.

The compiled programs are held by JAX, so they follow its settings and `jax.clear_caches()`.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core

from jaxdiag import _checks as checks
from jaxdiag._checks import is_traced
from jaxdiag._core.runtime import fingerprint, relay
from jaxdiag._core.runtime.arguments import taken_apart
from jaxdiag._core.runtime.sharding import on_cpu
from jaxdiag._programs.operations import rule_of
from jaxdiag._programs.operations.effects import Callback
from jaxdiag._programs.tracing import compat, programs
from jaxdiag._programs.tracing.control_flow import Control, contains, control_of
from jaxdiag._programs.tracing.programs import Operands, Traced
from jaxdiag._programs.tracing.rewriting import Rewrite

Result = TypeVar("Result")

_MAX_PROGRAMS = 32
_LARGE_CONSTANT = 2**14


def compiled(function: Callable[..., Result], *arguments: Any, is_brief: bool = False) -> Result:
    """`function(*arguments)`, as one program. It is quickest to recur if `function` is no closure,
    and the user's functions are among the `arguments` as `Traced` ones.

    A program that `is_brief` runs for less time than it takes to compile. Outside `jit`, a CPU then
    skips LLVM's passes: compiling takes half the time, and running up to four times as long.
    """
    return prepared(function, arguments, is_brief=is_brief)()


def prepared(
    function: Callable[..., Result],
    arguments: tuple[Any, ...],
    *examples: Any,
    is_brief: bool = False,
) -> Callable[..., Result]:
    """`compiled`, for many calls that differ in their last arguments, which are like `examples`."""
    arrays: Operands = []
    parts = None
    if not _is_being_traced():
        with contextlib.suppress(fingerprint.Unrecognisable):
            parts = taken_apart((function, arguments), arrays)
    if parts is None or _may_be_differentiated(arrays):
        return reusable(lambda *last: function(*arguments, *last), *examples)
    jitted = _cached_jit(parts.key, is_brief and on_cpu() and is_bare(arrays))

    def run(given: Operands, _: Operands) -> Result:
        same_function, same_arguments = parts.rebuild(iter(given[0]))
        return same_function(*same_arguments, *given[1:])

    if examples:  # A NumPy array would otherwise be copied at every call.
        arrays = [jax.device_put(x) if isinstance(x, np.ndarray) else x for x in arrays]
    return lambda *last: _run(jitted, run, [arrays, *last], [])


def reusable(
    function: Callable[..., Result], *examples: Any, donate_last: bool = False
) -> Callable[..., Result]:
    """`function`, traced now, for any number of calls on arguments of the types of `examples`."""
    with jax.disable_jit(False):
        call = programs.traced(function, *examples)
        tracers = [x for x in [*call.program.consts, *jax.tree.leaves(examples)] if is_traced(x)]
        if _may_be_cached(call.program, tracers):
            program, callbacks = _detached(call.program)
            jitted = _cached_jit(fingerprint.of_program(program))
        else:
            program, callbacks, jitted = _without_folding(call).program, [], _new_jit()
    donated = len(jax.tree.leaves(examples[-1])) if donate_last and not tracers else 0

    def run(kept: Operands, donated: Operands) -> Operands:
        constants, *args = kept
        return jax.core.eval_jaxpr(program.jaxpr, constants, *args, *donated)

    def again(*args: Any) -> Result:
        with relay.ticket_for(callbacks) as ticket:
            given = [list(program.consts), *[ticket] * bool(callbacks), *jax.tree.leaves(args)]
            kept = len(given) - donated
            results = _run(jitted, run, given[:kept], given[kept:])
            if callbacks:
                jax.block_until_ready([compat.beneath_vmaps(x) for x in results])
        return call.result(results)

    return again


def is_bare(*values: Any) -> bool:
    """Whether a program on these values would run at once, so that Python can read its results."""
    return not (_is_being_traced() or any(is_traced(x) for x in jax.tree.leaves(values)))


def _is_being_traced() -> bool:
    """If so, the caller will compile this as part of itself."""
    return is_traced(jax.lax.iota(np.int32, 1))


def _may_be_differentiated(arrays: Operands) -> bool:
    return any(is_traced(compat.beneath_vmaps(x)) for x in arrays)


def _may_be_cached(program: core.ClosedJaxpr, tracers: Operands) -> bool:
    """Its custom rules are then dropped, so no enclosing `grad` or `vmap` may need one."""
    if _is_being_traced():
        return False
    if _may_be_differentiated(tracers):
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


def _detached(program: core.ClosedJaxpr) -> tuple[core.ClosedJaxpr, list[relay.HostFunction]]:
    """The program without what belongs to one call, and its callbacks.

    Its bodies' arrays become constants, and its custom rules are dropped. If it has callbacks, they
    go through a relay, and it takes a ticket first.
    """
    calls = [eqn for eqn in programs.equations(program) if isinstance(rule_of(eqn), Callback)]
    positions = {id(eqn): position for position, eqn in enumerate(calls)}
    rewrite = Rewrite(lambda eqn: fingerprint.holds_arrays(eqn) or _holds_closure(eqn))
    if not rewrite.applies_to(program):
        return program, []

    def run(tickets: Operands, *args: jax.Array) -> Operands:
        def relayed(eqn: core.JaxprEqn, operands: Operands) -> Operands:
            return relay.relayed(eqn, operands, tickets[0], positions[id(eqn)])

        return dataclasses.replace(rewrite, replace=relayed).run(program, list(args))

    detached = programs.traced(run, [np.int32(0)] * bool(calls), *program.in_avals).program
    return detached, [eqn.params["callback"] for eqn in calls]


@dataclasses.dataclass(unsafe_hash=True)
class _AlwaysEqual:
    """A static argument that always compares equal, so that `jit` does not trace again."""

    function: Callable[[Operands, Operands], Any] | None = dataclasses.field(compare=False)


@jax.tree_util.register_static
class _Warnings(tuple[str, ...]):
    """Those of a trace. As a part of its result, they come again with every call."""


def _new_jit(is_brief: bool = False) -> Callable[..., Any]:
    def jaxdiag(static: _AlwaysEqual, kept: Operands, donated: Operands) -> Any:
        assert static.function is not None
        with checks.held_warnings() as messages:
            return static.function(kept, donated), _Warnings(messages)

    options = {"xla_backend_optimization_level": 0} if is_brief else None
    return jax.jit(jaxdiag, static_argnums=0, donate_argnums=2, compiler_options=options)


@functools.lru_cache(maxsize=_MAX_PROGRAMS)
def _cached_jit(key: Hashable, is_brief: bool = False) -> Callable[..., Any]:
    return _new_jit(is_brief)


def _run(
    jitted: Callable[..., Any],
    function: Callable[[Operands, Operands], Result],
    kept: Operands,
    donated: Operands,
) -> Result:
    static = _AlwaysEqual(function)
    try:
        # The user's function is traced in any case, so `disable_jit` could only expose our steps.
        with jax.disable_jit(False):
            result, messages = jitted(static, kept, donated)
    finally:
        static.function = None  # JAX keeps its static arguments, and this one holds the arrays.
    for message in messages:
        checks.warn(message)
    return result
