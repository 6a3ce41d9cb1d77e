"""Tracing a function once, and walking through the program that results."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxdiag._programs.tracing import compat

Result = TypeVar("Result")
Value = TypeVar("Value")

Atom: TypeAlias = core.Var | core.Literal
Operands: TypeAlias = list[Any]
"""What an equation takes or gives: arrays, and the Python numbers that stand for literals."""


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


def interpret(
    program: core.ClosedJaxpr,
    inputs: Sequence[Value],
    apply: Callable[[core.JaxprEqn, list[Value]], Sequence[Value]],
    constant: Callable[[Atom, Any], Value] = lambda atom, value: value,
) -> list[Value]:
    """Runs a program on values of any kind, such as arrays, or facts about arrays.

    `apply` gives an equation's results from its operands, and `constant` stands in for a constant.
    """
    jaxpr = program.jaxpr
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for var, value in zip(jaxpr.constvars, program.consts, strict=True):
        values[var] = constant(var, value)

    def read(atom: Atom) -> Value:
        return constant(atom, atom.val) if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        results = apply(eqn, [read(atom) for atom in eqn.invars])
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def shape_of(atom: Atom) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def bodies(eqn: core.JaxprEqn) -> list[core.ClosedJaxpr]:
    """The programs directly inside an equation."""
    return list(compat.programs_in(list(compat.parameters(eqn).values())))


def equations(program: core.ClosedJaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation, at any depth."""
    for eqn in program.jaxpr.eqns:
        yield from within(eqn)


def within(eqn: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    """An equation, and those inside it at any depth."""
    yield eqn
    for body in bodies(eqn):
        yield from equations(body)
