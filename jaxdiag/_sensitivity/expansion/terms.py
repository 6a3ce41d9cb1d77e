"""An expansion h = mean + Σ cₐ·ψₐ, where each ψₐ is a product of the inputs' polynomials.

The ψₐ are orthonormal. So the variance that a set of inputs explains is the sum of cₐ² over the
terms in that set. Arrays have axes for the points, the inputs or groups, and the outputs, in that
order.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiag._core.runtime import host
from jaxdiag._sensitivity.expansion.basis import degree_for

MAX_ORDER = 4  # The most inputs in one term.

Term = tuple[tuple[int, int], ...]
"""Its factors, as pairs of an input and a degree, sorted."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sets:
    """What has an index: each row of `members`, or each input if that is None."""

    members: Any
    size: int = dataclasses.field(metadata={"static": True})

    def summed(self, by_input: Any) -> Any:
        """Sums over each set, along the last axis but one."""
        return by_input if self.members is None else self.members.astype(by_input.dtype) @ by_input

    def holds(self, inputs: Any, chosen: np.ndarray | None = None) -> Any:
        """Whether each set, or each `chosen` one, has these inputs. The sets are on axis 0."""
        if self.members is not None:
            return (self.members if chosen is None else self.members[chosen])[:, inputs]
        own = np.arange(self.size, dtype=np.int32) if chosen is None else chosen
        return own.reshape(-1, *[1] * inputs.ndim) == inputs


class Factors(NamedTuple):
    """Each row is a term, and has `MAX_ORDER` factors. One that is not needed has degree 0."""

    inputs: Any
    degrees: Any

    @classmethod
    def of(cls, terms: list[Term], count: int = 0) -> "Factors":
        """With empty rows, if that is needed to make `count`."""
        padded = [term + ((0, 0),) * (MAX_ORDER - len(term)) for term in terms]
        table = np.zeros((max(len(terms), count), MAX_ORDER, 2), np.int32)
        table[: len(terms)] = np.reshape(padded, (-1, MAX_ORDER, 2))
        return cls(table[..., 0], table[..., 1])

    def picked(self, polynomials: Any) -> Any:
        """Each factor's value, from those of all the polynomials."""
        return polynomials[:, self.inputs, self.degrees]

    def inside(self, sets: Sets) -> Any:
        """For each set, term and factor, whether the factor's input is in the set."""
        return sets.holds(self.inputs) & (self.degrees > 0)

    def incidence(self, sets: Sets, second_order: bool) -> "ByIndex":
        """Which terms count towards each index. The terms are on the last axis."""
        inside, unused = self.inside(sets), self.degrees == 0
        total = inside.any(-1)
        first = total & (inside | unused).all(-1)
        if not second_order:
            return ByIndex(first, total, None)
        in_two = total & (total.sum(0) == 2) & (inside.any(0) | unused).all(-1)
        return ByIndex(
            first, total, in_two[:, None] & in_two & ~np.eye(sets.size, dtype=bool)[..., None]
        )


class ByIndex(NamedTuple):
    """Something for each kind of index. `second` has two axes of sets, or is None."""

    first: Any
    total: Any
    second: Any


class Expansion(NamedTuple):
    """The coefficients, in arrays whose shapes do not depend on the terms that were chosen.

    Attributes:
        additive: Those of the terms in one input, by input, degree from 1, and output.
        joint: Those of the terms in several inputs, which are the rows of `factors`.
        in_levels: The inputs that were chosen for `Basis.in_levels`.
    """

    mean: Any
    additive: Any
    joint: Any
    factors: Factors
    in_levels: Any

    @classmethod
    def of(
        cls, coefficients: dict[Term, np.ndarray], in_levels: np.ndarray, num_joint: int
    ) -> "Expansion":
        """It has room for `num_joint` joint terms."""
        shape = len(in_levels), degree_for(len(in_levels))
        mean, several = coefficients[()], [term for term in coefficients if len(term) > 1]
        additive, joint = np.zeros((*shape, len(mean))), np.zeros((num_joint, len(mean)))
        for term, c in coefficients.items():
            if len(term) == 1:
                additive[term[0][0], term[0][1] - 1] = c
        joint[: len(several)] = np.reshape(
            [coefficients[term] for term in several], (-1, len(mean))
        )
        return cls(mean, additive, joint, Factors.of(several, num_joint), in_levels)

    @classmethod
    def zero(cls, num_inputs: int, num_outputs: int, num_joint: int) -> "Expansion":
        return cls.of({(): np.zeros(num_outputs)}, np.zeros(num_inputs, bool), num_joint)

    def sums(self, power: int, sets: Sets, second_order: bool) -> tuple[ByIndex, Any]:
        """Σ|c|^power over each index's terms, and over all. Power 0 counts the terms."""
        additive, joint = (
            c * c if power else (c != 0).astype(c.dtype) for c in (self.additive, self.joint)
        )
        own = additive.sum(1)
        first, total, second = (
            None if terms is None else terms.astype(joint.dtype) @ joint
            for terms in self.factors.incidence(sets, second_order)
        )
        alone = sets.summed(own)
        return ByIndex(alone + first, alone + total, second), own.sum(0) + joint.sum(0)

    def main_effects(self, polynomials: Any, weights: Any = 1) -> Any:
        """Each input's additive terms, from the values or slopes of its polynomials."""
        by_input = polynomials[..., 1:].swapaxes(0, 1) @ (self.additive * weights)
        return by_input.swapaxes(0, 1)

    def joint_sum(self, products: Any, terms: Any) -> Any:
        """Σ c·ψ over the `terms` of each set. `products` are the ψ, by point and perhaps set."""
        if products.ndim == 3:
            return (products * terms) @ self.joint
        xp = host.namespace(self)
        return xp.tensordot(products, terms[..., None] * self.joint, (1, terms.ndim - 1))

    def exchanged(self, kept: Any, taken: Any, inside: Any) -> Any:
        """Each joint term for each set, with the factors `inside` it taken from a second point.

        A term has only 2⁴ such products, however many sets there are.
        """
        xp = host.namespace(self, kept)
        products = xp.ones_like(kept[..., :1])
        for k in range(MAX_ORDER):
            choices = [products * each[..., k : k + 1] for each in (kept, taken)]
            products = xp.concatenate(choices, -1)
        choice = (inside * 2 ** np.arange(MAX_ORDER, dtype=np.int32)).sum(-1)
        return products[:, np.arange(len(self.joint)), choice]
