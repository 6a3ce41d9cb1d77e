"""Recognising a program that was traced before, without holding on to any of its arrays."""

import hashlib
import weakref
from collections.abc import Hashable

import jax
import numpy as np
from jax.extend import core

from jaxdiag._tracing import primitives, programs
from jaxdiag._tracing.primitives import Trait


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
    jaxpr = program.jaxpr
    numbers: dict[core.Var, int] = {}

    def of_atom(atom: core.Var | core.Literal) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _of_value(np.asarray(atom.val))
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def of_equation(eqn: core.JaxprEqn) -> Hashable:
        atoms = tuple(of_atom(atom) for atom in [*eqn.invars, *eqn.outvars])
        # The context holds settings that change what is compiled, such as the random stream.
        return eqn.primitive, eqn.ctx, _of_parameters(eqn), atoms

    return (
        tuple(of_atom(atom) for atom in [*jaxpr.constvars, *jaxpr.invars]),
        tuple(of_equation(eqn) for eqn in jaxpr.eqns),
        tuple(of_atom(atom) for atom in jaxpr.outvars),
    )


def _of_parameters(eqn: core.JaxprEqn) -> Hashable:
    if primitives.has(eqn, Trait.CUSTOM_RULE):
        return _of_value(programs.bodies(eqn))
    params = dict(programs.parameters(eqn))
    if primitives.has(eqn, Trait.CALLBACK):  # A function can close over arrays.
        params["callback"] = _SameObject(params["callback"])
    return primitives.name(eqn), _of_value(sorted(params.items()))


def _of_value(value: object) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        program = programs.closed(value)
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
