"""The curvature of attention's softmax, for the weights that make its queries and keys.

One entry of such a weight moves a whole row of scores, so the diagonal of M is not enough. For a
row with probabilities p, and a gradient d of the loss in its scores,

    M = diag(d) − p·dᵀ − d·pᵀ

A query's entry j moves the row by the keys' column kⱼ, so its curvature is exactly
d·kⱼ² − 2(p·kⱼ)(d·kⱼ). A key's weight moves row t by qₜⱼ times a column a of the layer's input.
With mⱼ = Σₜ qₜⱼ²·dₜ, and the rows' mean p̄ in place of each p, its curvature is
mⱼ·a² − 2(p̄·a)(mⱼ·a). Neither needs a probe. On distilgpt2, p̄ does as well as the exact sum.
"""

import dataclasses

import jax
import jax.numpy as jnp

from jaxdiag._backprop.backward import Source
from jaxdiag._backprop.cotangents import Cotangents, Diagonal, side_product
from jaxdiag._backprop.layers import Layer
from jaxdiag._backprop.microbatches import LazyGradient, sum_of_products
from jaxdiag._backprop.squares import squared_pull_back
from jaxdiag._backprop.state import State
from jaxdiag._backprop.weights import Weights
from jaxdiag._curvature.propagation.curvature import Curvature
from jaxdiag._curvature.propagation.factors import inverse
from jaxdiag._dataflow import independence
from jaxdiag._dataflow.graph import Graph, Op
from jaxdiag._dataflow.independence import Independence
from jaxdiag._operations.dot import Contraction, Dot
from jaxdiag._operations.entrywise import Entrywise
from jaxdiag._operations.shape import Move
from jaxdiag._statistics import norms
from jaxdiag._vectors import trees
from jaxdiag._vectors.trees import Vector


@dataclasses.dataclass(frozen=True)
class _Parts:
    """M at one value, as a diagonal and a pair (p, −2d) whose products in each row complete it."""

    diagonal: jax.Array
    pair: jax.Array


def _is_simple_step(op: Op) -> bool:
    """A move, a mask, a sum or a scaling."""
    return op.is_a(Move) or (op.is_a(Entrywise) and op.rule.is_linear_in(0))


@dataclasses.dataclass(frozen=True)
class _Path:
    """The entrywise steps and moves that lead to a value from the last products before it."""

    steps: list[Op]  # Last first, as are the products.
    products: list[Op]
    independence: dict[int, Independence]

    @classmethod
    def to(cls, value: int, known: Independence, graph: Graph, weights: Weights) -> "_Path":
        path = cls([], [], {value: known})
        for op in reversed(graph.ops):
            arriving = [path.independence[v] for v in op.outputs if v in path.independence]
            if not arriving:
                continue
            if op.is_a(Contraction):
                path.products.append(op)
            elif _is_simple_step(op):
                path.steps.append(op)
                for position, v in enumerate(op.inputs):
                    for each in arriving if weights.is_activation(v) else ():
                        pulled = independence.to_operand(op, position, each)
                        independence.add(path.independence, v, pulled or ())
        return path

    def pull_back(self, state: State, value: int, parts: _Parts) -> dict[int, _Parts]:
        found = {value: parts}
        for op in self.steps:
            operands = state.operands(op)
            derivative = state.tape.derivatives[op]
            for number, result in enumerate(op.outputs):
                if result not in found:
                    continue
                pairs = [
                    found[v].pair.astype(state.tape.values[v].dtype)
                    if v == result
                    else jnp.stack([jnp.zeros_like(state.tape.values[v])] * 2)
                    for v in derivative.results
                ]
                pulled = jax.vmap(derivative.pull_back)(pairs)[0]
                for position, pair in zip(derivative.positions, pulled, strict=True):
                    diagonal = squared_pull_back(op, operands, position, number)(
                        found[result].diagonal
                    )
                    operand = op.inputs[position]
                    if operand in found:
                        diagonal += found[operand].diagonal
                        pair += found[operand].pair
                    found[operand] = _Parts(diagonal, pair)
        return found


