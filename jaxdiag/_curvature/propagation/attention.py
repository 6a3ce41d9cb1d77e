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

from jaxdiag._curvature.per_example import flows
from jaxdiag._curvature.per_example.axes import aligned_axes
from jaxdiag._curvature.per_example.flows import Flow
from jaxdiag._curvature.per_example.plan import Source, Use, use_of
from jaxdiag._curvature.per_example.signals import Diagonal, Signal, side_product
from jaxdiag._curvature.per_example.squares import squared_pull_back
from jaxdiag._curvature.per_example.sweep import Scope
from jaxdiag._curvature.per_example.terms import sum_of_products, term_of
from jaxdiag._curvature.per_example.weights import Weights
from jaxdiag._curvature.propagation.curvature import Curvature
from jaxdiag._curvature.propagation.factors import inverse
from jaxdiag._statistics import norms
from jaxdiag._tracing.graph import Graph, Op
from jaxdiag._tracing.primitives import Trait
from jaxdiag._vectors import trees
from jaxdiag._vectors.trees import Vector


@dataclasses.dataclass(frozen=True)
class _Parts:
    """M at one value, as a diagonal and a pair (p, −2d) whose products in each row complete it."""

    diagonal: jax.Array
    pair: jax.Array


def _is_simple_step(op: Op) -> bool:
    """A move, a mask, a sum or a scaling."""
    arithmetic = op.has(Trait.LINEAR | Trait.PRODUCT) or op.name == "div"
    return op.has(Trait.MOVES) or (op.has(Trait.ENTRYWISE) and arithmetic)


@dataclasses.dataclass(frozen=True)
class _Trail:
    """The entrywise steps and moves that lead to a value from the last products before it."""

    steps: list[Op]  # Last first, as are the products.
    products: list[Op]
    flows: dict[int, Flow]

    @classmethod
    def to(cls, value: int, flow: Flow, graph: Graph, weights: Weights) -> "_Trail":
        trail = cls([], [], {value: flow})
        for op in reversed(graph.ops):
            arriving = [trail.flows[v] for v in op.outputs if v in trail.flows]
            if not arriving:
                continue
            if op.has(Trait.CONTRACTS):
                trail.products.append(op)
            elif _is_simple_step(op):
                trail.steps.append(op)
                for position, v in enumerate(op.inputs):
                    for each in arriving if v in weights.active and v not in weights else ():
                        flows.add(trail.flows, v, flows.to_operand(graph, op, position, each) or ())
        return trail

    def pull_back(self, scope: Scope, value: int, parts: _Parts) -> dict[int, _Parts]:
        found = {value: parts}
        for op in self.steps:
            operands = [scope.tape.values[v] for v in op.inputs]
            derivative = scope.tape.derivatives[op]
            for number, result in enumerate(op.outputs):
                if result not in found:
                    continue
                pairs = [
                    found[v].pair.astype(scope.tape.values[v].dtype)
                    if v == result
                    else jnp.stack([jnp.zeros_like(scope.tape.values[v])] * 2)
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

    trail: _Trail
    product: Op
    key_axis: int  # Of the product's result.
    key_position: int  # Among its operands.

    @classmethod
    def before(cls, curvature: Curvature, weights: Weights) -> "Scores | None":
        if not curvature.works_by_rows:
            return None
        graph = curvature.block.graph
        trail = _Trail.to(curvature.group[0], curvature.flows[0], graph, weights)
        if [op.name for op in trail.products] != ["dot_general"]:
            return None
        (product,) = trail.products
        if not all(v in weights.active and v not in weights for v in product.inputs):
            return None
        lengths = zip(trail.flows[product.outputs[0]], graph.shape(product.outputs[0]), strict=True)
        mixed = [axis for axis, (split, length) in enumerate(lengths) if split.pieces < length]
        aligned = [(aligned_axes(graph, product, i) or {}).values() for i in (0, 1)]
        owners = [i for i in (0, 1) for axis in mixed if axis in aligned[i]]
        return cls(trail, product, mixed[0], owners[0]) if len(mixed) == len(owners) == 1 else None

    @property
    def keys(self) -> int:
        return self.product.inputs[self.key_position]


class Attention(Source):
    """Sends the curvature to the queries, and to the weights that make the keys."""

    def __init__(self, curvature: Curvature, scores: Scores, weights: Weights) -> None:
        graph = curvature.block.graph
        self._curvature = curvature
        self._scores = scores
        aligned = aligned_axes(graph, scores.product, scores.key_position) or {}
        shape = graph.shape(scores.keys)
        rows = [axis for axis in range(len(shape)) if aligned.get(axis) != scores.key_axis]
        self._to_keys = _Trail.to(scores.keys, flows.independent(self, shape, rows), graph, weights)
        uses = [
            use_of(graph, op, position, [self._to_keys.flows[op.outputs[0]]])
            for op in self._to_keys.steps + self._to_keys.products
            for position, v in enumerate(op.inputs)
            if v in weights and (op.name, position) != ("div", 1)
        ]
        self._uses = [cut for use in uses if (cut := _by_sequence(use))]

    def send(self, scope: Scope, signs: Vector) -> None:
        op = self._scores.product
        pulled = self._scores.trail.pull_back(
            scope, self._curvature.group[0], self._at_softmax(scope)
        )
        scores = pulled[op.outputs[0]]
        operands = [scope.tape.values[v] for v in op.inputs]
        queries = 1 - self._scores.key_position
        pair = scores.pair.astype(scope.tape.values[op.outputs[0]].dtype)
        at_queries = jax.vmap(scope.tape.derivatives[op].pull_back)([pair])[0][queries]
        exact = squared_pull_back(op, operands, queries)(scores.diagonal) + side_product(at_queries)
        scope.send(op.inputs[queries], Signal(diagonal=Diagonal(exact)))
        self._send_to_key_weights(scope, self._at_keys(operands, scores))

    def _at_softmax(self, scope: Scope) -> _Parts:
        """Reads d and p off M, so that a block which is not quite a softmax gets the nearest fit.

        For E = M − diag(d) and the unit vector e = d/‖d‖, −E·e/‖d‖ is p + e·(p·e).
        """
        product = self._curvature.at(scope)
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

    def _send_to_key_weights(self, scope: Scope, at_keys: _Parts) -> None:
        """It goes no further, since without its pair the diagonal would mislead."""
        found = self._to_keys.pull_back(scope, self._scores.keys, at_keys)
        for use in self._uses:
            op = use.op
            assert op is not None
            parts = found[op.outputs[0]]
            operands = [scope.tape.values[v] for v in op.inputs]
            pair = parts.pair[:, None].astype(scope.tape.values[op.outputs[0]].dtype)
            term = term_of(use, operands, pair)
            (low_rank,) = sum_of_products([term], [lambda x: x], scope.tape.values[use.weight])
            total = squared_pull_back(op, operands, use.position)(parts.diagonal) + low_rank
            scope.send(use.weight, Signal(diagonal=Diagonal(total)))


def _by_sequence(use: Use) -> Use | None:
    """The use, cut into its sequences. None if they do not lie along one axis."""
    axes = use.cuttable_axes()
    separate = [axis for axis, split in use.summed.items() if split.pieces > 1]
    if use.op is None or not axes or len(separate) > 1 or not set(separate) <= set(axes):
        return None
    axis = (separate or axes)[0]
    return dataclasses.replace(use, axis=axis, pieces=use.summed[axis].pieces, meeting=use.weight)
