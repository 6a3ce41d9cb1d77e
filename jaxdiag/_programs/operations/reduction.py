"""Operations that combine entries along axes: whole ones, in windows, or cumulatively."""

import jax
from jax.extend import core

from jaxdiag._programs.operations.effects import Collective
from jaxdiag._programs.operations.entrywise import Kinked
from jaxdiag._programs.operations.rule import (
    AxisPairs,
    Changes,
    Linearity,
    Rule,
    rank_of,
    register,
    remaining_axes,
    same_axes,
)
from jaxdiag._programs.tracing import compat
from jaxdiag._programs.tracing.programs import Operands


class Reduction(Rule):
    """It removes the axes that its `axes` parameter lists by position."""

    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        return remaining_axes(rank_of(eqn, position), eqn.params["axes"])

    def for_some_rows(self, eqn: core.JaxprEqn, axis: int, length: int) -> Changes | None:
        return {}


class Total(Reduction):
    pass


class Extremum(Reduction, Kinked):
    def squared(self, eqn: core.JaxprEqn, operands: Operands, position: int) -> Operands:
        """Entries that are tied share the slope."""
        (x,) = operands
        slopes = jax.grad(lambda x: compat.bind(eqn, [x])[0].sum())(jax.lax.stop_gradient(x))
        return [(x * slopes**2).sum(eqn.params["axes"])]


class NamedReduction(Reduction, Collective):
    """Under `vmap`, its named axis becomes a position."""


class Pooling(Rule):
    """It works on sliding windows."""

    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        names = "window_dimensions", "window_strides", "padding"
        windows = enumerate(zip(*(eqn.params[name] for name in names), strict=True))
        mixed = (axis for axis, (size, step, pad) in windows if size * step > 1 or any(pad))
        return same_axes(rank_of(eqn, position), mixed)


class Cumulative(Rule):
    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        return same_axes(rank_of(eqn, position), [eqn.params["axis"]])


register("reduce_sum", Total(Linearity.LINEAR))
register("reduce_max reduce_min", Extremum(Linearity.LINEAR))
register("argmax argmin", Reduction())
register("pmax pmin psum psum_invariant", NamedReduction(Linearity.LINEAR))
register(
    """reduce_window_max reduce_window_min reduce_window_sum select_and_gather_add
    select_and_scatter_add""",
    Pooling(Linearity.LINEAR),
)
register("cumsum", Cumulative(Linearity.LINEAR))
# At ties, a running maximum has slopes other than 0 and 1, so `squared` would not hold for it.
register("cumlogsumexp cummax cummin cumprod", Cumulative())
