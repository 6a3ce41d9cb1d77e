"""The primitives that run programs of their own, and how to give them new ones."""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend import core

from jaxdiag._programs.tracing import compat, programs
from jaxdiag._programs.tracing.programs import Operands

Result = TypeVar("Result")
RunBody = Callable[[core.ClosedJaxpr, Operands], Operands]


class Control(enum.Flag):
    NONE = 0
    CALL = enum.auto()
    REMAT = enum.auto()
    COND = enum.auto()
    SCAN = enum.auto()
    WHILE = enum.auto()
    CUSTOM_JVP = enum.auto()
    CUSTOM_VJP = enum.auto()
    CUSTOM_VMAP = enum.auto()
    CUSTOM_RULE = CUSTOM_JVP | CUSTOM_VJP | CUSTOM_VMAP
    JVP_OF_CUSTOM_VJP = enum.auto()  # It can be transposed, but not compiled.


PRIMITIVES = {
    "closed_call": Control.CALL,
    "eval_jaxpr": Control.CALL,
    "jit": Control.CALL,
    "remat2": Control.REMAT,
    "cond": Control.COND,
    "scan": Control.SCAN,
    "while": Control.WHILE,
    "custom_jvp_call": Control.CUSTOM_JVP,
    "custom_vjp_call": Control.CUSTOM_VJP,
    "custom_vmap_call": Control.CUSTOM_VMAP,
    "call_hi_primitive_linearized": Control.JVP_OF_CUSTOM_VJP,
    "custom_lin": Control.JVP_OF_CUSTOM_VJP,
}


def control_of(eqn: core.JaxprEqn) -> Control:
    return PRIMITIVES.get(compat.name(eqn), Control.NONE)


def contains(program: core.ClosedJaxpr | core.JaxprEqn, kinds: Control) -> bool:
    """Whether a program, or one equation, has any of `kinds` at any depth."""
    walk: Any = programs.within if isinstance(program, core.JaxprEqn) else programs.equations
    return any(control_of(eqn) & kinds for eqn in walk(program))


def scan_options(eqn: core.JaxprEqn) -> dict[str, Any]:
    """The keyword arguments of `jax.lax.scan` that a scan was made with."""
    return {name: eqn.params[name] for name in ("length", "reverse", "unroll")}


def switch(eqn: core.JaxprEqn, index: Any, branches: Sequence[Callable[[], Result]]) -> Result:
    """A `cond` with new branches. If it chooses by platform, the others are still not compiled."""
    platforms = compat.branch_platforms(eqn)
    if platforms is None:
        return jax.lax.switch(index, branches)
    pairs = zip(platforms, branches, strict=True)
    return jax.lax.platform_dependent(
        **{name: branch for names, branch in pairs for name in names or ["default"]}
    )


def with_new_bodies(eqn: core.JaxprEqn, operands: Operands, run: RunBody) -> Operands:
    """Applies an equation, with `run` for each of its bodies.

    One that cannot be opened, such as a `shard_map` or a custom rule, is applied as it is.
    """
    bodies = programs.bodies(eqn)
    match control_of(eqn):
        case Control.CALL if not _has_shardings(eqn):
            return run(bodies[0], operands)
        case Control.REMAT:
            return compat.remat_like(eqn, functools.partial(run, bodies[0]), operands)
        case Control.COND:
            branches = [functools.partial(run, body, operands[1:]) for body in bodies]
            return switch(eqn, operands[0], branches)
        case Control.SCAN:
            return _scan(eqn, operands, run)
        case Control.WHILE if not _is_batched_while(eqn):
            return _while(eqn, operands, run)
    return compat.bind(eqn, operands)


def _has_shardings(call: core.JaxprEqn) -> bool:
    shardings = [*call.params.get("in_shardings", ()), *call.params.get("out_shardings", ())]
    return any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


def _scan(eqn: core.JaxprEqn, operands: Operands, run: RunBody) -> Operands:
    num_constants, num_carried = compat.scan_counts(eqn)
    constants, rest = operands[:num_constants], operands[num_constants:]
    (body,) = programs.bodies(eqn)

    def step(carry: Operands, slices: Operands) -> tuple[Operands, Operands]:
        results = run(body, constants + carry + slices)
        return results[:num_carried], results[num_carried:]

    carry, stacked = jax.lax.scan(step, rest[:num_carried], rest[num_carried:], **scan_options(eqn))
    return carry + stacked


def _is_batched_while(eqn: core.JaxprEqn) -> bool:
    """Whether `vmap` gave each lane a test of its own."""
    return bool(eqn.params["cond_jaxpr"].out_avals[0].shape)


def _while(eqn: core.JaxprEqn, operands: Operands, run: RunBody) -> Operands:
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]
    return jax.lax.while_loop(
        lambda carry: run(eqn.params["cond_jaxpr"], operands[:first] + carry)[0],
        lambda carry: run(eqn.params["body_jaxpr"], operands[first:second] + carry),
        operands[second:],
    )
