"""Recognising a program that was traced before, without holding on to any of its arrays."""

import hashlib
import inspect
import weakref
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxdiag._programs.operations import rule_of
from jaxdiag._programs.operations.effects import Callback
from jaxdiag._programs.tracing import compat, programs
from jaxdiag._programs.tracing.control_flow import Control, control_of
from jaxdiag._programs.tracing.programs import Atom, Operands, Traced
from jaxdiag._programs.tracing.rewriting import Rewrite

Result = TypeVar("Result")


class Unrecognisable(Exception):
    """Something in a call could change, and no key would show it."""


class _SameObject:
    """Equal only for one object, and only while that lives."""

    def __init__(self, value: object) -> None:
        self._id = id(value)
        self._reference = weakref.ref(value)

    def __hash__(self) -> int:
        return self._id

    def __eq__(self, other: object) -> bool:
        value = self._reference()
        return isinstance(other, _SameObject) and value is not None and value is other._reference()


def of_program(program: core.ClosedJaxpr) -> Hashable:
    """Equal only for programs that compute the same from the same arguments and constants.

    Custom rules are left out, since they are new objects at each trace: see `with_rules`.
    """
    steps: list[Hashable] = []

    def numbered(step: Hashable) -> int:
        steps.append(step)
        return len(steps)

    def of_constant(atom: Atom, value: object) -> int:
        is_literal = isinstance(atom, core.Literal)  # Any other constant is an argument.
        return numbered((atom.aval, of_value(np.asarray(value)) if is_literal else None))

    def of_equation(eqn: core.JaxprEqn, operands: list[int]) -> list[int]:
        numbered((eqn.primitive, compat.settings(eqn), _of_parameters(eqn), tuple(operands)))
        return [numbered(var.aval) for var in eqn.outvars]

    inputs = [numbered(aval) for aval in program.in_avals]
    outputs = programs.interpret(program, inputs, of_equation, of_constant)
    return tuple(steps), tuple(outputs)


def holds_arrays(eqn: core.JaxprEqn) -> bool:
    """Whether a body closes over any, as a user's jitted function may."""
    return any(body.consts for body in programs.bodies(eqn))


def self_contained(function: Traced[Result]) -> Traced[Result]:
    """`function`, with the arrays that its bodies close over made constants of its own."""

    def can_be_opened(eqn: core.JaxprEqn) -> bool:
        return holds_arrays(eqn) and not control_of(eqn) & Control.CUSTOM_RULE

    return Rewrite(can_be_opened).retraced(function)


def with_rules(program: core.ClosedJaxpr) -> Hashable:
    """Equal only for programs whose first and second derivatives are the same too."""
    ruled = [eqn for eqn in programs.equations(program) if control_of(eqn) & Control.CUSTOM_RULE]
    derivatives = [_second_derivative(eqn) for eqn in ruled]
    everything = [program, *derivatives]
    equations = (eqn for each in everything for eqn in programs.equations(each))
    if any(holds_arrays(eqn) or isinstance(rule_of(eqn), Callback) for eqn in equations):
        raise Unrecognisable
    if any(each.consts for each in derivatives):
        raise Unrecognisable
    return tuple(of_program(each) for each in everything)


def _second_derivative(eqn: core.JaxprEqn) -> core.ClosedJaxpr:
    """A program in which an equation's custom rule has been applied twice."""
    if control_of(eqn) is Control.CUSTOM_VMAP or compat.has_symbolic_zeros(eqn):
        raise Unrecognisable  # No one trace shows all that such a rule does.

    def pulled_back(function: Callable[..., Operands], operands: Operands) -> Operands:
        results, pull_back = jax.vjp(lambda *x: _floats(function(*x)), *operands)
        # Cotangents that no rule could make for itself.
        return results + _floats(list(pull_back(jax.lax.optimization_barrier(results))))

    def first(*operands: jax.Array) -> Operands:
        return pulled_back(lambda *x: compat.bind(eqn, x), list(operands))

    types = [atom.aval for atom in eqn.invars]
    try:
        return programs.traced(lambda operands: pulled_back(first, operands), types).program
    except Exception as error:  # Our own use of the rule will explain it, if it matters.
        raise Unrecognisable from error


def _floats(values: Operands) -> Operands:
    return [x for x in values if jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact)]


def _of_parameters(eqn: core.JaxprEqn) -> Hashable:
    if control_of(eqn) & Control.CUSTOM_RULE:
        return of_value(programs.bodies(eqn))
    params = dict(compat.parameters(eqn))
    if isinstance(rule_of(eqn), Callback):  # A function can close over arrays.
        params["callback"] = _SameObject(params["callback"])
    if control_of(eqn) is Control.REMAT:
        params["policy"] = _of_policy(params["policy"])
    return compat.definition(eqn), of_value(sorted(params.items()))


def _of_policy(policy: object) -> object:
    """A policy that is written inline is a new closure each time. It changes no value."""
    if inspect.isfunction(policy):
        held = [cell.cell_contents for cell in policy.__closure__ or ()]
        return policy.__code__, [_of_policy(x) for x in held if x is not policy]
    return frozenset(policy) if isinstance(policy, set) else policy


def of_value(value: object) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        (program,) = compat.programs_in(value)
        return of_program(program), of_value(list(program.consts))
    if isinstance(value, tuple | list):
        return type(value), tuple(of_value(item) for item in value)
    if isinstance(value, jax.Array | jax.Ref):
        return _SameObject(value)
    if isinstance(value, float | complex | np.generic | np.ndarray):
        array = np.asarray(value)  # By its bytes: an array can be edited, and −0.0 == 0.0.
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return object()  # What cannot be compared is never equal.
    return type(value), value
