"""Running a program with some of its equations replaced, inside loops and branches too."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

from jax.extend import core

from jaxdiag._programs.tracing import compat, programs
from jaxdiag._programs.tracing.control_flow import Control, control_of, with_new_bodies
from jaxdiag._programs.tracing.programs import Operands, Traced

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class Rewrite:
    """Replaces each equation that is `wanted` by `replace(equation, operands)`.

    A wanted equation that has a body is opened, and its body is rewritten in turn. A custom rule is
    left as it is, unless it is wanted: its body then takes its place.
    """

    wanted: Callable[[core.JaxprEqn], bool]
    replace: Callable[[core.JaxprEqn, Operands], Operands] = compat.bind

    def applies_to(self, program: core.ClosedJaxpr) -> bool:
        return any(self.wanted(eqn) for eqn in programs.equations(program))

    def retraced(self, function: Traced[Result]) -> Traced[Result]:
        """`function`, rewritten if there is anything to rewrite."""
        program = function.program
        if not self.applies_to(program):
            return function
        rewritten = programs.traced(lambda *args: self.run(program, list(args)), *program.in_avals)
        return Traced(rewritten.program, function.output)

    def run(self, program: core.ClosedJaxpr, args: Operands) -> Operands:
        return programs.interpret(program, args, self._apply)

    def _apply(self, eqn: core.JaxprEqn, operands: Operands) -> Operands:
        if not any(self.wanted(inner) for inner in programs.within(eqn)):
            return compat.bind(eqn, operands)
        bodies = programs.bodies(eqn)
        if not bodies:
            return self.replace(eqn, operands)
        if control_of(eqn) & Control.CUSTOM_RULE and self.wanted(eqn):
            return self.run(bodies[0], operands)
        return with_new_bodies(eqn, operands, self.run)
