"""A linear function of the diagonal. Applied to each sample, its result has a true error bar."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._runtime.modes import REFUSALS
from jaxdiag._tracing.programs import traced
from jaxdiag._vectors import trees
from jaxdiag._vectors.operator import tracing
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import PyTree, Vector

Reduce = Callable[[PyTree], PyTree]


@dataclasses.dataclass(frozen=True)
class Reduction:
    """A map from a diagonal's leaves to those of `space`. `label` goes into a result's source."""

    apply: Callable[[Vector], Vector]
    space: Space
    label: str

    @classmethod
    def of(cls, reduce: Reduce | None, diagonal: Space) -> "Reduction | None":
        if reduce is None:
            return None
        checks.function(
            "reduce", reduce, "For each leaf's sum, pass `lambda d: jax.tree.map(jnp.sum, d)`."
        )

        def reduced(vector: Vector) -> Space:
            with tracing("reduce", "is given one pytree, shaped like the diagonal."):
                return Space.of(reduce(diagonal.result(vector)), "reduce(diagonal)")

        def apply(vector: Vector) -> Vector:
            return [trees.widen(x) for x in reduced(vector).point()]

        specs = [spec.update(dtype=trees.wide_dtype(spec.dtype)) for spec in diagonal.specs]
        space = traced(lambda vector: reduced(vector).abstract(), specs).output
        _check_linear(apply, specs)
        return cls(apply, space, "reduced")

    @property
    def is_trace(self) -> bool:
        return self.label == TRACE.label


TRACE = Reduction(
    lambda diagonal: [trees.total(diagonal)],
    Space.of(jax.ShapeDtypeStruct((), jnp.float32), "trace"),
    "trace",
)


def _check_linear(apply: Callable[[Vector], Vector], specs: list[jax.ShapeDtypeStruct]) -> None:
    def transposed(vector: Vector) -> Vector:
        return jax.linear_transpose(apply, vector)(apply(vector))[0]

    try:
        traced(transposed, specs)
    except (AssertionError, *REFUSALS) as error:
        raise ValueError(
            "`reduce` must be linear in the diagonal, as sums, means and products with fixed "
            "arrays are. It is applied to each noisy sample, so `abs`, `max` or a square would "
            "bias the result: apply those to `value` afterwards."
        ) from error
