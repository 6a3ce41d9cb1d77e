"""Operations in which each entry of the result comes from the same entry of the operands."""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxdiag._programs.operations.rule import (
    AxisPairs,
    Changes,
    Linearity,
    Rule,
    rank_of,
    register,
    same_axes,
)
from jaxdiag._programs.tracing import compat
from jaxdiag._programs.tracing.programs import Operands


class Kinked(Rule):
    """It compares its operands, as `abs` and `max` do, so f(−x) need not be −f(x)."""


class Entrywise(Rule):
    """Its operands may broadcast."""

    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        return same_axes(rank_of(eqn, position))

    def reads_one_entry(self, eqn: core.JaxprEqn, position: int) -> bool:
        return True

    def is_layer(self, eqn: core.JaxprEqn, position: int) -> bool:
        return True

    def for_some_rows(self, eqn: core.JaxprEqn, axis: int, length: int) -> Changes | None:
        return {}


class UnitSlope(Entrywise):
    """It has one operand, and a slope of ±1."""

    def squared(self, eqn: core.JaxprEqn, operands: Operands, position: int) -> Operands:
        return operands


class Abs(UnitSlope, Kinked):
    pass


@dataclasses.dataclass(frozen=True)
class Sum(Entrywise):
    """The sum of its operands, each with its sign."""

    linearity: Linearity = Linearity.LINEAR
    signs: tuple[int, ...] = (1, 1)

    def squared(self, eqn: core.JaxprEqn, operands: Operands, position: int) -> Operands:
        if self.signs[position] < 0:
            operands = [-x if i == position else x for i, x in enumerate(operands)]
        return super().squared(eqn, operands, position)


class Choice(Entrywise):
    """Each entry of its result is that of one of its operands."""


class Extreme(Choice, Kinked):
    def squared(self, eqn: core.JaxprEqn, operands: Operands, position: int) -> Operands:
        """Where the operands are tied, each has a slope of ½."""
        x = operands[position]

        def function(x: jax.Array) -> jax.Array:
            return compat.bind(eqn, [*operands[:position], x, *operands[position + 1 :]])[0]

        _, slopes = jax.jvp(function, (jax.lax.stop_gradient(x),), (jnp.ones_like(x),))
        return [function(x) * slopes]


class Wrapping(Entrywise):
    """It jumps where its value wraps around."""


class Ordering(Entrywise, Kinked):
    pass


class SquareRoot(Entrywise):
    """It takes one, or its reciprocal, as a normalization does."""


@dataclasses.dataclass(frozen=True)
class Positive(Entrywise):
    """It turns a score into a probability, or into a multiple of one."""

    upper_bound: Literal[1] | None = None


register("add add_any", Sum())
register("sub", Sum(signs=(1, -1)))
register("neg", Sum(signs=(-1,)))
register("reduce_precision", UnitSlope(Linearity.LINEAR))
register("abs", Abs(Linearity.LINEAR))
register("complex conj imag real", Entrywise(Linearity.LINEAR))
register("mul", Entrywise(Linearity.BILINEAR))
register("div", Entrywise(Linearity.LINEAR_IN_FIRST))
register("select_n", Choice(Linearity.LINEAR))
register("clamp max min", Extreme(Linearity.LINEAR))
register("ge gt le lt", Ordering())
register("atan2 rem", Wrapping())
register("ceil floor round sign stop_gradient", Entrywise(Linearity.CONSTANT))
register("rsqrt sqrt", SquareRoot())
register("exp", Positive())
register("logistic", Positive(upper_bound=1))
register(
    """acos acosh and asin asinh atan atanh bessel_i0e bessel_i1e cbrt cos cosh digamma eq erf
    erf_inv erfc exp2 expm1 integer_pow is_finite lgamma log log1p ne not one_minus_square or
    polygamma pow sin sinh square tan tanh""",
    Entrywise(),
)
