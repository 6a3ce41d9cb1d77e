"""Whether a program has any step at which its value could jump."""

import jax.numpy as jnp
from jax.extend import core

from jaxdiag._programs.operations import Linearity, rule_of
from jaxdiag._programs.operations.effects import Callback
from jaxdiag._programs.operations.entrywise import Wrapping
from jaxdiag._programs.tracing import programs
from jaxdiag._programs.tracing.programs import Atom


def may_jump(program: core.ClosedJaxpr) -> bool:
    """It may if it rounds, compares or calls the host. A kink, as in `abs` or `max`, is no jump."""

    def is_float(atom: Atom) -> bool:
        return jnp.issubdtype(getattr(atom.aval, "dtype", int), jnp.inexact)

    def breaks(eqn: core.JaxprEqn) -> bool:
        rule = rule_of(eqn)
        if programs.bodies(eqn) or not any(is_float(x) for x in eqn.invars):
            return False
        is_opaque = isinstance(rule, Callback | Wrapping) or rule.linearity is Linearity.CONSTANT
        return is_opaque or not all(is_float(x) for x in eqn.outvars)

    return any(breaks(eqn) for eqn in programs.equations(program))
