"""What `LocalCurvature` needs to know of each step of a network: an operation, or a whole block."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.buffers import zeros_of
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._curvature.backprop.derivative import Derivative, stand_in
from jaxdiag._curvature.backprop.state import State
from jaxdiag._curvature.backprop.weights import overlap
from jaxdiag._curvature.propagation.blocks import Block, Step, ops_of
from jaxdiag._curvature.propagation.network import Network
from jaxdiag._curvature.propagation.scores import Path, is_simple_step
from jaxdiag._programs.dataflow import independence
from jaxdiag._programs.dataflow.activity import derivative_edge
from jaxdiag._programs.dataflow.graph import Graph, Link, Op
from jaxdiag._programs.operations.dot import Contraction
from jaxdiag._programs.operations.entrywise import Entrywise
from jaxdiag._programs.operations.lookup import Lookup
from jaxdiag._programs.operations.reduction import Reduction
from jaxdiag._programs.operations.shape import Move
from jaxdiag._programs.tracing.control_flow import Control, contains
from jaxdiag._programs.tracing.fixed_point import closure, fixed_point

_SHALLOW = 2  # Hidden layers, up to which no cross term is dropped.


class Depth(NamedTuple):
    """How many hidden layers lead to a value. A layer counts once curvature has followed it."""

    layers: int = 0
    has_uncounted_layer: bool = False


class Steps:
    """Facts about the steps of a network.

    Attributes:
        hidden: The results of layers that lead to more curvature, and all before. The rest is the
            head.
        attention: The products of queries with keys, and of their softmax with values.
        before_attention: The steps between the layers that make queries or keys, and their product.
        is_deep: Whether there is attention, or more than two hidden layers.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self.graph = network.graph
        self.weights = network.weights
        self._makers = {
            value: (number, step)
            for steps in network.steps.values()
            for number, step in enumerate(steps)
            for value in step.outputs
        }
        self._entrywise: dict[Op, bool] = {}
        self.hidden = self._hidden_values()
        self.attention: set[Op] = set()
        self.before_attention: set[Op] = set()
        self._find_attention()
        self._depths: dict[int, Depth] = {}
        self._measure_depths(self.graph)
        deepest = max((depth.layers for depth in self._depths.values()), default=0)
        self.is_deep = bool(self.attention) or deepest > _SHALLOW

    def in_order(self, graph: Graph | None = None) -> Iterator[Step | Link]:
        """The steps without bodies at any depth, and the links between bodies."""
        for step in self.network.steps[graph or self.graph]:
            if isinstance(step, Block) or not step.bodies:
                yield step
                continue
            links = list(step.links())
            yield from (link for link in links if link.kind in ("enter", "slice"))
            for body in step.bodies:
                yield from self.in_order(body)
            yield from (link for link in links if link.kind not in ("enter", "slice"))

    def inputs(self, step: Step | Link) -> list[int]:
        """The active ones."""
        return [v for v in step.inputs if v in self.weights.active]

    def reads_twice(self, step: Step) -> bool:
        """Whether it is one operation that has the same active value as two operands."""
        is_one = isinstance(step, Op) or step.is_bilinear
        inputs = self.inputs(ops_of(step)[0]) if is_one else []
        return len(set(inputs)) < len(inputs)

    def maker(self, value: int, graph: Graph) -> tuple[int, Step | None]:
        """The step of `graph` that makes an activation, and its place in the order; else −1."""
        is_own = self.graph.homes[value] is graph and value not in self.weights
        return self._makers.get(value, (-1, None)) if is_own else (-1, None)

    def related(self, a: int, b: int) -> bool:
        """Whether some entry of a parameter may reach both values."""
        return overlap(self.network.dependence[a], self.network.dependence[b])

    def depth(self, value: int) -> Depth:
        return self._depths.get(value, Depth())

    def is_entrywise(self, step: Step) -> bool:
        """For a custom rule, such as ReLU's, or an operation with no rule, its derivative tells."""
        for op in ops_of(step):
            if op not in self._entrywise:
                self._entrywise[op] = self._is_real(op) and (
                    op.is_a(Entrywise) or self._has_entrywise_derivative(op)
                )
        return all(self._entrywise[op] for op in ops_of(step))

    def is_norm(self, block: Block) -> bool:
        """Whether it is entrywise once its reductions are held fixed, as norms and softmax are."""
        direct, moved = set(block.inputs), set[int]()
        for op in block.ops:
            if not (self.is_entrywise(op) or (self._is_real(op) and op.is_a(Move, Reduction))):
                return False
            if op.is_a(Reduction):
                continue
            if not moved.isdisjoint(op.inputs):
                moved.update(op.outputs)
            elif not direct.isdisjoint(op.inputs):
                (direct if self.is_entrywise(op) else moved).update(op.outputs)
        return direct.issuperset(block.outputs) and moved.isdisjoint(block.outputs)

    def slopes(
        self, step: Step, state: State, operand: int, result: int
    ) -> tuple[jax.Array, jax.Array]:
        """∂result/∂operand for each entry of the result, with any reductions held fixed.

        They are those on the left and on the right of Jᵀ·M·J, which a custom rule can make differ:
        see `Derivative.pull_probes`.
        """

        def apply(op: Op, operands: list[Any]) -> list[Any]:
            results = op.apply(operands)
            return results if self.is_entrywise(op) else jax.lax.stop_gradient(results)

        def run(x: jax.Array) -> jax.Array:
            return self.graph.run(ops_of(step), state.tape.values | {operand: x}, apply)[result]

        def of(function: trees.ArrayMap) -> jax.Array:
            x = jnp.asarray(state.tape.values[operand])
            y, pull_back = jax.vjp(function, x)
            # The transpose of the pull-back stands in for forward mode, which a custom_vjp lacks.
            gradient = varying_like(state.gradient(result), y)
            return trees.widen(jax.vjp(pull_back, gradient)[1]((jnp.ones_like(x),))[0])

        left = of(run)
        has_rule = any(contains(op.eqn, Control.CUSTOM_RULE) for op in ops_of(step))
        return left, of(lambda x: jax.vjp(run, x)[0]) if has_rule else left

    def is_layer(self, op: Op) -> bool:
        """Whether it applies a matrix or a table that depends on the parameters, or data to one."""
        return op.is_a(Contraction) or (op.is_a(Lookup) and op.inputs[0] in self.weights)

    @functools.cached_property
    def origins(self) -> dict[int, frozenset[int]]:
        """For each value, the layers' results that reach it through no other layer; or if there are
        none, the weights."""
        steps = list(self.graph.steps())

        def spread(before: dict[int, frozenset[int]]) -> dict[int, frozenset[int]]:
            known = dict(before)
            for step in steps:
                causes, effects = derivative_edge(step)
                found = frozenset().union(*(known.get(v, ()) for v in causes))
                found = frozenset(filter(self.weights.is_activation, found)) or found
                if isinstance(step, Link) and step.kind == "loop":  # Its layers are others there.
                    homes = self.graph.homes
                    found = frozenset(v for v in found if step.body not in homes[v].enclosing())
                for value in filter(self.weights.is_activation, effects):
                    is_new = isinstance(step, Op) and self.is_layer(step)
                    known[value] = known.get(value, frozenset()) | ({value} if is_new else found)
            return known

        return fixed_point(spread, {value: frozenset([value]) for value in self.weights})

    def _is_real(self, op: Op) -> bool:
        active = [v for v in op.inputs + op.outputs if v in self.weights.active]
        return not any(trees.is_complex(self.graph.types[v]) for v in active)

    def _has_entrywise_derivative(self, op: Op) -> bool:
        graph, active = self.graph, self.weights.active
        results = [v for v in op.outputs if v in active]
        shapes = {graph.shape(v) for v in results + self.inputs(op)}
        if op.bodies or op.is_a(Move, Reduction, Contraction) or len(results) * len(shapes) != 1:
            return False

        def pull_back(cotangent: jax.Array) -> Vector:
            derivative = Derivative.of(op, [stand_in(graph, v) for v in op.inputs], active)
            return derivative.pull_back([cotangent])[0]

        derivative = Graph.trace(pull_back, zeros_of(graph.types[results[0]]))
        own = independence.of_signs(op, graph.shape(results[0]))
        found = independence.pushed(derivative, {derivative.inputs[0]: own})
        return all(found.get(v, own) == own for v in derivative.outputs)

    def _is_curved(self, block: Block) -> bool:
        return block.is_bilinear or bool(self.network.curvatures[block])

    def _hidden_values(self) -> set[int]:
        steps = list(self.graph.steps())
        backwards = [derivative_edge(step)[::-1] for step in reversed(steps)]
        curved = filter(self._is_curved, self.network.curvatures)
        before_curvature = closure([v for block in curved for v in block.inputs], backwards)
        layers = [op.outputs[0] for op in steps if isinstance(op, Op) and op.is_a(Contraction)]
        return closure(before_curvature.intersection(layers), backwards)

    def _find_attention(self) -> None:
        for curvature, scores in self.network.scores.items():
            block = curvature.block
            if not block.is_softmax or self.hidden.isdisjoint(block.outputs):
                continue
            ops = block.graph.ops
            simple = [(op.inputs, op.outputs) for op in ops if is_simple_step(op)]
            probabilities = closure(block.outputs, simple)
            self.attention.add(scores.product)
            self.attention.update(
                op
                for op in ops
                if op.is_matrix_product
                and not probabilities.isdisjoint(op.inputs)
                and all(self.weights.is_activation(v) for v in op.inputs)
            )
            for value in scores.product.inputs:
                path = Path.to(value, None, block.graph, self.weights)
                self.before_attention.update(path.steps)

    def _measure_depths(self, graph: Graph) -> None:
        for step in self.network.steps[graph]:
            if isinstance(step, Op) and step.bodies:
                links = list(step.links())
                for _ in range(min(step.bodies[0].length or 1, _SHALLOW + 2)):
                    self._deepen([link for link in links if link.kind in ("enter", "slice")])
                    for body in step.bodies:
                        self._measure_depths(body)
                    self._deepen([link for link in links if link.kind not in ("enter", "slice")])
            elif not self.hidden.isdisjoint(step.outputs):
                self._depths.update(dict.fromkeys(step.outputs, self._depth_after(step)))

    def _deepen(self, links: list[Link]) -> None:
        for link in links:
            self._depths[link.target] = max(self.depth(link.target), self.depth(link.source))

    def _depth_after(self, step: Step) -> Depth:
        inputs = self.inputs(step)
        before = max(map(self.depth, inputs), default=Depth())
        # A fixed matrix after the first layer is no layer of its own: it may be a pooling.
        if self.is_layer(ops_of(step)[0]) and (len(inputs) > 1 or before == Depth()):
            return Depth(before.layers, True)
        if isinstance(step, Block) and self._is_curved(step):
            return Depth(before.layers + before.has_uncounted_layer)
        return before
