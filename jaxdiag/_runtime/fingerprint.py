"""Recognising a program that was traced before, without holding on to any of its arrays."""

import hashlib
import weakref
from collections.abc import Hashable

import jax
import numpy as np
from jax.extend import core

from jaxdiag._operations import rule_of
from jaxdiag._operations.effects import Callback
from jaxdiag._tracing import compat, programs
from jaxdiag._tracing.control_flow import Control, control_of
from jaxdiag._tracing.programs import Atom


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


def fingerprint(program: core.ClosedJaxpr) -> Hashable:
    """Equal only for programs that compute the same from the same arguments and constants.

    Custom rules are left out, since they are new objects at each trace. Two programs with one
    fingerprint can therefore have different derivatives.
    """
    steps: list[Hashable] = []

    def numbered(step: Hashable) -> int:
        steps.append(step)
        return len(steps)

    def of_constant(atom: Atom, value: object) -> int:
        is_literal = isinstance(atom, core.Literal)  # Any other constant is an argument.
        return numbered((atom.aval, _of_value(np.asarray(value)) if is_literal else None))

    def of_equation(eqn: core.JaxprEqn, operands: list[int]) -> list[int]:
        numbered((eqn.primitive, compat.settings(eqn), _of_parameters(eqn), tuple(operands)))
        return [numbered(var.aval) for var in eqn.outvars]

    inputs = [numbered(aval) for aval in program.in_avals]
    outputs = programs.interpret(program, inputs, of_equation, of_constant)
    return tuple(steps), tuple(outputs)


def _of_parameters(eqn: core.JaxprEqn) -> Hashable:
    if control_of(eqn) & Control.CUSTOM_RULE:
        return _of_value(programs.bodies(eqn))
    params = dict(compat.parameters(eqn))
    if isinstance(rule_of(eqn), Callback):  # A function can close over arrays.
        params["callback"] = _SameObject(params["callback"])
    return compat.name(eqn), _of_value(sorted(params.items()))


def _of_value(value: object) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        (program,) = compat.programs_in(value)
        return fingerprint(program), _of_value(list(program.consts))
    if isinstance(value, tuple | list):
        return type(value), tuple(_of_value(item) for item in value)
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
