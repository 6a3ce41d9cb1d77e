"""Operations that move entries about, and do no arithmetic on them."""

import abc
import dataclasses
import itertools
import math
from typing import TypeAlias

from jax.extend import core

from jaxdiag._programs.operations.entrywise import Entrywise, UnitSlope
from jaxdiag._programs.operations.rule import (
    AxisPairs,
    Changes,
    Linearity,
    Rule,
    other_axes,
    rank_of,
    register,
    remaining_axes,
    same_axes,
    with_length,
)
from jaxdiag._programs.tracing.programs import shape_of

Box: TypeAlias = tuple[tuple[int, int], ...]
"""Where some of an array's entries start and stop, along each axis."""


@dataclasses.dataclass(frozen=True)
class Move(Rule):
    """Each entry of its results is an entry of an operand, at a place known at trace time."""

    linearity: Linearity = Linearity.LINEAR

    def reads_one_entry(self, eqn: core.JaxprEqn, position: int) -> bool:
        return True

    def feeds_one_entry(self, eqn: core.JaxprEqn, position: int) -> bool:
        return not isinstance(self, Broadcast | Tile)

    def operations(self, eqn: core.JaxprEqn) -> float:
        return 0  # It fuses with what reads it.


class Identity(Move, Entrywise):
    """It changes only a name, a type or a placement."""

    def holds_for(self, eqn: core.JaxprEqn) -> bool:
        return len(eqn.invars) == 1  # `device_put` can take several arrays.


class Cast(Identity, UnitSlope):
    pass


class Reshape(Move):
    """Runs of axes are joined or split, which pairs cannot express: `independence` follows them."""

    def keeps_order(self, eqn: core.JaxprEqn) -> bool:
        return eqn.params["dimensions"] is None

    def row_axes(self, eqn: core.JaxprEqn, position: int) -> dict[int, int]:
        """Those with the same length, and as many entries ahead of them."""
        before, after = (
            {(math.prod(shape[:axis]), length): axis for axis, length in enumerate(shape)}
            for shape in (shape_of(eqn.invars[0]), shape_of(eqn.outvars[0]))
        )
        return {after[x]: before[x] for x in before.keys() & after.keys() if self.keeps_order(eqn)}

    def for_some_rows(self, eqn: core.JaxprEqn, axis: int, length: int) -> Changes | None:
        return (
            with_length(eqn, "new_sizes", axis, length) if axis in self.row_axes(eqn, 0) else None
        )


class Broadcast(Move):
    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        return enumerate(eqn.params["broadcast_dimensions"])

    def for_some_rows(self, eqn: core.JaxprEqn, axis: int, length: int) -> Changes | None:
        return with_length(eqn, "shape", axis, length)

    def is_layer(self, eqn: core.JaxprEqn, position: int) -> bool:
        return True


class Tile(Move):
    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        return same_axes(rank_of(eqn, position))


class Transpose(Move):
    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        return [(axis, place) for place, axis in enumerate(eqn.params["permutation"])]

    def for_some_rows(self, eqn: core.JaxprEqn, axis: int, length: int) -> Changes | None:
        return {}


class Squeeze(Move):
    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        return remaining_axes(rank_of(eqn, position), eqn.params["dimensions"])

    def for_some_rows(self, eqn: core.JaxprEqn, axis: int, length: int) -> Changes | None:
        return {}


class Reverse(Move):
    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        return same_axes(rank_of(eqn, position), eqn.params["dimensions"])


class Join(Move):
    """Its result holds each entry of its operands once."""

    def for_some_rows(self, eqn: core.JaxprEqn, axis: int, length: int) -> Changes | None:
        return {} if axis in self.row_axes(eqn, 0) else None


class Concatenate(Join):
    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        return same_axes(rank_of(eqn, position), [eqn.params["dimension"]])


class Stack(Join):
    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        return enumerate(other_axes(rank_of(eqn, position) + 1, [eqn.params["axis"]]))


class Slicing(Move, abc.ABC):
    """Each of its results is a part of its one operand."""

    @abc.abstractmethod
    def box(self, eqn: core.JaxprEqn, result: int) -> Box:
        """A box of the operand that holds all the entries of one result."""


class Slice(Slicing):
    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        return same_axes(rank_of(eqn, position))  # An axis that keeps its length is untouched.

    def for_some_rows(self, eqn: core.JaxprEqn, axis: int, length: int) -> Changes | None:
        is_whole = axis in self.row_axes(eqn, 0)
        return with_length(eqn, "limit_indices", axis, length) if is_whole else None

    def box(self, eqn: core.JaxprEqn, result: int) -> Box:
        return tuple(zip(eqn.params["start_indices"], eqn.params["limit_indices"], strict=True))


class Split(Slicing):
    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        return same_axes(rank_of(eqn, position), [eqn.params["axis"]])

    def box(self, eqn: core.JaxprEqn, result: int) -> Box:
        sizes = eqn.params.get("sizes", [1] * len(eqn.outvars))
        starts = list(itertools.accumulate(sizes, initial=0))
        box = [(0, length) for length in shape_of(eqn.invars[0])]
        box[eqn.params["axis"]] = starts[result], starts[result + 1]
        return tuple(box)


class Unstack(Split):
    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        return remaining_axes(rank_of(eqn, position), [eqn.params["axis"]])


class Pad(Rule):
    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        padded = (axis for axis, pad in enumerate(eqn.params["padding_config"]) if any(pad))
        return same_axes(rank_of(eqn, position), padded)

    def reads_one_entry(self, eqn: core.JaxprEqn, position: int) -> bool:
        return True

    def feeds_one_entry(self, eqn: core.JaxprEqn, position: int) -> bool:
        return position == 0


class Iota(Rule):
    """It numbers the entries along one axis."""

    def for_some_rows(self, eqn: core.JaxprEqn, axis: int, length: int) -> Changes | None:
        return None if axis == eqn.params["dimension"] else with_length(eqn, "shape", axis, length)


register("iota", Iota())
register("copy device_put name pvary reshard sharding_constraint CheckpointName", Identity())
register("convert_element_type", Cast())
register("reshape", Reshape())
register("broadcast_in_dim", Broadcast())
register("tile", Tile())
register("transpose", Transpose())
register("squeeze", Squeeze())
register("rev", Reverse())
register("concatenate", Concatenate())
register("stack", Stack())
register("slice", Slice())
register("split", Split())
register("unstack", Unstack())
register("pad", Pad(Linearity.LINEAR))
