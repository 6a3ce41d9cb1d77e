"""The product of two random gradients, without the terms that pair different examples.

(Σₑ uₑ)∘(Σₑ wₑ) and Σₑ uₑ∘wₑ have the same mean when the examples' signs are independent, but the
second has up to a batch size less variance.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._curvature.propagation.example_axes import example_axes
from jaxdiag._statistics import norms
from jaxdiag._tracing.graph import Graph, Op
from jaxdiag._tracing.primitives import Trait
from jaxdiag._vectors import trees
from jaxdiag._vectors.trees import Vector

_ROOM = 4  # A layer's separate gradients may take this many times the memory of its activations.


def gradient_products(
    gradients: Callable[[Vector], tuple[Vector, Vector]], signs: Vector, examples: int
) -> Vector:
    """An unbiased stand-in for u∘w, where `gradients` is linear and (u, w) = `gradients(signs)`."""
    graph = Graph(gradients, signs)
    axes = example_axes(graph, examples) if examples > 1 else {}
    values = graph.run(graph.ops, dict(zip(graph.inputs, signs, strict=True)))

    def product(u: int, w: int) -> jax.Array:
        ops = graph.maker.get(u), graph.maker.get(w)
        if ops[0] and ops[1] and _form(graph, ops[0], axes) == _form(graph, ops[1], axes):
            op, other = ops[0], ops[1]
            if op.name == "concatenate":  # The parameters are one flat vector.
                return op.apply(list(map(product, op.inputs, other.inputs)))[0]
            if _may_move(op) and graph.size(op.inputs[0]) == graph.size(u):
                inner = product(op.inputs[0], other.inputs[0])
                return inner if op.name == "convert_element_type" else op.apply([inner])[0]
            if summed := _summed_axes(op, axes):
                left, right = ([jnp.asarray(values[v]) for v in o.inputs] for o in (op, other))
                return _by_example(op, summed, left, right, examples, graph.size(u))
        return trees.times(jnp.asarray(values[u]), jnp.asarray(values[w]))

    half = len(graph.outputs) // 2
    return list(map(product, graph.outputs[:half], graph.outputs[half:]))


def _may_move(op: Op) -> bool:
    """Whether the operation only moves entries, if it keeps their number."""
    return op.name == "reduce_sum" or (op.has(Trait.MOVES) and len(op.inputs + op.outputs) == 2)


def _form(graph: Graph, op: Op, axes: dict[int, int | None]) -> Any:
    real = all(jnp.issubdtype(graph.types[v].dtype, jnp.floating) for v in op.inputs)
    known = op.name == "concatenate" or _may_move(op) or op.has(Trait.CONTRACTS)
    operands = [(graph.types[v], axes.get(v, "constant")) for v in op.inputs]
    return op.name, str(op.eqn.params) if known and real else object(), operands


def _summed_axes(op: Op, axes: dict[int, int | None]) -> tuple[int, ...] | None:
    """If `op` sums over the examples, the axis that it does so along, for each operand."""
    params = op.eqn.params
    if op.name == "reduce_sum":
        choices = [(axis,) for axis in params["axes"]]
    elif op.name == "dot_general":
        choices = list(zip(*params["dimension_numbers"][0], strict=True))
    elif op.name == "conv_general_dilated" and params["feature_group_count"] == 1:
        numbers = params["dimension_numbers"]
        choices = [(numbers.lhs_spec[1], numbers.rhs_spec[1])]  # type: ignore[list-item]
    else:
        return None
    varying = [i for i, v in enumerate(op.inputs) if v in axes]
    if len(varying) != 1:
        return None
    return next((c for c in choices if c[varying[0]] == axes[op.inputs[varying[0]]]), None)


def _by_example(
    op: Op, summed: tuple[int, ...], left: Vector, right: Vector, examples: int, size: int
) -> jax.Array:
    if op.name == "dot_general":
        contracted = op.eqn.params["dimension_numbers"][0][0]
        if math.prod(left[0].shape[axis] for axis in contracted) == examples:
            # One outer product for each example: Σₑ (aₑ⊗δₑ)∘(aₑ′⊗δₑ′) = Σₑ (aₑ∘aₑ′)⊗(δₑ∘δₑ′).
            both = list(map(trees.times, left, right))
            both = [trees.widen(x, *both) for x in both]
            return op.apply(both, preferred_element_type=both[0].dtype)[0]
    room = _ROOM * sum(x.size for x in left) // size
    pieces = max(n for n in range(1, examples + 1) if examples % n == 0 and n <= max(room, 1))

    def separately(operands: Vector) -> jax.Array:
        cut = [
            x.reshape(*x.shape[:axis], pieces, -1, *x.shape[axis + 1 :])
            for x, axis in zip(operands, summed, strict=True)
        ]
        return jax.vmap(lambda *piece: op.apply(piece)[0], summed)(*cut)

    return norms.batch_sum(trees.times(separately(left), separately(right)))
