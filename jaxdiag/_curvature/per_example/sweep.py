"""The backward pass over one graph."""

import collections
import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._curvature.per_example import nested
from jaxdiag._curvature.per_example.plan import Plan, Route, Source, Use
from jaxdiag._curvature.per_example.rules import Derivative
from jaxdiag._curvature.per_example.signals import Diagonal, Signal, side_product
from jaxdiag._curvature.per_example.squares import squared_pull_back, with_spread_of_rows
from jaxdiag._curvature.per_example.tape import Tape
from jaxdiag._curvature.per_example.terms import Term, sum_of_products, term_of
from jaxdiag._sampling import probes, threefry
from jaxdiag._statistics import norms
from jaxdiag._tracing import programs
from jaxdiag._tracing.buffers import materialize, zeros_of
from jaxdiag._tracing.graph import Graph, Op, Values
from jaxdiag._tracing.primitives import Trait
from jaxdiag._tracing.sharding import varying_like
from jaxdiag._vectors import trees
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Index, Vector


@dataclasses.dataclass(frozen=True)
class Sweep:
    """What is the same throughout one backward pass.

    Attributes:
        indices: The numbers of the probes that go back together.
        key: What the sources' signs come from. A plan without sources needs none.
        carries_curvature: Whether values other than weights can receive a `Diagonal`.
        keeps_samples: Whether even large layers give each probe's sample, and not just a spread.
        example_scales: Factors on the examples' gradients, applied where those reach a weight.
    """

    plan: Plan
    indices: jax.Array
    key: jax.Array | None = None
    carries_curvature: bool = False
    keeps_samples: bool = False
    example_scales: jax.Array | None = None

    def coins(self) -> jax.Array:
        """A fair coin for each probe, which is the same in every body."""
        assert self.key is not None
        key = threefry.subkey(self.key, len(self.plan.order), 0)
        return threefry.words(key, self.indices, jnp.uint32(0)) & 1 == 1

    def run(self, tape: Tape, seeds: Sequence[Signal], count: int | None = None) -> list[Diagonal]:
        """The diagonals of the graph's first `count` inputs, from the `seeds` at its outputs."""
        scope = Scope(self, tape, self.key)
        scope.run(seeds)
        found = []
        for value in tape.graph.inputs[:count]:
            _, streams, diagonal = scope.signals.get(value, Signal())
            if diagonal is None:
                diagonal = Diagonal(trees.widen(jnp.zeros_like(tape.values[value])))
            if streams is not None:
                diagonal = diagonal.plus(Diagonal.of(side_product(streams)))
            found.append(diagonal)
        return found


