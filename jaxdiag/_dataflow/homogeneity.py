"""Telling from its program that a function is not linear.

Nonlinear operations alone prove nothing: Lanczos and CG divide by norms, and are as linear as
their tolerance. But a linear map scales with its input, f(t·v) = t·f(v). So each value is given
its degree d, for which it scales as tᵈ, and an output of another degree, or of none, is reported.
Whatever cannot be read, such as a `while_loop`, gets the benefit of the doubt.
"""

import enum
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxdiag._checks import on_host
from jaxdiag._operations import Linearity, rule_of
from jaxdiag._operations.effects import Callback, Solver
from jaxdiag._operations.entrywise import Entrywise, Kinked, Power, Sum
from jaxdiag._tracing import compat, programs
from jaxdiag._tracing.control_flow import Control, contains, control_of
from jaxdiag._tracing.fixed_point import fixed_point
from jaxdiag._tracing.programs import Atom

_GUARD = 1e-6  # A constant this small is taken for a guard against dividing by 0.
_READ_LIMIT = 2**16  # A larger constant is copied to the host only if the verdict hangs on it.


class _Dependence(enum.Enum):
    ZERO = enum.auto()  # Or it may be, for all that can be told.
    CONSTANT = enum.auto()
    HOMOGENEOUS = enum.auto()
    INHOMOGENEOUS = enum.auto()
    UNKNOWN = enum.auto()


class _Scaling(NamedTuple):
    kind: _Dependence
    degree: float = 0
    kinked: bool = False  # It passed through something like `abs` or `relu`.
    normalized: bool = False  # It was divided by something that depends on the input.

    @property
    def is_fixed(self) -> bool:
        return self.kind in (_Dependence.ZERO, _Dependence.CONSTANT)


_UNKNOWN = _Scaling(_Dependence.UNKNOWN)


def is_plainly_nonlinear(program: core.ClosedJaxpr) -> bool:
    """A first pass takes each large constant to be nonzero, which can only raise a false alarm."""
    return all(
        any(_is_nonlinear(output) for output in _outputs(program, limit))
        for limit in (_READ_LIMIT, math.inf)
    )


def may_iterate(program: core.ClosedJaxpr) -> bool:
    """Whether the map loops to a tolerance, hides its code, or divides by its input as CG does."""
    hidden = any(isinstance(rule_of(eqn), Callback | Solver) for eqn in programs.equations(program))
    if hidden or contains(program, Control.WHILE):
        return True
    return any(output.normalized for output in _outputs(program, _READ_LIMIT))


def _outputs(program: core.ClosedJaxpr, limit: float) -> list[_Scaling]:
    return _run(program, [_Scaling(_Dependence.HOMOGENEOUS, 1)] * len(program.in_avals), limit)


def _is_nonlinear(value: _Scaling) -> bool:
    if value.kind is _Dependence.HOMOGENEOUS:
        return value.degree != 1 or (value.kinked and not value.normalized)
    return value.kind is _Dependence.INHOMOGENEOUS


def _constant(value: Any, limit: float) -> _Scaling:
    """One that cannot be read may be 0, as many are that `jax.linearize` keeps."""
    if isinstance(value, jax.Ref):
        return _UNKNOWN
    if not jax.dtypes.issubdtype(jax.typeof(value).dtype, np.number) or np.size(value) > limit:
        return _Scaling(_Dependence.CONSTANT)
    entries = on_host(value)
    negligible = entries is None or np.all(np.abs(entries) <= _GUARD)
    return _Scaling(_Dependence.ZERO if negligible else _Dependence.CONSTANT)


def _run(program: core.ClosedJaxpr, inputs: Sequence[_Scaling], limit: float) -> list[_Scaling]:
    """Constants of more than `limit` entries are not read."""
    apply = functools.partial(_apply, limit=limit)
    return programs.interpret(program, inputs, apply, lambda _, value: _constant(value, limit))


def _apply(eqn: core.JaxprEqn, operands: list[_Scaling], limit: float) -> list[_Scaling]:
    control = control_of(eqn)
    bodies = programs.bodies(eqn)
    runs_body = control & (Control.CALL | Control.REMAT | Control.CUSTOM_RULE)
    if runs_body and len(bodies) == 1 and len(bodies[0].in_avals) == len(operands):
        return _run(bodies[0], operands, limit)
    if control is Control.SCAN:
        return _scan(eqn, bodies[0], operands, limit)
    if control is Control.COND:
        branches = [_run(body, operands[1:], limit) for body in bodies]
        return [functools.reduce(_either, outputs) for outputs in zip(*branches, strict=True)]
    if any(x.kind is _Dependence.UNKNOWN for x in operands):
        return [_UNKNOWN] * len(eqn.outvars)
    found = _of_operation(eqn, operands)
    varies = not found.is_fixed
    kink = isinstance(rule_of(eqn), Kinked)
    found = found._replace(
        kinked=varies and (kink or any(x.kinked for x in operands)),
        normalized=varies and (found.normalized or any(x.normalized for x in operands)),
    )
    return [found] * len(eqn.outvars)


