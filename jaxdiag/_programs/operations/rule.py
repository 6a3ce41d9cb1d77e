"""What a rule can declare about a primitive, and the registry of rules.

Values and derivatives always come from JAX. A rule adds facts that let the engine take a shortcut.
Each default here claims nothing, so a primitive with no rule costs time or variance, never bias.
"""

import abc
import dataclasses
import enum
import math
from collections.abc import Callable, Iterable
from typing import TypeAlias

import jax
from jax.extend import core
from jax.typing import DTypeLike

from jaxdiag._programs.tracing import compat
from jaxdiag._programs.tracing.programs import Operands, shape_of

AxisPairs: TypeAlias = Iterable[tuple[int, int]]
Changes: TypeAlias = dict[str, object]
Spelling: TypeAlias = Callable[[Operands], Operands]
"""The same function as an equation, written with other primitives or parameters."""

ENTRY_COST = 4  # Reading and writing an entry takes about as long as this many multiplications.


class Linearity(enum.Enum):
    """How the results depend on the floating-point operands. Kinks, as in `max`, do not count."""

    NONLINEAR = enum.auto()
    CONSTANT = enum.auto()  # Its derivative is zero: `floor`.
    LINEAR = enum.auto()  # In all its operands together: `add`.
    BILINEAR = enum.auto()  # In each of two, while the other is fixed: `mul`.
    LINEAR_IN_FIRST = enum.auto()  # While the second is fixed: `div`.


@dataclasses.dataclass(frozen=True)
class Rule:
    """Each method takes the equation, and most take the `position` of one of its operands."""

    linearity: Linearity = Linearity.NONLINEAR

    can_be_mapped = True
    """Whether `jax.vmap` serves it. If not, `before_vmap` must give a spelling that it serves."""

    def holds_for(self, eqn: core.JaxprEqn) -> bool:
        """False for a form of the primitive that must take the general way."""
        return True

    def is_linear_in(self, position: int) -> bool:
        """While the other operands are fixed."""
        first = self.linearity is Linearity.LINEAR_IN_FIRST and position == 0
        return first or self.linearity in (Linearity.LINEAR, Linearity.BILINEAR)

    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs | None:
        """Which axes it keeps independent. None if that is not known.

        The pair (a, b) says that index k along axis a of the operand meets only index k along axis
        b of the results. A pair of axes whose lengths differ is ignored, so it may be listed.
        """
        return None

    def aligned_axes(self, eqn: core.JaxprEqn, position: int) -> dict[int, int] | None:
        """The `axis_pairs` that hold."""
        pairs = self.axis_pairs(eqn, position)
        if pairs is None:
            return None
        before, after = shape_of(eqn.invars[position]), shape_of(eqn.outvars[0])
        return {a: b for a, b in pairs if before[a] == after[b]}

    def for_some_rows(self, eqn: core.JaxprEqn, axis: int, length: int) -> Changes | None:
        """The parameters with which it computes any `length` rows along an axis of its result.

        It is then given the same rows of each operand that is aligned with that axis, and the other
        operands whole. None if it cannot.
        """
        return None

    def row_axes(self, eqn: core.JaxprEqn, position: int) -> dict[int, int]:
        """The operand's axis for each axis of the result that is aligned with one."""
        return {b: a for a, b in (self.aligned_axes(eqn, position) or {}).items()}

    def squared(self, eqn: core.JaxprEqn, operands: Operands, position: int) -> Operands:
        """How a diagonal passes it: results whose Jacobian in this operand is J∘J.

        It is asked only where the operation is linear in the operand. The operands all have one
        wide type, in which it must compute. The default is for Jacobians of zeros and ones, with
        the other operand's entries in the place of the ones if it is a product.
        """
        if self.linearity is not Linearity.LINEAR:
            operands = [x**2 if i == 1 - position else x for i, x in enumerate(operands)]
        return at_full_precision(eqn, operands, operands[position].dtype)

    def reads_one_entry(self, eqn: core.JaxprEqn, position: int) -> bool:
        """Whether each entry of the results depends on at most one entry of this operand."""
        return False

    def feeds_one_entry(self, eqn: core.JaxprEqn, position: int) -> bool:
        """Whether each entry of this operand reaches at most one entry of the results."""
        return False

    def summed_axes(self, eqn: core.JaxprEqn, position: int) -> tuple[int, ...] | None:
        """For a matrix product, the axes of this operand that it sums over. None for any other.

        The two operands list them in the same order, and all their other axes are `axis_pairs`.
        Gates, attention and tied embeddings are found through such products.
        """
        return None

    def is_layer(self, eqn: core.JaxprEqn, position: int) -> bool:
        """Whether this operand can be a weight whose gradient is summed example by example.

        A `LayerRule` says how. For any other, the operation must meet a copy of the weight at each
        entry of its result, as with a bias.
        """
        return False

    def operations(self, eqn: core.JaxprEqn) -> float:
        """About how many multiplications and additions it takes, or their worth in memory traffic.

        A primitive with no rule is taken to be as costly as a factorization of a matrix.
        """
        size = max((math.prod(shape_of(x)) for x in [*eqn.invars, *eqn.outvars]), default=0)
        is_dense = self is GENERAL and any(len(shape_of(x)) > 1 for x in eqn.invars)
        return size * (max(size**0.5, ENTRY_COST) if is_dense else ENTRY_COST)

    def before_vmap(self, eqn: core.JaxprEqn) -> Spelling | None:
        """A better spelling for a program that is about to be mapped over examples."""
        return None

    def inside_cpu_loop(self, eqn: core.JaxprEqn) -> Spelling | None:
        """A better spelling for a program that is about to run in a loop on the CPU."""
        return None


