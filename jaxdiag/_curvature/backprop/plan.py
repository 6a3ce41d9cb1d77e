"""Working out, before any arithmetic, where the random cotangents go and what stays independent."""

from collections.abc import Mapping, Sequence, Set

from jaxdiag._curvature.backprop.derivative import traced_pull_back
from jaxdiag._curvature.backprop.layers import Layer, Summation, choose_summations, holds_examples
from jaxdiag._curvature.backprop.weights import Weights
from jaxdiag._programs.dataflow import independence
from jaxdiag._programs.dataflow.graph import Graph, Link, Op
from jaxdiag._programs.dataflow.independence import MIXED, Independence
from jaxdiag._programs.tracing.fixed_point import closure, fixed_point

Known = dict[int, Independence]


class Injection:
    """Random cotangents that start inside the graph, as those for a block's curvature do.

    Attributes:
        at_values: Their independence at the values that they are put on.
        through: That of those which are sent through an operation to one operand alone, as if they
            came from its result.
    """

    at_values: Mapping[int, Independence] = {}
    through: Mapping[tuple[Op, int], Independence] = {}


class Plan:
    """What a backward pass over `graph` will meet.

    Args:
        seeds: The independence of the random cotangents that start at the graph's outputs.
        order: Each graph's active operations and injections, in an order that they could run in.
        second_order: Whether there are two cotangents, u and w, on the two sides of a Hessian.
            The loss's own gradient then goes back beside them.
        curved: The activations at which a `Diagonal` can arrive.
        examples: If given, the microbatches are this many examples, along the seeds' first axis.

    Attributes:
        independence: That of the random cotangents, for each activation that they reach.
        layers: By their operation, and the weight's position in it.
        other_weights: Those that random cotangents reach in some other way than through a layer.
    """

    def __init__(
        self,
        graph: Graph,
        weights: Weights,
        seeds: Mapping[int, Independence],
        order: Mapping[Graph, Sequence[Op | Injection]] | None = None,
        *,
        second_order: bool = False,
        curved: Set[int] = frozenset(),
        examples: int | None = None,
    ) -> None:
        self.graph = graph
        self.weights = weights
        self.active = weights.active
        self.order = order or {body: self._default_order(body) for body in graph.graphs()}
        self.second_order = second_order
        self.sides = 2 if second_order else 1
        self.curved = curved
        self.examples = examples
        self.layers: dict[tuple[Op, int], Layer] = {}
        self.other_weights: set[int] = set()
        self._through: dict[tuple[Op, int], Independence] = {}
        self._pull_backs: dict[Op, Graph] = {}
        self.independence = fixed_point(self._followed, self._injected(seeds))
        choose_summations(list(self.layers.values()), self.other_weights, weights, examples)

    def example_axis(self, layer: Layer) -> int | None:
        """The axis of a layer's result along which it sums the examples' products, if it does."""
        if layer.summation is Summation.BY_ROWS:
            holding = (a for a, parts in layer.summed.items() if self._holds_examples([parts]))
            return next(holding, None)
        return None if layer.summation is None else layer.axis

    def layers_that_mix_examples(self) -> list[Layer]:
        """Those in which the terms that pair two examples could not be dropped."""
        layers = self.layers.values() if self.examples != 1 else []
        return [layer for layer in layers if self.example_axis(layer) is None]

    def parameters_that_mix_examples(self) -> set[int]:
        mixing = {layer.weight for layer in self.layers_that_mix_examples()}
        mixing |= self.other_weights if self.examples != 1 else set()
        return set().union(*(self.weights[value].parameters for value in mixing))

    def mixes_examples_after(self, data: list[int]) -> bool:
        """Whether some value that is made from `data` gets the cotangents of several examples."""
        reached = closure(data, [(step.inputs, step.outputs) for step in self.graph.steps()])
        known = self.independence
        return not all(self._holds_examples(known[v]) for v in reached if v in known)

    def _holds_examples(self, axes: Sequence[independence.Partition]) -> bool:
        return any(holds_examples(parts, self.examples or 1) for parts in axes)

    def _default_order(self, graph: Graph) -> list[Op]:
        return [op for op in graph.ops if not self.active.isdisjoint(op.outputs)]

    def _injected(self, seeds: Mapping[int, Independence]) -> Known:
        known: Known = {}
        starts = [seeds]
        for steps in self.order.values():
            for injection in (step for step in steps if isinstance(step, Injection)):
                self._through.update(injection.through)
                starts.append(injection.at_values)
        for start in starts:
            for value, arriving in start.items():
                self._arrive(known, value, arriving)
        return known

    def _followed(self, before: Known) -> Known:
        """What is known after one more pass from the outputs to the inputs."""
        known = dict(before)
        for step in reversed(list(self.graph.steps())):
            if isinstance(step, Op):
                self._follow_op(known, step)
            elif step.target in known:
                self._arrive(known, step.source, _through_link(step, known[step.target]))
        return known

    def _arrive(self, known: Known, value: int, arriving: Independence) -> None:
        if value in self.weights:
            self.other_weights.add(value)
        elif value in self.active:
            independence.add(known, value, arriving)

    def _follow_op(self, known: Known, op: Op) -> None:
        at_results = [known[v] for v in op.outputs if v in known]
        for position, value in enumerate(op.inputs):
            extra = [self._through[op, position]] if (op, position) in self._through else []
            arriving = at_results + extra
            if value not in self.active or not arriving:
                continue
            pulled = [independence.to_operand(op, position, each) for each in arriving]
            if None in pulled:
                self._follow_derivative(known, op)
                return
            home = self.graph.homes[op.outputs[0]]
            if value in self.weights and (layer := Layer.of(home, op, position, arriving)):
                self.layers[op, position] = layer
                continue
            for each in pulled:
                self._arrive(known, value, each or ())

    def _follow_derivative(self, known: Known, op: Op) -> None:
        """The general way, for an operation whose rule does not say: its pull-back is read."""
        if op not in self._pull_backs:
            self._pull_backs[op] = traced_pull_back(self.graph, op, self.active, self.sides)
        pull_back = self._pull_backs[op]
        results = zip((v for v in op.outputs if v in self.active), pull_back.inputs, strict=True)
        start = {inner: (MIXED, MIXED, *known[v]) for v, inner in results if v in known}
        found = independence.pushed(pull_back, start)
        operands = [v for v in op.inputs if v in self.active]
        for value, inner in zip(operands, pull_back.outputs, strict=True):
            # A cotangent that is always zero is independent of everything.
            zero = independence.of_signs(op, self.graph.shape(value))
            self._arrive(known, value, found[inner][2:] if inner in found else zero)


def _through_link(link: Link, at_target: Independence) -> Independence:
    if link.kind == "slice":
        return MIXED, *at_target
    return at_target[1:] if link.kind == "stack" else at_target
