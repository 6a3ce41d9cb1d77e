"""The curvature of attention's softmax, for the weights that make its queries and keys.

One entry of such a weight moves a whole row of scores, so the diagonal of M is not enough. For a
row with probabilities p, and a gradient d of the loss in its scores,

    M = diag(d) − p·dᵀ − d·pᵀ

A query's entry j moves the row by the keys' column kⱼ, so its curvature is exactly
d·kⱼ² − 2(p·kⱼ)(d·kⱼ). A key's weight moves row t by qₜⱼ times a column a of the layer's input.
With mⱼ = Σₜ qₜⱼ²·dₜ, and the rows' mean p̄ in place of each p, its curvature is
mⱼ·a² − 2(p̄·a)(mⱼ·a). Neither needs a probe. The exact sum over the rows would cost a
layer for each token.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxdiag._core.statistics import norms
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._curvature.backprop.backward import Source
from jaxdiag._curvature.backprop.cotangents import Cotangents, Diagonal, side_product
from jaxdiag._curvature.backprop.layers import Layer
from jaxdiag._curvature.backprop.microbatches import LazyGradient, sum_of_products
from jaxdiag._curvature.backprop.squares import squared_pull_back
from jaxdiag._curvature.backprop.state import State
from jaxdiag._curvature.backprop.weights import Weights
from jaxdiag._curvature.propagation.curvature import Curvature
from jaxdiag._curvature.propagation.factors import inverse
from jaxdiag._curvature.propagation.scores import Path, Scores
from jaxdiag._programs.dataflow import independence
from jaxdiag._programs.operations.rule import other_axes
from jaxdiag._programs.operations.shape import Broadcast

_MAX_COPIES = 16  # Of one key, whose rows are kept apart.
_FEW_ROWS = 4  # So few queries to a key are each kept apart, which is exact.


@dataclasses.dataclass(frozen=True)
class _Parts:
    """M at one value, as a diagonal and pairs (p, −2d) whose products in each row complete it.

    `pairs` has the shape (2, pairs, …). Each head that shares a key has a pair of its own, and so
    has each of the ways through a rotary embedding: their p must not meet another's d.
    """

    diagonal: jax.Array
    pairs: jax.Array

    def plus(self, other: "_Parts") -> "_Parts":
        pairs = jnp.concatenate([self.pairs, other.pairs.astype(self.pairs.dtype)], 1)
        return _Parts(self.diagonal + other.diagonal, pairs)


def _pulled_back(path: Path, state: State, value: int, parts: _Parts) -> dict[int, _Parts]:
    found = {value: parts}
    for op in path.steps:
        derivative = state.tape.derivatives[op]
        for number, result in enumerate(op.outputs):
            if result not in found:
                continue
            pairs = found[result].pairs.astype(state.tape.values[result].dtype)
            if op.is_a(Broadcast):
                copied = other_axes(pairs.ndim - 2, (op.aligned_axes(0) or {}).values())
                masks = _masks(op.result_shape(), copied)
                pairs = jnp.concatenate([jnp.where(mask, pairs, 0) for mask in masks], 1)
            cotangents = [
                pairs if v == result else _zeros_like(pairs, state.tape.values[v])
                for v in derivative.results
            ]
            pulled = jax.vmap(jax.vmap(derivative.pull_back))(cotangents)[0]
            for position, each in zip(derivative.positions, pulled, strict=True):
                squared = squared_pull_back(op, state.operands(op), position, number)
                new, operand = _Parts(squared(found[result].diagonal), each), op.inputs[position]
                found[operand] = found[operand].plus(new) if operand in found else new
    return found


def _zeros_like(pairs: jax.Array, like: jax.Array) -> jax.Array:
    return jnp.broadcast_to(jnp.zeros_like(like), (*pairs.shape[:2], *like.shape))


def _masks(shape: tuple[int, ...], axes: list[int]) -> np.ndarray:
    """One for each index along `axes`, or a single one for them all if there are too many."""
    lengths = [length if axis in axes else 1 for axis, length in enumerate(shape)]
    count = math.prod(lengths)
    if count > _MAX_COPIES:
        return np.ones(1, bool)
    return np.eye(count, dtype=bool).reshape(count, *lengths)


class Attention(Source):
    """Sends the curvature to the queries, and to the weights that make the keys."""

    def __init__(self, curvature: Curvature, scores: Scores, weights: Weights) -> None:
        graph = curvature.block.graph
        self._curvature = curvature
        self._scores = scores
        aligned = scores.product.aligned_axes(scores.key_position) or {}
        shape = graph.shape(scores.keys)
        rows = [axis for axis in range(len(shape)) if aligned.get(axis) != scores.key_axis]
        self._to_keys = Path.to(
            scores.keys, independence.of_signs(self, shape, rows), graph, weights
        )
        layers = [
            Layer.of(graph, op, position, [self._to_keys.independence[op.outputs[0]]])
            for op in self._to_keys.steps + self._to_keys.products
            for position, v in enumerate(op.inputs)
            if v in weights and op.rule.is_linear_in(position)
        ]
        self._layers = [split for layer in layers if layer and (split := _by_sequence(layer))]

    def send(self, state: State, signs: Vector) -> None:
        op = self._scores.product
        softmax = self._curvature.group[0]
        found = _pulled_back(self._scores.path, state, softmax, self._at_softmax(state))
        diagonal, pair = found[op.outputs[0]].diagonal, found[op.outputs[0]].pairs.sum(1)
        operands = state.operands(op)
        queries = 1 - self._scores.key_position
        typed = pair.astype(state.tape.values[op.outputs[0]].dtype)
        at_queries = jax.vmap(state.tape.derivatives[op].pull_back)([typed])[0][queries]
        exact = squared_pull_back(op, operands, queries)(diagonal) + side_product(at_queries)
        state.send(op.inputs[queries], Cotangents(diagonal=Diagonal(exact)))
        self._send_to_key_weights(state, self._at_keys(operands, diagonal, pair))

    def _at_softmax(self, state: State) -> _Parts:
        """Reads d and p off M, so that a block which is not quite a softmax gets the nearest fit.

        For E = M − diag(d) and the unit vector e = d/‖d‖, −E·e/‖d‖ is p + e·(p·e).
        """
        product = self._curvature.at(state)
        (d,) = product.without_sums()
        largest = jnp.abs(d).max(-1, keepdims=True)
        relative = d * inverse(largest)
        length = norms.root(jnp.sum(relative**2, -1, keepdims=True))
        e = relative * inverse(length)
        both = (d * e - product.apply([e])[0]) * inverse(largest * length)
        p = both - e * jnp.sum(both * e, -1, keepdims=True) / 2
        return _Parts(d, jnp.stack([p, -2 * d])[:, None])

    def _at_keys(self, operands: list[jax.Array], diagonal: jax.Array, pair: jax.Array) -> _Parts:
        op = self._scores.product
        p, d = trees.widen(pair)
        with_squares = squared_pull_back(op, operands, self._scores.key_position)
        # Rows count in the mean by their curvature, as the keys' column j sees it.
        weight = jnp.abs(d).sum(self._scores.key_axis, keepdims=True) + jnp.zeros_like(d)

        aligned = op.aligned_axes(self._scores.key_position) or {}
        (key_axis,) = (axis for axis, place in aligned.items() if place == self._scores.key_axis)

        def of_head(mask: ArrayLike) -> tuple[jax.Array, jax.Array]:
            own, own_d = jnp.where(mask, weight, 0), jnp.where(mask, d, 0)
            mean, m = with_squares(own * p) * inverse(with_squares(own)), with_squares(own_d)
            # A key's term with itself needs no mean. Its correction c is added as c·(a − p̄·a)², so
            # that shifting every key still changes nothing.
            c = with_squares(own_d * p) - mean * m
            per_total = inverse(mean.sum(key_axis, keepdims=True))  # The scores may be scaled.
            centring = c.sum(key_axis, keepdims=True) * mean * per_total - 2 * c
            return c, jnp.stack([mean, m + centring * per_total])

        # Of the axes along which queries share a key, the longest is taken to hold the tokens.
        shared = other_axes(p.ndim, aligned.values())
        heads = sorted(shared, key=lambda axis: p.shape[axis])[:-1]
        few = math.prod(p.shape[axis] for axis in shared) <= _FEW_ROWS
        masks = _masks(p.shape, shared if few else heads)
        corrections, pairs = jax.vmap(of_head, out_axes=(0, 1))(masks)
        return _Parts(with_squares(diagonal) + corrections.sum(0), pairs)

    def _send_to_key_weights(self, state: State, at_keys: _Parts) -> None:
        """It goes no further, since without its pair the diagonal would mislead."""
        found = _pulled_back(self._to_keys, state, self._scores.keys, at_keys)
        for layer in self._layers:
            op = layer.op
            parts = found[op.outputs[0]]
            operands = state.operands(op)
            pairs = parts.pairs.astype(state.tape.values[op.outputs[0]].dtype)
            lazy = LazyGradient.of(layer, operands, pairs)
            low_rank = sum_of_products([lazy], state.plan.weights, state.tape.values).sum(0)
            total = squared_pull_back(op, operands, layer.position)(parts.diagonal) + low_rank
            state.send(layer.weight, Cotangents(diagonal=Diagonal(total)))


def _by_sequence(layer: Layer) -> Layer | None:
    """The layer, with each sequence as a microbatch. None if they do not lie along one axis."""
    axes = layer.splittable_axes()
    separate = [axis for axis, parts in layer.summed.items() if parts.count > 1]
    if not axes or len(separate) > 1 or not set(separate) <= set(axes):
        return None
    axis = (separate or axes)[0]
    count = layer.summed[axis].count
    return dataclasses.replace(layer, axis=axis, microbatches=count, shared_ancestor=layer.weight)
