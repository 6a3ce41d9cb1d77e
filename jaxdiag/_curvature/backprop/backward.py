"""The backward pass."""

import abc
import collections
import dataclasses
import functools
from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.sampling.probes import sign_vector
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._curvature.backprop import control_flow, microbatches, squares
from jaxdiag._curvature.backprop.cotangents import Cotangents, Diagonal, side_product
from jaxdiag._curvature.backprop.derivative import Derivative
from jaxdiag._curvature.backprop.layers import Layer, Summation
from jaxdiag._curvature.backprop.microbatches import LazyGradient
from jaxdiag._curvature.backprop.plan import Injection
from jaxdiag._curvature.backprop.state import Pass, State
from jaxdiag._curvature.backprop.tape import Tape
from jaxdiag._programs.dataflow.graph import Op
from jaxdiag._programs.operations.dot import Contraction
from jaxdiag._programs.operations.entrywise import Sum


class Source(Injection, abc.ABC):
    """A step of the backward pass that adds cotangents of its own.

    Attributes:
        signed: Values whose shapes its signs have.
    """

    signed: Sequence[int] = ()

    @abc.abstractmethod
    def send(self, state: State, signs: Vector) -> None:
        """Sends its cotangents, from signs of shape (probes, …)."""


def diagonals(
    whole: Pass, tape: Tape, seeds: Sequence[Cotangents], count: int | None = None
) -> list[Diagonal]:
    """The diagonals of the graph's first `count` inputs, from the `seeds` at its outputs."""
    state = State(whole, tape, whole.key)
    _run(state, seeds)
    return _at_inputs(state, count)


def gradients_and_diagonals(whole: Pass, tape: Tape) -> tuple[Vector, list[Diagonal]]:
    """Those of a loss's inputs. The gradients are 0 unless the pass `reaches_weights`."""
    state = State(whole, tape, whole.key)
    _run(state, [Cotangents(gradient=jnp.ones_like(tape.outputs()[0]))])
    gradients = [varying_like(state.gradient(v), tape.values[v]) for v in tape.graph.inputs]
    return gradients, _at_inputs(state, None)


def _at_inputs(state: State, count: int | None) -> list[Diagonal]:
    tape, found = state.tape, []
    for value in tape.graph.inputs[:count]:
        _, probes, diagonal = state.arrived.get(value, Cotangents())
        if diagonal is None:
            diagonal = Diagonal(trees.widen(jnp.zeros_like(tape.values[value])))
        if probes is not None:
            diagonal = diagonal.plus(Diagonal.of(side_product(probes)))
        found.append(diagonal)
    return found


def _run(state: State, seeds: Sequence[Cotangents]) -> None:
    """Goes through one graph. What is left belongs to its inputs, and to outer values."""
    graph = state.tape.graph
    for value, seed in zip(graph.outputs, seeds, strict=True):
        state.send(value, seed)
    steps = state.plan.order[graph]
    signs = _signs(state, [step for step in steps if isinstance(step, Source)])
    residual_sums = _residual_sums(state)
    for step in reversed(steps):
        if isinstance(step, Source):
            step.send(state, signs[step])
            continue
        assert isinstance(step, Op)
        _multiply_waiting(state, step.outputs)
        if step in residual_sums:
            state.materialize(step.outputs)
        arrived = [state.arrived.pop(v, Cotangents()) for v in step.outputs]
        if step.bodies:
            control_flow.pull_back(state, step, arrived, _run)
        else:
            _pull_back(state, step, arrived)
    _multiply_waiting(state, graph.inputs)


def _residual_sums(state: State) -> set[Op]:
    """The sums of two activations that are read in several places."""
    ops = state.tape.graph.ops
    readers = collections.Counter(v for op in ops for v in op.reads)
    sums = [op for op in ops if op.rule == Sum(signs=(1, 1)) and readers[op.outputs[0]] > 1]
    return {op for op in sums if all(v in state.plan.independence for v in op.inputs)}


def _signs(state: State, sources: list[Source]) -> dict[Source, Vector]:
    """One call to the generator serves the whole graph, which compiles faster."""
    values = [state.tape.values[v] for source in sources for v in source.signed]
    drawn: Vector = []
    if values:
        key = state.key
        assert key is not None
        space = Space.of([jnp.real(x) for x in values], "signs")
        drawn = jax.vmap(lambda k: sign_vector(key, k, space))(state.whole.indices)
    edges = trees.offsets(len(source.signed) for source in sources)
    return {source: drawn[edges[i] : edges[i + 1]] for i, source in enumerate(sources)}