class Scope:
    """The signals and terms that have arrived at values, while one graph is swept."""

    def __init__(self, sweep: Sweep, tape: Tape, key: jax.Array | None) -> None:
        self.sweep = sweep
        self.plan = sweep.plan
        self.tape = tape
        self.key = key
        self.signals: dict[int, Signal] = {}
        self.terms: list[Term] = []

    def inner(self, body: Graph, given: Values, step: Index = 0) -> "Scope":
        """The scope of a body, which is run again for the purpose, with signs of its own."""
        tape = Tape.record(body, self.tape.values | given, self.plan.active)
        number = list(self.plan.order).index(body)
        key = None if self.key is None else threefry.subkey(self.key, number, step)
        return Scope(self.sweep, tape, key)

    def run(self, seeds: Sequence[Signal]) -> None:
        """Sweeps from the outputs. What is left belongs to the inputs and to outer values."""
        graph = self.tape.graph
        for value, seed in zip(graph.outputs, seeds, strict=True):
            self.send(value, seed)
        steps = self.plan.order[graph]
        signs = self._signs([step for step in steps if isinstance(step, Source)])
        residual_sums = self._residual_sums()
        for step in reversed(steps):
            if isinstance(step, Source):
                step.send(self, signs[step])
                continue
            self._multiply_terms(step.outputs)
            if step in residual_sums:
                self.materialize(step.outputs)
            arrived = [self.signals.pop(v, Signal()) for v in step.outputs]
            if step.bodies:
                nested.pull_back(self, step, arrived)
            else:
                self._pull_back(step, arrived)
        self._multiply_terms(graph.inputs)

    def _residual_sums(self) -> set[Op]:
        """The sums of two activations that are read in several places."""
        ops = self.tape.graph.ops
        readers = collections.Counter(v for op in ops for v in op.reads)
        sums = [op for op in ops if op.name == "add" and readers[op.outputs[0]] > 1]
        return {op for op in sums if all(v in self.plan.flows for v in op.inputs)}

    def _signs(self, sources: list[Source]) -> dict[Source, Vector]:
        """One call to the generator serves the whole graph, which compiles faster."""
        values = [self.tape.values[v] for source in sources for v in source.signed]
        drawn: Vector = []
        if values:
            key = self.key
            assert key is not None
            space = Space.of([jnp.real(x) for x in values], "signs")
            drawn = jax.vmap(lambda k: probes.sign_vector(key, k, space))(self.sweep.indices)
        edges = trees.offsets(len(source.signed) for source in sources)
        return {source: drawn[edges[i] : edges[i + 1]] for i, source in enumerate(sources)}

    def send(self, value: int, signal: Signal) -> None:
        if value not in self.plan.active:
            return
        if value in self.plan.weights:
            signal = signal._replace(gradient=None)
        if signal.streams is not None:
            signal = signal._replace(streams=self._typed_like(value, signal.streams))
        if signal.diagonal is not None:
            dtype = trees.wide_dtype(self.plan.graph.types[value].dtype)
            signal = signal._replace(
                diagonal=jax.tree.map(lambda x: x.astype(dtype), signal.diagonal)
            )
        self.signals[value] = self.signals.get(value, Signal()).plus(signal)

    def _typed_like(self, value: int, streams: jax.Array) -> jax.Array:
        like = self.tape.values[value]
        return varying_like(streams.astype(self.plan.graph.types[value].dtype), like)

    def materialize(self, values: Iterable[int]) -> None:
        """Writes the values' signals to memory, since they will be read many times.

        XLA would otherwise copy a whole residual stream's arithmetic into each reader, which
        doubles the time to compile a deep network.
        """
        for value in sorted(self.signals.keys() & set(values)):
            self.signals[value] = jax.tree.map(
                lambda x: materialize(lambda: x), self.signals[value]
            )

    def gradient(self, value: int) -> jax.Array:
        """The loss's gradient that has arrived so far."""
        found = self.signals.get(value, Signal()).gradient
        return zeros_of(self.plan.graph.types[value]) if found is None else found

    def zero_streams(self, value: int) -> jax.Array:
        zeros = zeros_of(self.plan.graph.types[value])
        return jnp.broadcast_to(zeros, (self.plan.sides, len(self.sweep.indices), *zeros.shape))

    def _pull_back(self, op: Op, arrived: list[Signal]) -> None:
        derivative = self.tape.derivatives[op]
        signals = dict(zip(op.outputs, arrived, strict=True))
        gradient = None
        if self.plan.second_order and not self.plan.weights.made_by(op):
            found = [signals[v].gradient for v in derivative.results]
            gradient = [
                self.gradient(v) if g is None else g
                for v, g in zip(derivative.results, found, strict=True)
            ]
            for position, g in zip(
                derivative.positions, derivative.pull_back(gradient)[0], strict=True
            ):
                self.send(op.inputs[position], Signal(gradient=g))
        if any(signal.streams is not None for signal in arrived):
            streams = [signals[v].streams for v in derivative.results]
            filled = [
                self.zero_streams(v) if x is None else x
                for v, x in zip(derivative.results, streams, strict=True)
            ]
            self._pull_streams(derivative, filled, gradient)
        for result, signal in enumerate(arrived):
            if signal.diagonal is not None:
                self._pull_diagonal(derivative, result, signal.diagonal)

    def _pull_streams(
        self, derivative: Derivative, streams: Vector, gradient: Vector | None
    ) -> None:
        op = derivative.op
        operands = [self.tape.values[v] for v in op.inputs]
        uses = {position: self._use(op, position) for position in derivative.positions}
        if not all(uses.values()):
            pulled = derivative.pull_streams(streams, gradient)
            for position, x in zip(derivative.positions, pulled, strict=True):
                if uses[position] is None:
                    self.send(op.inputs[position], Signal(streams=x))
        for use in filter(None, uses.values()):
            term = self._scaled(term_of(use, operands, streams[0]))
            if use.route == Route.PIECES:
                self.terms.append(term)
            else:
                self.send(use.weight, Signal(diagonal=self._by_rows(op, operands, term)))

    def _scaled(self, term: Term) -> Term:
        scales = self.sweep.example_scales
        axis = self.plan.example_axis(term.use)
        if scales is None or axis is None:
            return term
        length, *later = term.cotangent.shape[2 + axis :]
        by_row = jnp.broadcast_to(scales[:, None], (len(scales), length // len(scales)))
        factor = by_row.reshape(*[1] * (2 + axis), length, *[1] * len(later))
        scaled = jnp.where(factor == 0, 0, trees.times(term.cotangent, factor))
        return dataclasses.replace(term, cotangent=scaled)

    def _use(self, op: Op, position: int) -> Use | None:
        """The use, if its examples can be kept apart."""
        use = self.plan.uses.get((op, position))
        return None if use is None or use.route == Route.WHOLE else use

    def _by_rows(self, op: Op, operands: list[Any], term: Term) -> Diagonal:
        """Averages over the probes first, so that their mean takes one weight-sized product."""
        use = term.use
        products = side_product(term.cotangent)
        if term.operand is None:
            sums = norms.sum_over(products, [1 + axis for axis in use.summed])
            return Diagonal.of(sums.reshape(len(sums), *use.graph.shape(use.weight)))
        if use.is_large_layer() and len(products) > 1 and not self.sweep.keeps_samples:
            return with_spread_of_rows(use, operands, products)
        return Diagonal.of(products).mapped(squared_pull_back(op, operands, use.position))

    def send_through(self, op: Op, position: int, others: jax.Array, cotangent: jax.Array) -> None:
        """Pulls `cotangent` back to one operand of a product, with `others` as its other operand.

        `others` has the shape of streams, and is what makes the result random.
        """
        value = op.inputs[position]
        others = self._typed_like(op.inputs[1 - position], others)

        def pulled(own: jax.Array, other: jax.Array) -> jax.Array:
            def product(x: jax.Array) -> jax.Array:
                return op.apply([other, x] if position else [x, other])[0]

            return jax.vjp(product, own)[1](cotangent)[0]

        use = self._use(op, position)
        if use is None or use.route != Route.PIECES:
            to_operand = functools.partial(pulled, self.tape.values[value])
            self.send(value, Signal(streams=jax.vmap(jax.vmap(to_operand))(others)))
        elif op.has(Trait.CONTRACTS):
            self.terms.append(Term(use, cotangent[None, None], others))
        else:
            self.terms.append(Term(use, jax.vmap(jax.vmap(lambda x: x * cotangent))(others)))

    def _pull_diagonal(self, derivative: Derivative, result: int, diagonal: Diagonal) -> None:
        op = derivative.op
        operands = [self.tape.values[v] for v in op.inputs]
        # Attention's weights sum to 1, so what reaches its operands cancels; a diagonal cannot.
        of_activations = all(
            v in self.plan.active and v not in self.plan.weights for v in op.inputs
        )
        if op.has(Trait.CONTRACTS) and of_activations:
            return
        for position in derivative.positions:
            to_operand = squared_pull_back(op, operands, position, result)
            self.send(op.inputs[position], Signal(diagonal=diagonal.mapped(to_operand)))

    def _multiply_terms(self, values: Sequence[int]) -> None:
        """Takes the products of the terms that meet at `values`, which have now all arrived."""
        meeting = [term for term in self.terms if term.use.meeting in values]
        self.terms = [term for term in self.terms if term.use.meeting not in values]
        for group in dict.fromkeys(term.use.group for term in meeting):
            terms = [term for term in meeting if term.use.group == group]
            value = terms[0].use.meeting
            moves = [functools.partial(self._to_meeting, term.use) for term in terms]
            samples = sum_of_products(terms, moves, self.tape.values[value])
            self.send(value, Signal(diagonal=Diagonal.of(samples)))

    def _to_meeting(self, use: Use, gradients: jax.Array) -> jax.Array:
        """Pulls gradients back through the operations that made a use's weight."""
        value = use.weight
        while value != use.meeting:
            weight = self.plan.weights[value]
            assert weight.maker is not None and weight.parent is not None
            pull_back = functools.partial(self._to_parent, weight.maker, weight.parent, value)
            gradients = jax.vmap(jax.vmap(jax.vmap(pull_back)))(gradients)
            value = weight.parent
        return gradients

    def _to_parent(self, op: Op, parent: int, value: int, gradient: jax.Array) -> jax.Array:
        if op.has(Trait.MOVES) and op.has(Trait.ENTRYWISE):  # Only a type or a sharding changed.
            return gradient

        def move(x: jax.Array) -> jax.Array:
            operands = [x if v == parent else self.tape.values[v] for v in op.inputs]
            wide = [jnp.asarray(y, x.dtype) if trees.is_inexact(y) else y for y in operands]
            return programs.bind_unsharded(op.eqn, wide)[op.outputs.index(value)]

        zeros = varying_like(jnp.zeros(self.plan.graph.shape(parent), gradient.dtype), gradient)
        return jax.vjp(move, zeros)[1](gradient)[0]
