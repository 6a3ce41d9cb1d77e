"""Operations that reach beyond their operands: to the host, to other devices, or to a `Ref`."""

from collections.abc import Hashable

from jax.extend import core

from jaxdiag._programs.operations.rule import GENERAL, Rule, register, rule_of
from jaxdiag._programs.tracing import programs
from jaxdiag._programs.tracing.control_flow import Control, contains


class Collective(Rule):
    """It exchanges data along named axes."""

    def axis_names(self, eqn: core.JaxprEqn) -> Hashable:
        """One name, or a tuple in which there may also be positions."""
        return eqn.params.get("axes", eqn.params.get("axis_name"))


class DeviceIndex(Rule):
    """It gives a device's place along a named axis."""


class Callback(Rule):
    """It runs the Python function in its `callback` parameter."""


class Solver(Rule):
    """It solves a linear system, so its error may be linear, and far above rounding."""

    def operations(self, eqn: core.JaxprEqn) -> float:
        return GENERAL.operations(eqn)


class Print(Rule):
    """Its effect is only for people to read, so it may be left out."""


class DebugCallback(Callback, Print):
    pass


class Holding(Rule):
    """It puts an array into a new `Ref`, or takes it out for good."""


class Read(Rule):
    """It reads entries of a `Ref`."""


class Write(Rule):
    """It writes to a `Ref`."""


class Random(Rule):
    """It draws random numbers from a key."""


register(
    """all_gather all_gather_invariant all_gather_reduced all_gather_reduced_start all_gather_start
    all_to_all all_to_all_start pbroadcast pbroadcast_dynamic pmax_scatter pmin_scatter ppermute
    ppermute_start precv psend psum_invariant_start pxor ragged_all_to_all reduce_scatter
    reduce_scatter_start unreduced_pmax unreduced_pmin unreduced_psum unreduced_reduce_scatter""",
    Collective(),
)
register("axis_index", DeviceIndex())
register("io_callback pure_callback", Callback())
register("custom_linear_solve spsolve triangular_solve tridiagonal_solve", Solver())
register("linear_solve", Solver())  # Of lineax.
register("debug_callback", DebugCallback())
register("debug_print", Print())
register("freeze new_ref", Holding())
register("get", Read())
register("addupdate swap", Write())
register("random_bits random_gamma random_poisson rng_bit_generator threefry2x32", Random())


def may_solve(program: core.ClosedJaxpr) -> bool:
    """Whether it runs a solver, loops to a tolerance, or hides its code on the host."""
    rules = [rule_of(eqn) for eqn in programs.equations(program)]
    found = any(isinstance(x, Solver | Callback) and not isinstance(x, Print) for x in rules)
    return found or contains(program, Control.WHILE)


def writes_to_ref(program: core.ClosedJaxpr) -> bool:
    """Whether a value may pass through a `Ref`. A kernel's own, as in Pallas, do not count."""
    return any(
        isinstance(rule_of(eqn), Write) or any(writes_to_ref(body) for body in programs.bodies(eqn))
        for eqn in program.jaxpr.eqns
        if eqn.effects
    )
