"""Matrix products."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxdiag._programs.operations.rule import (
    LEADING,
    AxisPairs,
    Changes,
    LayerRule,
    Linearity,
    Rule,
    Spelling,
    other_axes,
    rank_of,
    register,
)
from jaxdiag._programs.tracing import compat
from jaxdiag._programs.tracing.programs import Operands, shape_of


@dataclasses.dataclass(frozen=True)
class Contraction(LayerRule):
    """A product that sums over entries, as dense layers and convolutions do."""

    linearity: Linearity = Linearity.BILINEAR

    def operations(self, eqn: core.JaxprEqn) -> float:
        """Each entry of the result takes all of the second operand that is not aligned with it."""
        summed = other_axes(rank_of(eqn, 1), self.aligned_axes(eqn, 1) or {})
        terms = math.prod(shape_of(eqn.invars[1])[axis] for axis in summed)
        return 2 * terms * math.prod(shape_of(eqn.outvars[0])) + super().operations(eqn)


class Dot(Contraction):
    def axis_pairs(self, eqn: core.JaxprEqn, position: int) -> AxisPairs:
        """The result has the batch axes, then the left operand's free axes, then the right's."""
        contracted, batched = (axes[position] for axes in eqn.params["dimension_numbers"])
        free = other_axes(rank_of(eqn, position), [*contracted, *batched])
        first_free = len(shape_of(eqn.outvars[0])) - len(free) if position else len(batched)
        places = [*range(len(batched)), *range(first_free, first_free + len(free))]
        return zip([*batched, *free], places, strict=True)

    def for_some_rows(self, eqn: core.JaxprEqn, axis: int, length: int) -> Changes | None:
        return {}

    def summed_axes(self, eqn: core.JaxprEqn, position: int) -> tuple[int, ...]:
        return tuple(eqn.params["dimension_numbers"][0][position])

    def is_layer(self, eqn: core.JaxprEqn, position: int) -> bool:
        return True

    def weight_gradients(
        self, eqn: core.JaxprEqn, position: int, cotangent: jax.Array, other: jax.Array
    ) -> jax.Array:
        # Axes are labelled by number: the leading ones, the result's, and then the contracted ones.
        def labels(position: int) -> list[int]:
            contracted = self.summed_axes(eqn, position)
            found = {axis: LEADING + place for axis, place in self.axis_pairs(eqn, position)}
            found |= {axis: cotangent.ndim + n for n, axis in enumerate(contracted)}
            return [found[axis] for axis in sorted(found)]

        weight = labels(position)
        factors = [
            (cotangent, list(range(cotangent.ndim))),
            (other.astype(cotangent.dtype), [*range(LEADING), *labels(1 - position)]),
        ]
        # The factor that has the weight's last axis goes second, so that the axis stays last.
        factors.sort(key=lambda factor: bool(weight) and weight[-1] in factor[1])
        return contract(*factors[0], *factors[1], [0, 1, 2, *weight])

    def before_vmap(self, eqn: core.JaxprEqn) -> Spelling | None:
        """W @ x, as Equinox writes a layer, with the vector first.

        Mapped as it is, it gives an array of shape (features, examples), and all that follows then
        pays for transposing that.
        """
        contracted, batched = eqn.params["dimension_numbers"]
        matrix_times_vector = rank_of(eqn, 1) == len(contracted[0]) < rank_of(eqn, 0)
        if batched[0] or not matrix_times_vector:
            return None
        precision = eqn.params["precision"]
        if precision is not None and not (
            isinstance(precision, tuple) and len(set(precision)) == 1
        ):
            return None  # It tells the operands apart.
        swapped = contracted[::-1], batched
        return lambda operands: compat.bind(eqn, operands[::-1], dimension_numbers=swapped)


def contract(
    a: jax.Array, a_labels: list[int], b: jax.Array, b_labels: list[int], result: list[int]
) -> jax.Array:
    """`einsum`, with the operands kept in this order. Sides and probes of length 1 broadcast."""

    def without_ones(x: jax.Array, labels: list[int]) -> tuple[jax.Array, list[int]]:
        ones = [axis for axis in (1, 2) if x.shape[axis] == 1]
        return x.squeeze(ones), [label for label in labels if label not in ones]

    a, a_labels = without_ones(a, a_labels)
    b, b_labels = without_ones(b, b_labels)
    shared = [label for label in a_labels if label in b_labels]
    batched = [label for label in shared if label in result]
    contracted = [label for label in shared if label not in result]
    numbers = [
        ([a_labels.index(n) for n in group], [b_labels.index(n) for n in group])
        for group in (contracted, batched)
    ]
    product = lax.dot_general(a, b, (numbers[0], numbers[1]), precision="highest")
    labels = batched + [n for n in a_labels + b_labels if n not in shared]
    product = product.transpose([labels.index(n) for n in result if n in labels])
    return jnp.expand_dims(product, [n for n in (1, 2) if n not in labels])


class RaggedDot(Rule):
    """Each group of rows has its own weights. JAX maps it only if every operand is mapped."""

    can_be_mapped = False

    def before_vmap(self, eqn: core.JaxprEqn) -> Spelling | None:
        """JAX differentiates only the form with groups of weights, so no other is needed."""
        has_groups = eqn.params["ragged_dot_dimension_numbers"].rhs_group_dimensions
        return functools.partial(self._dense, eqn) if has_groups else None

    def _dense(self, eqn: core.JaxprEqn, operands: Operands) -> Operands:
        """Each row is copied to every group, and is 0 in all but its own."""
        rows, weights, sizes = (jnp.asarray(x) for x in operands)
        numbers = eqn.params["ragged_dot_dimension_numbers"]
        (left, right), batches = numbers.dot_dimension_numbers
        (ragged,) = numbers.lhs_ragged_dimensions
        # `sizes` may differ along the batch axes, and along the free axes ahead of the ragged one.
        ahead = [*batches[0], *other_axes(ragged, [*left, *batches[0]])]
        shape = (*rows.shape, sizes.shape[-1])

        def spread(x: jax.Array) -> jax.Array:
            return lax.broadcast_in_dim(x, shape, [*ahead[: x.ndim - 1], rows.ndim])

        ends = jnp.cumsum(sizes, -1, dtype=sizes.dtype)
        place = lax.broadcasted_iota(sizes.dtype, shape, ragged)
        inside = (spread(ends - sizes) <= place) & (place < spread(ends))
        product = lax.dot_general(
            jnp.where(inside, rows[..., None], 0),
            weights,
            (((*left, rows.ndim), (*right, *numbers.rhs_group_dimensions)), batches),
            precision=eqn.params["precision"],
            preferred_element_type=eqn.outvars[0].aval.dtype,  # type: ignore[attr-defined]
            out_sharding=eqn.params["out_sharding"],
        )
        return [product]


register("dot_general", Dot())
register("ragged_dot_general", RaggedDot())