LEADING = 4
"""How many axes a layer's arrays have ahead of their own: microbatches, sides, probes, steps."""


class LayerRule(Rule, abc.ABC):
    """It applies a weight to an input, which is its other operand."""

    @abc.abstractmethod
    def weight_gradients(
        self, eqn: core.JaxprEqn, position: int, cotangent: jax.Array, other: jax.Array
    ) -> jax.Array:
        """The gradient of operand `position`, for each microbatch, side and probe.

        `cotangent` is that of the result, in float32 or wider, and `other` is the other operand.
        Both have `LEADING` axes first, of which the sides and the probes may have length 1 and
        broadcast. The steps are summed over. The axis that was split into microbatches is shorter
        than in the equation.
        """

    def scratch_size(self, eqn: core.JaxprEqn) -> int:
        """How many entries `weight_gradients` makes on its way, for the whole batch."""
        return 0


RULES: dict[str, Rule] = {}
GENERAL = Rule()


def register(names: str, rule: Rule) -> None:
    """`names` are those of primitives, separated by spaces."""
    RULES.update(dict.fromkeys(names.split(), rule))


def rule_of(eqn: core.JaxprEqn) -> Rule:
    rule = RULES.get(compat.name(eqn), GENERAL)
    return rule if rule.holds_for(eqn) else GENERAL


def at_full_precision(eqn: core.JaxprEqn, operands: Operands, dtype: DTypeLike) -> Operands:
    """Applies an equation so that it computes in `dtype` throughout, whatever the user chose."""
    highest = jax.lax.Precision.HIGHEST
    exact = {"precision": (highest, highest), "preferred_element_type": dtype, "out_dtype": None}
    changes = {name: value for name, value in exact.items() if name in eqn.params}
    return compat.bind(eqn, operands, **changes)


def rank_of(eqn: core.JaxprEqn, position: int) -> int:
    return len(shape_of(eqn.invars[position]))


def with_length(eqn: core.JaxprEqn, name: str, axis: int, length: int) -> Changes:
    """The parameter `name`, which is a shape, with another length along one axis."""
    shape = eqn.params[name]
    return {name: (*shape[:axis], length, *shape[axis + 1 :])}


def other_axes(rank: int, excluded: Iterable[object]) -> list[int]:
    left_out = set(excluded)
    return [axis for axis in range(rank) if axis not in left_out]


def same_axes(rank: int, mixed: Iterable[int] = ()) -> AxisPairs:
    """Every axis stays where it is, and all but the `mixed` ones are independent."""
    return [(axis, axis) for axis in other_axes(rank, mixed)]


def remaining_axes(rank: int, removed: Iterable[object]) -> AxisPairs:
    """The axes that are left close up."""
    return [(axis, place) for place, axis in enumerate(other_axes(rank, removed))]