@dataclasses.dataclass(frozen=True)
class Scores:
    """A product of queries and keys that leads to a block like softmax."""

    path: _Path
    product: Op
    key_axis: int  # Of the product's result.
    key_position: int  # Among its operands.

    @classmethod
    def before(cls, curvature: Curvature, weights: Weights) -> "Scores | None":
        if not curvature.works_by_rows:
            return None
        graph = curvature.block.graph
        path = _Path.to(curvature.group[0], curvature.structure.independence[0], graph, weights)
        if len(path.products) != 1 or not path.products[0].is_a(Dot):
            return None
        (product,) = path.products
        if not all(weights.is_activation(v) for v in product.inputs):
            return None
        lengths = zip(
            path.independence[product.outputs[0]], graph.shape(product.outputs[0]), strict=True
        )
        mixed = [axis for axis, (parts, length) in enumerate(lengths) if parts.count < length]
        aligned = [(product.aligned_axes(i) or {}).values() for i in (0, 1)]
        owners = [i for i in (0, 1) for axis in mixed if axis in aligned[i]]
        return cls(path, product, mixed[0], owners[0]) if len(mixed) == len(owners) == 1 else None

    @property
    def keys(self) -> int:
        return self.product.inputs[self.key_position]


class Attention(Source):
    """Sends the curvature to the queries, and to the weights that make the keys."""

    def __init__(self, curvature: Curvature, scores: Scores, weights: Weights) -> None:
        graph = curvature.block.graph
        self._curvature = curvature
        self._scores = scores
        aligned = scores.product.aligned_axes(scores.key_position) or {}
        shape = graph.shape(scores.keys)
        rows = [axis for axis in range(len(shape)) if aligned.get(axis) != scores.key_axis]
        self._to_keys = _Path.to(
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
        pulled = self._scores.path.pull_back(
            state, self._curvature.group[0], self._at_softmax(state)
        )
        scores = pulled[op.outputs[0]]
        operands = state.operands(op)
        queries = 1 - self._scores.key_position
        pair = scores.pair.astype(state.tape.values[op.outputs[0]].dtype)
        at_queries = jax.vmap(state.tape.derivatives[op].pull_back)([pair])[0][queries]
        exact = squared_pull_back(op, operands, queries)(scores.diagonal) + side_product(at_queries)
        state.send(op.inputs[queries], Cotangents(diagonal=Diagonal(exact)))
        self._send_to_key_weights(state, self._at_keys(operands, scores))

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
        return _Parts(d, jnp.stack([p, -2 * d]))

    def _at_keys(self, operands: list[jax.Array], scores: _Parts) -> _Parts:
        op = self._scores.product
        p, d = trees.widen(scores.pair)
        with_squares = squared_pull_back(op, operands, self._scores.key_position)
        # Rows count in the mean by their curvature, as the keys' column j sees it.
        weight = jnp.abs(d).sum(self._scores.key_axis, keepdims=True) + jnp.zeros_like(d)
        mean = with_squares(weight * p) * inverse(with_squares(weight))
        return _Parts(with_squares(scores.diagonal), jnp.stack([mean, with_squares(d)]))

    def _send_to_key_weights(self, state: State, at_keys: _Parts) -> None:
        """It goes no further, since without its pair the diagonal would mislead."""
        found = self._to_keys.pull_back(state, self._scores.keys, at_keys)
        for layer in self._layers:
            op = layer.op
            parts = found[op.outputs[0]]
            operands = state.operands(op)
            pair = parts.pair[:, None].astype(state.tape.values[op.outputs[0]].dtype)
            lazy = LazyGradient.of(layer, operands, pair)
            (low_rank,) = sum_of_products([lazy], state.plan.weights, state.tape.values)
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
