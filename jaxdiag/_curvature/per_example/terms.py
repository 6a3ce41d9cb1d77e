"""A weight's gradient in pieces, such as one for each example, and the sum of their products.

A `Term` holds the two arrays that the gradient is made of. It is written out only a few pieces at
a time, when every term that shares the weight's entries has arrived.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._curvature.per_example import layers
from jaxdiag._curvature.per_example.plan import Use
from jaxdiag._curvature.per_example.signals import side_product
from jaxdiag._curvature.per_example.tables import Lookups
from jaxdiag._statistics.norms import batch_sum
from jaxdiag._tracing.batching import size_for_devices
from jaxdiag._tracing.buffers import zeros_like_result, zeros_of
from jaxdiag._tracing.primitives import Trait
from jaxdiag._tracing.sharding import may_be_sharded, with_automatic_axes
from jaxdiag._vectors import trees

_ROOM = 2**21  # The entries that the pieces' gradients may take at one time.

Move = Callable[[jax.Array], jax.Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Term:
    """One use's part of a gradient.

    Both arrays have axes for the sides and the probes, which may have length 1, ahead of their own.
    Each scan that a term leaves puts one more axis ahead of those, for its steps.
    """

    use: Use = dataclasses.field(metadata={"static": True})
    cotangent: jax.Array  # Of the operation's result; for an entrywise one, of the weight's copies.
    operand: jax.Array | None = None  # The operation's other operand.
    # Whether `cotangent` is already the gradients, of shape (sides, probes, pieces, …).
    written_out: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def size(self) -> int:
        return sum(x.size for x in jax.tree.leaves(self))

    def cut(self) -> "Term":
        """With arrays of shape (pieces, sides, probes, steps, …), shorter along the cut axis."""
        use = self.use
        assert use.op is not None
        if self.written_out:
            return dataclasses.replace(
                self, cotangent=_cut(self.cotangent, 1 + self._rank, 0, use.pieces)
            )
        rank = len(use.graph.shape(use.op.outputs[0]))
        cotangent = _cut(self.cotangent, rank, use.axis, use.pieces)
        if self.operand is None:
            return Term(use, cotangent)
        rank = len(use.graph.shape(use.op.inputs[1 - use.position]))
        return Term(
            use, cotangent, _cut(self.operand, rank, use.operand_axes()[use.axis], use.pieces)
        )

    @property
    def _rank(self) -> int:
        return len(self.use.graph.shape(self.use.weight))

    def gradients(self) -> jax.Array:
        """Of a term that is cut, with shape (pieces, sides, probes, *the weight's shape)."""
        if self.written_out:
            return self.cotangent.sum((3, 4))
        return layers.gradients(self.use, self.cotangent, self.operand)

    def write_out(self, weight: jax.Array) -> "Term":
        def write(term: Term) -> jax.Array:
            return jnp.moveaxis(term.cut().gradients(), 0, 2)

        return Term(self.use, with_automatic_axes(write, weight, 3)(self), None, True)


def term_of(use: Use, operands: list[Any], streams: jax.Array) -> Term:
    """The term of a use, from the streams at its operation's result."""
    op = use.op
    assert op is not None
    if op.name == "broadcast_in_dim":
        return Term(use, streams)
    if not op.has(Trait.ENTRYWISE):
        return Term(use, streams, jnp.asarray(operands[1 - use.position])[None, None])

    def with_copies(copies: jax.Array) -> jax.Array:
        return op.apply([*operands[: use.position], copies, *operands[use.position + 1 :]])[0]

    weight = jnp.asarray(operands[use.position])
    copies = weight + zeros_of(use.graph.types[op.outputs[0]]).astype(weight.dtype)
    return Term(use, jax.vmap(jax.vmap(jax.vjp(with_copies, copies)[1]))(streams)[0])


def _cut(x: jax.Array, rank: int, axis: int, pieces: int) -> jax.Array:
    own = x.shape[x.ndim - rank :]
    sides_and_probes = x.shape[x.ndim - rank - 2 : x.ndim - rank]
    x = x.reshape(-1, *sides_and_probes, *own[:axis], pieces, own[axis] // pieces, *own[axis + 1 :])
    return jnp.moveaxis(x, (3 + axis, 0), (0, 3))


def sum_of_products(terms: Sequence[Term], moves: Sequence[Move], weight: jax.Array) -> jax.Array:
    """Σ u∘w over the pieces, for each probe. `moves` take the terms' gradients to `weight`."""

    def products(cut: list[Term]) -> jax.Array:
        parts = [move(term.gradients()) for term, move in zip(cut, moves, strict=True)]
        each = side_product(
            functools.reduce(lambda a, b: trees.widen(a, b) + trees.widen(b, a), parts), 1
        )
        return each.sum(0) if may_be_sharded() else batch_sum(each)

    def run(terms: Sequence[Term]) -> jax.Array:
        cut = [term.cut() for term in terms]
        first = cut[0]
        if (found := _of_a_table(cut, moves)) is not None:
            return found
        copies = max(math.prod(x.shape[1:3]) for x in jax.tree.leaves(cut))
        each = (
            copies * weight.size + sum(layers.scratch(term.use) for term in cut) // first.use.pieces
        )
        return _in_turns(products, cut, first.use.pieces, max(_ROOM // each, 1))

    return with_automatic_axes(run, weight, 1)(terms)


def _of_a_table(cut: list[Term], moves: Sequence[Move]) -> jax.Array | None:
    """The sum, if the weight is a table that is looked up once, and perhaps tied to one layer."""
    if len(cut) > 2 or any(term.written_out for term in cut):
        return None
    # The sweep meets the lookup last.
    lookups = Lookups.of(cut[-1].use, cut[-1].cotangent, cut[-1].operand)
    layer = cut[0]
    if lookups is None or layer.operand is None:
        return None
    if len(cut) == 1:
        return lookups.products()
    return lookups.products_with(layer.use, layer.cotangent, layer.operand, moves[0])


def _in_turns(
    function: Callable[[list[Term]], jax.Array], cut: list[Term], pieces: int, at_once: int
) -> jax.Array:
    """The sum of `function` over groups of about `at_once` pieces."""
    if may_be_sharded():  # Each group takes the same number of pieces from every device.
        at_once = size_for_devices(pieces, at_once)
    turns = -(-pieces // at_once)
    if turns == 1:
        return function(cut)
    lanes = -(-pieces // turns)

    def by_turn(x: jax.Array) -> jax.Array:
        x = jnp.pad(x, [(0, lanes * turns - pieces)] + [(0, 0)] * (x.ndim - 1))
        return x.reshape(lanes, turns, *x.shape[1:]).swapaxes(0, 1)

    groups = jax.tree.map(by_turn, cut)
    start = zeros_like_result(lambda: function(jax.tree.map(lambda x: x[0], groups)))
    return jax.lax.scan(lambda total, group: (total + function(group), None), start, groups)[0]
