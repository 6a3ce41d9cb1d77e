"""Tracing a function once, and reading the program that results."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxdiag._tracing import primitives
from jaxdiag._tracing.primitives import Trait

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True, eq=False)
class Traced(Generic[Result]):
    """A function that replays a program. `output` is its result, with shapes for the arrays."""

    program: core.ClosedJaxpr
    output: Result

    def __call__(self, *args: Any) -> Result:
        return self.result(core.jaxpr_as_fun(self.program)(*jax.tree.leaves(args)))

    def result(self, leaves: Sequence[Any]) -> Result:
        # A constant output comes back as a Python number.
        return jax.tree.unflatten(jax.tree.structure(self.output), [jnp.asarray(x) for x in leaves])


def traced(function: Callable[..., Result], *examples: Any) -> Traced[Result]:
    """Traces `function`. Its Python, side effects and all, runs here and never again."""
    # The lambda defeats JAX's cache of traces, which would miss changes to what `function` reads.
    trace = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
    return Traced(*trace(*examples))


def closed(program: core.Jaxpr | core.ClosedJaxpr) -> core.ClosedJaxpr:
    return program if isinstance(program, core.ClosedJaxpr) else core.ClosedJaxpr(program, [])


def parameters(eqn: core.JaxprEqn) -> Mapping[str, Any]:
    """The equation's parameters, which JAX's upgrade flags put one level further down."""
    return eqn.params["_prim"].params if "_prim" in eqn.params else eqn.params


def _programs_in(value: object) -> Iterator[core.ClosedJaxpr]:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        yield closed(value)
    elif isinstance(value, jax.stages.Traced):
        yield value.jaxpr
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _programs_in(item)
    elif hasattr(value, "in_avals_flat"):  # One upgraded primitive, wrapped in another.
        yield from _programs_in(list(value.params.values()))  # type: ignore[attr-defined]


def bodies(eqn: core.JaxprEqn) -> list[core.ClosedJaxpr]:
    """The programs directly inside an equation."""
    return list(_programs_in(list(parameters(eqn).values())))


def equations(program: core.ClosedJaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation, at any depth."""
    for eqn in program.jaxpr.eqns:
        yield from within(eqn)


def within(eqn: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    """An equation, and those inside it at any depth."""
    yield eqn
    for body in bodies(eqn):
        yield from equations(body)


def contains(program: core.ClosedJaxpr, trait: Trait) -> bool:
    return any(primitives.has(eqn, trait) for eqn in equations(program))


def writes_to_ref(program: core.ClosedJaxpr) -> bool:
    """Whether a value may pass through a `Ref`. A kernel's own, as in Pallas, do not count."""
    return any(
        primitives.has(eqn, Trait.WRITES) or any(writes_to_ref(body) for body in bodies(eqn))
        for eqn in program.jaxpr.eqns
        if eqn.effects
    )


def bind(eqn: core.JaxprEqn, operands: Sequence[Any], **changes: Any) -> list[Any]:
    """Applies an equation's primitive to new operands, with `changes` to its parameters."""
    params = eqn.primitive.get_bind_params(eqn.params | changes)
    with eqn.ctx.manager:
        result = eqn.primitive.bind(*operands, **params)
    return list(result) if eqn.primitive.multiple_results else [result]


def bind_unsharded(eqn: core.JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """`bind`, for operands whose sharding is left to the compiler, and whose type is kept."""
    unset = dict.fromkeys(eqn.params.keys() & {"sharding", "out_sharding", "out_dtype"})
    result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params | unset))
    return list(result) if eqn.primitive.multiple_results else [result]


def at_full_precision(eqn: core.JaxprEqn, dtype: Any) -> dict[str, Any]:
    """The changes to its parameters with which an equation computes in `dtype`, throughout."""
    highest = jax.lax.Precision.HIGHEST
    wanted = {"precision": (highest, highest), "preferred_element_type": dtype, "out_dtype": None}
    return {name: value for name, value in wanted.items() if name in eqn.params}


def switch(eqn: core.JaxprEqn, index: Any, branches: Sequence[Callable[[], Result]]) -> Result:
    """A `cond` with new branches. If it chooses by platform, the others are still not compiled."""
    platforms = eqn.params.get("branches_platforms")
    if platforms is None:
        return jax.lax.switch(index, branches)
    pairs = zip(platforms, branches, strict=True)
    return jax.lax.platform_dependent(
        **{name: branch for names, branch in pairs for name in names or ["default"]}
    )


def scan_options(eqn: core.JaxprEqn) -> dict[str, Any]:
    """The keyword arguments of `jax.lax.scan` that a scan was made with."""
    return {name: eqn.params[name] for name in ("length", "reverse", "unroll")}


def scan_counts(eqn: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many after those are carried."""
    if "num_consts" in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    constants, carried, _ = eqn.params["ft_in"].unpack()
    return len(constants), len(carried)
