"""What has arrived at each value, while the backward pass goes through one graph."""

import dataclasses
from collections.abc import Collection, Hashable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.buffers import materialize, zeros_of
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.sampling import threefry
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Index
from jaxdiag._curvature.backprop.cotangents import Cotangents
from jaxdiag._curvature.backprop.microbatches import LazyGradient
from jaxdiag._curvature.backprop.plan import Plan
from jaxdiag._curvature.backprop.tape import Tape
from jaxdiag._programs.dataflow.graph import Environment, Graph, Op


@dataclasses.dataclass(frozen=True)
class Pass:
    """What is the same throughout one backward pass.

    Attributes:
        indices: The numbers of the probes that go back together.
        key: What the sources' signs come from. A plan without sources needs none.
        keeps_samples: Whether even large layers give each probe's sample, and not just a spread.
        example_scales: Factors on the examples' gradients, applied where those reach a weight.
        reaches_weights: Whether the loss's own gradient goes on to the weights.
    """

    plan: Plan
    indices: jax.Array
    key: jax.Array | None = None
    keeps_samples: bool = False
    example_scales: jax.Array | None = None
    reaches_weights: bool = False

    def coins(self) -> jax.Array:
        """A fair coin for each probe, which is the same in every body."""
        assert self.key is not None
        key = threefry.subkey(self.key, len(self.plan.order), 0)
        return threefry.words(key, self.indices, jnp.uint32(0)) & 1 == 1


class Bypass(NamedTuple):
    """Random cotangents of an operation's result that go only to its operands at `positions`."""

    positions: Collection[int]
    probes: jax.Array


class State:
    """Each body of a `scan`, `cond` or `remat` has a state of its own, and its own signs.

    Attributes:
        arrived: The cotangents of the values that the pass has not yet gone beyond.
        waiting: The gradients of layers that wait for the others which share their weight.
        notes: What one source leaves for a later one.
    """

    def __init__(self, whole: Pass, tape: Tape, key: jax.Array | None) -> None:
        self.whole = whole
        self.plan = whole.plan
        self.tape = tape
        self.key = key
        self.arrived: dict[int, Cotangents] = {}
        self.waiting: list[LazyGradient] = []
        self.bypasses: dict[Op, Bypass] = {}
        self.notes: dict[Hashable, list[jax.Array]] = {}

    def of_body(self, body: Graph, given: Environment, step: Index = 0) -> "State":
        """The body is run again for the purpose."""
        tape = Tape.record(body, self.tape.values | given, self.plan.active)
        number = list(self.plan.order).index(body)
        key = None if self.key is None else threefry.subkey(self.key, number, step)
        return State(self.whole, tape, key)

    def operands(self, op: Op) -> list[Any]:
        return [self.tape.values[v] for v in op.inputs]

    def send(self, value: int, cotangents: Cotangents) -> None:
        """Adds to what has arrived at a value."""
        if value not in self.plan.active:
            return
        gradient, probes, diagonal = cotangents
        if value in self.plan.weights and not self.whole.reaches_weights:
            gradient = None
        if probes is not None:
            probes = self.typed_like(value, probes)
        if diagonal is not None:
            dtype = trees.wide_dtype(self.plan.graph.types[value].dtype)
            diagonal = jax.tree.map(lambda x: x.astype(dtype), diagonal)
        so_far = self.arrived.get(value, Cotangents())
        self.arrived[value] = so_far.plus(Cotangents(gradient, probes, diagonal))

    def take_diagonal(self, value: int) -> jax.Array | None:
        """Removes the exact curvature that has arrived at an activation."""
        arrived = self.arrived.get(value, Cotangents())
        if arrived.diagonal is None:
            return None
        self.arrived[value] = arrived._replace(diagonal=None)
        return arrived.diagonal.mean

    def typed_like(self, value: int, probes: jax.Array) -> jax.Array:
        like = self.tape.values[value]
        return varying_like(probes.astype(self.plan.graph.types[value].dtype), like)

    def materialize(self, values: Iterable[int]) -> None:
        """Writes the values' cotangents to memory, since they will be read many times.

        XLA would otherwise copy a whole residual stream's arithmetic into each reader, which
        doubles the time to compile a deep network.
        """
        for value in sorted(self.arrived.keys() & set(values)):
            self.arrived[value] = jax.tree.map(
                lambda x: materialize(lambda: x), self.arrived[value]
            )

    def gradient(self, value: int) -> jax.Array:
        """The loss's gradient that has arrived so far."""
        found = self.arrived.get(value, Cotangents()).gradient
        return zeros_of(self.plan.graph.types[value]) if found is None else found

    def zero_probes(self, value: int) -> jax.Array:
        zeros = zeros_of(self.plan.graph.types[value])
        return jnp.broadcast_to(zeros, (self.plan.sides, len(self.whole.indices), *zeros.shape))