def _pull_back(state: State, op: Op, arrived: list[Cotangents]) -> None:
    derivative = state.tape.derivatives[op]
    active = [
        (v, each) for v, each in zip(op.outputs, arrived, strict=True) if v in state.plan.active
    ]
    gradient = None
    makes_weight = state.plan.weights.made_by(op)
    if state.plan.second_order and (state.whole.reaches_weights or not makes_weight):
        gradient = [state.gradient(v) if x is None else x for v, (x, _, _) in active]
        (pulled,) = derivative.pull_back(gradient)
        for position, x in zip(derivative.positions, pulled, strict=True):
            state.send(op.inputs[position], Cotangents(gradient=x))
    bypass = state.bypasses.pop(op, None)
    if bypass is not None:
        shared = arrived[0].probes
        probes = [bypass.probes if shared is None else shared + bypass.probes]
        _pull_probes(state, derivative, bypass.positions, probes, gradient)
    if any(each.probes is not None for each in arrived):
        positions = [i for i in derivative.positions if not bypass or i not in bypass.positions]
        probes = [state.zero_probes(v) if x is None else x for v, (_, x, _) in active]
        _pull_probes(state, derivative, positions, probes, gradient)
    for result, each in enumerate(arrived):
        if each.diagonal is not None:
            _pull_diagonal(state, derivative, result, each.diagonal)


def _pull_probes(
    state: State,
    derivative: Derivative,
    positions: Collection[int],
    probes: Vector,
    gradient: Vector | None,
) -> None:
    op = derivative.op
    operands = state.operands(op)
    layers = {position: _layer(state, op, position) for position in positions}
    if not all(layers.values()):
        pulled = derivative.pull_probes(probes, gradient)
        for position, x in zip(derivative.positions, pulled, strict=True):
            if position in positions and layers[position] is None:
                state.send(op.inputs[position], Cotangents(probes=x))
    for layer in filter(None, layers.values()):
        lazy = _scaled(state, LazyGradient.of(layer, operands, probes[0]))
        if layer.summation is Summation.BY_MICROBATCHES:
            state.waiting.append(lazy)
        else:
            products = side_product(lazy.cotangent)
            found = squares.sum_by_rows(layer, operands, products, state.whole.keeps_samples)
            state.send(layer.weight, Cotangents(diagonal=found))


def _layer(state: State, op: Op, position: int) -> Layer | None:
    """The layer, if its examples can be kept apart."""
    layer = state.plan.layers.get((op, position))
    return None if layer is None or layer.summation is None else layer


def _scaled(state: State, lazy: LazyGradient) -> LazyGradient:
    scales = state.whole.example_scales
    axis = state.plan.example_axis(lazy.layer)
    if scales is None or axis is None:
        return lazy
    length, *later = lazy.cotangent.shape[2 + axis :]
    by_row = jnp.broadcast_to(scales[:, None], (len(scales), length // len(scales)))
    factor = by_row.reshape(*[1] * (2 + axis), length, *[1] * len(later))
    scaled = jnp.where(factor == 0, 0, trees.times(lazy.cotangent, factor))
    return dataclasses.replace(lazy, cotangent=scaled)


def send_through(
    state: State, op: Op, position: int, others: jax.Array, cotangent: jax.Array
) -> None:
    """Pulls `cotangent` back to one operand of a product, with `others` as its other operand.

    `others` has axes for the sides and the probes, and is what makes the result random.
    """
    value = op.inputs[position]
    others = state.typed_like(op.inputs[1 - position], others)

    def pulled(own: jax.Array, other: jax.Array) -> jax.Array:
        def product(x: jax.Array) -> jax.Array:
            return op.apply([other, x] if position else [x, other])[0]

        return jax.vjp(product, own)[1](cotangent)[0]

    layer = _layer(state, op, position)
    if layer is None or layer.summation is not Summation.BY_MICROBATCHES:
        to_operand = functools.partial(pulled, state.tape.values[value])
        state.send(value, Cotangents(probes=jax.vmap(jax.vmap(to_operand))(others)))
    elif op.is_a(Contraction):
        state.waiting.append(LazyGradient(layer, cotangent[None, None], others))
    else:
        at_copies = jax.vmap(jax.vmap(lambda x: x * cotangent))(others)
        state.waiting.append(LazyGradient(layer, at_copies))


def _pull_diagonal(state: State, derivative: Derivative, result: int, diagonal: Diagonal) -> None:
    op = derivative.op
    for position in derivative.positions:
        to_operand = squares.squared_pull_back(op, state.operands(op), position, result)
        state.send(op.inputs[position], Cotangents(diagonal=diagonal.mapped(to_operand)))


def _multiply_waiting(state: State, values: Sequence[int]) -> None:
    """Takes the products of the gradients that wait at `values`, which have now all arrived."""
    ready = [lazy for lazy in state.waiting if lazy.layer.shared_ancestor in values]
    state.waiting = [lazy for lazy in state.waiting if lazy.layer.shared_ancestor not in values]
    for number in dict.fromkeys(lazy.layer.group for lazy in ready):
        group = [lazy for lazy in ready if lazy.layer.group == number]
        samples = microbatches.sum_of_products(group, state.plan.weights, state.tape.values)
        state.send(group[0].layer.shared_ancestor, Cotangents(diagonal=Diagonal.of(samples)))
