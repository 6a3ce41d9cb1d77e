"""A linear function of the diagonal. Applied to each sample, its result has a true error bar."""

import dataclasses
from collections.abc import Callable
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.modes import REFUSALS
from jaxdiag._core.runtime.sharding import numbered
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import tracing
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector
from jaxdiag._programs.tracing.programs import traced

Reduce = Callable[[PyTree], PyTree]
Sum: TypeAlias = Literal["trace", "reduced", "laplacian", "divergence"]


@dataclasses.dataclass(frozen=True)
class Reduction:
    """A map from a diagonal's leaves to those of `space`. `quantity` names what it gives."""

    apply: Callable[[Vector], Vector]
    space: Space
    quantity: Sum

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
        return self.quantity == "trace"

    def gain(self, like: Vector) -> jax.Array:
        """maxₖ Σᵢ|Rₖᵢ|: how far an output can move if each entry of the diagonal moves by 1.

        It takes one step of Hager's method (SIAM J. Sci. Stat. Comput. 5, 1984). That is exact for
        one output, for weights of one sign, and for outputs that share no entry. For other
        weights it is the sum of a large row, which need not be the largest.
        """
        outputs, pull_back = jax.vjp(self.apply, like)
        # Unequal, so that the rows of a difference do not cancel.
        mixing = [2 + jnp.sin(numbered(y.shape, y.real.dtype)).astype(y.dtype) for y in outputs]
        sizes = [jnp.abs(y) for y in self.apply([jnp.sign(x).conj() for x in pull_back(mixing)[0]])]
        largest = trees.flatten(sizes).argmax()
        picked = Space.of(outputs, "reduce(diagonal)").unit_vector(largest.astype(jnp.int32))
        return trees.total([jnp.abs(x) for x in pull_back(picked)[0]])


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