def _of_operation(eqn: core.JaxprEqn, operands: list[_Scaling]) -> _Scaling:
    rule = rule_of(eqn)
    floats = [x for x, atom in zip(operands, eqn.invars, strict=True) if _is_float(atom)]
    if rule.linearity is Linearity.BILINEAR:
        return _product(*operands)
    if rule.linearity is Linearity.LINEAR_IN_FIRST:
        return _product(operands[0], _power(operands[1], -1))
    if isinstance(rule, Sum):
        return functools.reduce(_sum, operands)
    if isinstance(rule, Power) and all(x.is_fixed for x in operands[1:]):
        return _power(operands[0], rule.exponent(eqn))
    if rule.linearity is Linearity.LINEAR:
        joined = functools.reduce(_either, floats or operands)
        chosen_by_input = joined.is_fixed and not all(x.is_fixed for x in operands)
        return _Scaling(_Dependence.HOMOGENEOUS) if chosen_by_input else joined
    if all(x.is_fixed for x in operands):
        return _Scaling(_Dependence.CONSTANT)
    scale_free = all(x.kind is not _Dependence.INHOMOGENEOUS and x.degree == 0 for x in operands)
    if scale_free or not any(_is_float(atom) for atom in eqn.outvars):
        return _Scaling(_Dependence.HOMOGENEOUS)
    return _Scaling(_Dependence.INHOMOGENEOUS) if isinstance(rule, Entrywise) else _UNKNOWN


def _is_float(atom: Atom) -> bool:
    dtype = getattr(atom.aval, "dtype", None)
    return dtype is not None and bool(jax.dtypes.issubdtype(dtype, np.inexact))


def _product(a: _Scaling, b: _Scaling) -> _Scaling:
    # A tiny factor is not 0: it may only be the scale of the operator.
    if a.is_fixed and b.is_fixed:
        return _Scaling(
            _Dependence.ZERO if _Dependence.ZERO in (a.kind, b.kind) else _Dependence.CONSTANT
        )
    normalized = a.normalized or b.normalized
    if _Dependence.INHOMOGENEOUS in (a.kind, b.kind):
        return _Scaling(_Dependence.INHOMOGENEOUS)
    return _Scaling(_Dependence.HOMOGENEOUS, round(a.degree + b.degree, 9), normalized=normalized)


def _power(base: _Scaling, exponent: float | None) -> _Scaling:
    if base.is_fixed:
        return base if exponent is not None and exponent > 0 else _Scaling(_Dependence.CONSTANT)
    if exponent is None:
        return _UNKNOWN
    return base._replace(degree=round(base.degree * exponent, 9), normalized=exponent < 0)


def _sum(a: _Scaling, b: _Scaling) -> _Scaling:
    if _Dependence.ZERO in (a.kind, b.kind):
        return b if a.kind is _Dependence.ZERO else a
    return _either(a, b) if a.degree == b.degree else _Scaling(_Dependence.INHOMOGENEOUS)


def _either(a: _Scaling, b: _Scaling) -> _Scaling:
    """Of a choice or an arrangement of both. A constant there is a guard, or a starting value."""
    if a.is_fixed or b.is_fixed:
        return b if a.is_fixed and b.kind is not _Dependence.ZERO else a
    kinds = {a.kind, b.kind}
    if _Dependence.UNKNOWN not in kinds and _Dependence.INHOMOGENEOUS in kinds:
        return _Scaling(_Dependence.INHOMOGENEOUS)
    if _Dependence.UNKNOWN in kinds or a.degree != b.degree:
        return _UNKNOWN
    return a._replace(kinked=a.kinked or b.kinked, normalized=a.normalized or b.normalized)


def _scan(
    eqn: core.JaxprEqn, body: core.ClosedJaxpr, operands: list[_Scaling], limit: float
) -> list[_Scaling]:
    """Repeats the body until what it carries settles, which it must, as `_either` only widens."""
    first, count = compat.scan_counts(eqn)

    def step(carried: list[_Scaling]) -> list[_Scaling]:
        return _run(body, [*operands[:first], *carried, *operands[first + count :]], limit)

    def widened(carried: list[_Scaling]) -> list[_Scaling]:
        return [_either(old, new) for old, new in zip(carried, step(carried), strict=False)]

    carried = fixed_point(widened, operands[first : first + count])
    return carried + step(carried)[count:]
