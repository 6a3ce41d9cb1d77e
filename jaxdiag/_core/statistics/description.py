"""What a result is: its method, its quantity, its range and the law of its error.

Stored results hold a description as a label, a law and roundoffs. Only this file reads a label.
"""

import dataclasses
import math
import re
import typing
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

Law: TypeAlias = Literal[
    "signs",
    "normal",
    "sphere",
    "searched",
    "exact",
    "sparse",
    "approximate",
    "skewed",
    "selected",
    "biased",
]
"""What is known of the errors. `intervals` has a rule for each."""

Quantity: TypeAlias = Literal["diagonal", "entries", "trace", "reduced", "laplacian", "divergence"]

Tag: TypeAlias = Literal["exact", "function", "inverse", "solver", "unchecked", "weighted"]
"""What sets a result apart from others by its method:

- "exact": the method took unit vectors in place of its usual probes.
- "function": the matrix is a polynomial that stands for a function of the user's matrix.
- "inverse": the matrix is the inverse of the user's matrix, and each probe is a solve.
- "solver": the products may come from a solver, whose error no check of them can show.
- "unchecked": a training step took the products, perhaps in less than full precision.
- "weighted": it is a weighted mean of estimates of different matrices.
"""

DOUBTS: tuple[Tag, ...] = ("solver", "unchecked")
PROVEN: tuple[Law, ...] = ("signs", "normal", "sphere", "searched", "exact")


class Choice(NamedTuple):
    """A way that a call may take at run time, in place of the method that it starts with."""

    name: str
    law: Law


class Traits(NamedTuple):
    """What all the results of one method share.

    Attributes:
        advice: What to do about a result that is mostly noise.
        spend_more: The arguments that buy a number `{}` of products, for a calibrated result.
        range: The least and the greatest value that the quantity can have.
        unit: What `num_probes` counts.
        sample: What one independent sample is, if it takes several of those.
        if_nan: Why a value may be NaN.
        of_matrix: Whether the quantity belongs to a matrix. If not, single entries may be NaN,
            and the leaves print in the order in which the user wrote them.
        choices: The ways that a call may take in its place. Stored results number them, so a new
            one goes last.
    """

    advice: str = (
        "For a network's Hessian, call `hessian_diagonal(loss, params, key)` with no `num_probes`, "
        "or pass `method=LocalCurvature()`. For another matrix, try `method=LowRank()`."
    )
    spend_more: str = ""
    range: tuple[float, float] = (-math.inf, math.inf)
    unit: str = "probe"
    sample: str = "probe"
    if_nan: str = (
        "Either a product was not finite, or the function is not linear in the vector. For a "
        "gradient, use `hessian_matvec` or `hessian_diagonal`."
    )
    of_matrix: bool = True
    choices: tuple[Choice, ...] = ()


_TRAITS: dict[str, Traits] = {}


def declare(method: str, traits: Traits) -> str:
    """Records a method's traits, and returns its name. Its own module calls this on import."""
    _TRAITS[method] = traits
    return method


@dataclasses.dataclass(frozen=True)
class Description:
    """All that is known of a result at trace time.

    Attributes:
        method: The name of the method, and then any settings that must agree for runs to be pooled.
        roundoff: For each leaf, the rounding unit of the products that it was made from.
    """

    method: str
    law: Law
    roundoff: tuple[float, ...]
    quantity: Quantity = "diagonal"
    tags: frozenset[Tag] = frozenset()

    @classmethod
    def from_stored(cls, label: str, law: Law, roundoff: tuple[float, ...]) -> "Description":
        quantities, tags = typing.get_args(Quantity), typing.get_args(Tag)
        suffix = re.compile(rf" \(({'|'.join(quantities + tags)})\)")
        words = suffix.findall(label)
        quantity: Quantity = next((word for word in words if word in quantities), "diagonal")
        return cls(suffix.sub("", label), law, roundoff, quantity, frozenset(words) - {quantity})

    @property
    def label(self) -> str:
        """The name that is printed and stored."""
        first, *others = typing.get_args(Tag)
        present = {self.quantity, *self.tags} - {"diagonal"}
        words = [word for word in (first, self.quantity, *others) if word in present]
        return self.method + "".join(f" ({word})" for word in words)

    @property
    def traits(self) -> Traits:
        return _TRAITS.get(re.split(r"\W", self.method)[0], Traits())

    @property
    def laws(self) -> tuple[Law, ...]:
        """The method's own law, and then that of each of its `choices`.

        Where the method's law has been given up, as for a sum, so have those of the other ways
        that take samples.
        """
        keeps = self.law in PROVEN
        choices = self.traits.choices
        return self.law, *(x.law if keeps or x.law == "exact" else self.law for x in choices)

    @property
    def proven(self) -> bool:
        """Whether a theorem covers the sampling error."""
        return all(law in PROVEN for law in self.laws)

    @property
    def has_doubts(self) -> bool:
        """Whether the products may have an error that was not measured."""
        return not self.tags.isdisjoint(DOUBTS)

    @property
    def has_entries_of_operator(self) -> bool:
        """Whether each value is one entry of the very matrix that the products were taken with."""
        is_entry = self.quantity in ("diagonal", "entries") and self.traits.of_matrix
        return is_entry and self.tags.isdisjoint(("function", "inverse"))

    def tagged(self, *tags: Tag) -> "Description":
        return dataclasses.replace(self, tags=self.tags | set(tags))

    def without(self, *tags: Tag) -> "Description":
        return dataclasses.replace(self, tags=self.tags - set(tags))

    def unproven(self) -> "Description":
        """This description, for when an assumption of its theorem is in doubt."""
        return dataclasses.replace(self, law="approximate") if self.law in PROVEN else self

    def of_sum(self, quantity: Quantity, num_leaves: int) -> "Description":
        """The samples of a sum of entries are not symmetric about it, so nothing is proven."""
        law = self.law if self.law == "exact" else self.unproven().law
        return Description(
            self.method, law, (max(self.roundoff),) * num_leaves, quantity, self.tags
        )


def of_pooled(parts: Sequence[Description]) -> Description:
    """The description of all the parts' samples together. It has the doubts of each part."""
    pooled = parts[0].tagged(*(tag for part in parts for tag in part.tags))
    if any(part.law == "biased" for part in parts):
        return dataclasses.replace(pooled, law="biased")
    return pooled if all(part.proven for part in parts) else pooled.unproven()


def of_weighted_mean(parts: Sequence[Description]) -> Description:
    """No interval is proven for samples of different matrices, unless none has an error."""
    laws = {part.law for part in parts}
    pooled = of_pooled(parts).tagged("weighted")
    if laws == {"exact"}:
        return pooled
    law: Law = "biased" if "biased" in laws else "approximate"
    return dataclasses.replace(pooled.without("exact"), law=law)
