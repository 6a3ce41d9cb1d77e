"""How much arithmetic a program takes."""

from jax.extend import core

from jaxdiag._programs.operations import rule_of
from jaxdiag._programs.tracing import programs
from jaxdiag._programs.tracing.control_flow import Control, control_of, scan_options

_STEPS = 100  # A guess at those of a `while_loop`.
_LAUNCH = 100  # What an operation costs however small its arrays are.


def operations(program: core.ClosedJaxpr) -> float:
    return sum(map(_of_equation, program.jaxpr.eqns))


def _of_equation(eqn: core.JaxprEqn) -> float:
    bodies = [operations(body) for body in programs.bodies(eqn)]
    if not bodies:
        return _LAUNCH + rule_of(eqn).operations(eqn)
    if control_of(eqn) is Control.SCAN:
        return scan_options(eqn)["length"] * bodies[0]
    return _STEPS * sum(bodies) if control_of(eqn) is Control.WHILE else max(bodies)
