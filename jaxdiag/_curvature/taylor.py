"""Second directional derivatives in one forward pass, with their sum collapsed.

Along d directions z, an operation y = g(x) maps the derivatives x′ and x″ to

    y′ = J·x′        y″ = J·x″ + g″[x′, x′]

The second is linear in x″, so the sum over the directions may be taken first. A layer then takes
d + 2 products where `jvp` of `jvp` takes 2d + 1. This is the forward Laplacian (Li et al.,
arXiv:2307.08214), or collapsed Taylor mode (Dangel et al., arXiv:2505.13644).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.sampling.stream import over_batch
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Vector, VectorMap
from jaxdiag._programs.dataflow.activity import active_values
from jaxdiag._programs.dataflow.graph import Graph, Op
from jaxdiag._programs.operations import Linearity
from jaxdiag._programs.operations.entrywise import Entrywise
from jaxdiag._programs.tracing import programs
from jaxdiag._programs.tracing.control_flow import Control, contains
from jaxdiag._programs.tracing.programs import Operands


class _Jet(NamedTuple):
    """A value's derivatives, with the directions along axis 0.

    Attributes:
        inner, outer: The first derivative, as the two nested `jvp`s see it. They are one array
            unless a custom rule may have made them differ.
        second: x″, or its sum over the directions. None stands for zero.
    """

    inner: jax.Array
    outer: jax.Array
    second: jax.Array | None


class _Chain(NamedTuple):
    """An entrywise function h of the one value `root`, such as a step inside a SiLU.

    Its `jet` is that along a direction of ones, and so holds h′ and h″. However many steps it has,
    the directions are then read only twice: y′ = h′∘x′, and y″ = h′∘x″ + h″∘x′².
    """

    root: int
    jet: _Jet

    def applied_to(self, x: _Jet, summed: bool) -> _Jet:
        slope, terms = self.jet.inner, []
        if self.jet.second is not None:
            squares = x.inner * x.outer
            bend = self.jet.second
            terms.append(bend * _total(squares) if summed else bend[None] * squares)
        if x.second is not None:
            terms.append((slope[0] if summed else slope) * x.second)
        inner = slope * x.inner
        outer = inner if x.outer is x.inner else slope * x.outer
        return _Jet(inner, outer, functools.reduce(jnp.add, terms) if terms else None)


def second_derivatives(graph: Graph, point: Vector, directions: Vector, *, summed: bool) -> Vector:
    """zᵀ∇²f·z for each output of `graph` and each direction z along axis 0, or their sum."""
    active = active_values(graph, graph.inputs)
    count = len(directions[0])
    jets = {v: _Jet(z, z, None) for v, z in zip(graph.inputs, directions, strict=True)}
    chains: dict[int, _Chain] = {}
    values = graph.constants | dict(zip(graph.inputs, point, strict=True))

    def jet_of(v: int) -> _Jet:
        if v not in jets:
            jets[v] = chains[v].applied_to(jet_of(chains[v].root), summed)
        return jets[v]

    def from_root(v: int) -> _Chain:
        ones = jnp.ones_like(values[v])[None]
        return chains.get(v, _Chain(v, _Jet(ones, ones, None)))

    for op in graph.ops:
        operands = [values[v] for v in op.inputs]
        positions = [i for i, v in enumerate(op.inputs) if v in active]
        inputs = [op.inputs[i] for i in positions]
        roots = {chains[v].root if v in chains else v for v in inputs}
        if active.isdisjoint(op.outputs):
            results = op.apply(operands)
        elif len(roots) == 1 and _keeps_its_type(graph, op, inputs):
            step = _Step(op, operands, positions, active, count=1, summed=True)
            results, (jet,) = step.run([from_root(v).jet for v in inputs])
            chains[op.outputs[0]] = _Chain(roots.pop(), jet)
        else:
            step = _Step(op, operands, positions, active, count, summed)
            results, new = step.run([jet_of(v) for v in inputs])
            jets.update(zip((v for v in op.outputs if v in active), new, strict=True))
        values.update(zip(op.outputs, results, strict=True))

    def second(v: int) -> jax.Array:
        found = jet_of(v).second if v in active else None
        return _zeros(jnp.asarray(values[v]), count, summed) if found is None else found

    return [second(v) for v in graph.outputs]


def _keeps_its_type(graph: Graph, op: Op, inputs: list[int]) -> bool:
    """Whether it is entrywise and real, and its result is of the same type as those `inputs`."""
    types = {graph.types[v].update(weak_type=False) for v in (*inputs, *op.outputs)}
    return op.is_a(Entrywise) and len(types) == 1 and not trees.is_complex(types.pop())


def _zeros(like: jax.Array, count: int, summed: bool) -> jax.Array:
    zeros = jnp.zeros_like(like)
    return zeros if summed else jnp.broadcast_to(zeros, (count, *zeros.shape))


@dataclasses.dataclass(frozen=True)
class _Step:
    """One operation, as a function of the operands at `positions`."""

    op: Op
    operands: Operands
    positions: list[int]
    active: set[int]
    count: int
    summed: bool

    @property
    def _point(self) -> Vector:
        return [jnp.asarray(self.operands[i]) for i in self.positions]

    def _apply(self, point: Vector) -> tuple[Vector, Operands]:
        """The active results, and all."""
        varied = dict(zip(self.positions, point, strict=True))
        results = self.op.apply([varied.get(i, x) for i, x in enumerate(self.operands)])
        pairs = zip(self.op.outputs, results, strict=True)
        return [y for v, y in pairs if v in self.active], results

    def _push(self, point: Vector, tangents: Vector) -> Vector:
        return jax.jvp(self._apply, (point,), (tangents,), has_aux=True)[1]

    def _each(self, function: Callable[..., Vector], *batches: Vector) -> Vector:
        return over_batch(lambda each: function(*each), batches, self.count)

    def run(self, jets: list[_Jet]) -> tuple[Operands, list[_Jet]]:
        if programs.bodies(self.op.eqn):
            return self._nested(jets)
        push: VectorMap = functools.partial(self._push, self._point)
        inner = outer = self._each(push, [jet.inner for jet in jets])
        if any(jet.outer is not jet.inner for jet in jets):
            outer = self._each(push, [jet.outer for jet in jets])
        terms = [] if self._is_linear() else [self._curvature(jets)]
        if any(jet.second is not None for jet in jets):
            seconds = self._seconds(jets)
            terms.append(push(seconds) if self.summed else self._each(push, seconds))
        totals = [functools.reduce(jnp.add, each) for each in zip(*terms, strict=True)]
        new = zip(inner, outer, totals or [None] * len(inner), strict=True)
        return self.op.apply(self.operands), [_Jet(*each) for each in new]

    def _is_linear(self) -> bool:
        rule = self.op.rule
        alone = len(self.positions) == 1 and rule.is_linear_in(self.positions[0])
        return alone or rule.linearity is Linearity.LINEAR

    def _seconds(self, jets: list[_Jet]) -> Vector:
        pairs = zip(jets, self._point, strict=True)
        return [
            _zeros(x, self.count, self.summed) if jet.second is None else jet.second
            for jet, x in pairs
        ]

    def _curvature(self, jets: list[_Jet]) -> Vector:
        """g″[x′, x′]."""

        def form(inner: Vector, outer: Vector) -> Vector:
            return jax.jvp(lambda x: self._push(x, inner), (self._point,), (outer,))[1]

        each = self._each(form, [jet.inner for jet in jets], [jet.outer for jet in jets])
        return [_total(y) for y in each] if self.summed else each

    def _nested(self, jets: list[_Jet]) -> tuple[Operands, list[_Jet]]:
        """The general way, for a loop or a custom rule. It runs once for all the directions, each
        of which takes an equal share of a summed x″."""

        def first(point: Vector, inner: Vector) -> tuple[tuple[Vector, Vector], Operands]:
            y, slope, results = jax.jvp(self._apply, (point,), (inner,), has_aux=True)
            return (y, slope), results

        def both(inner: Vector, outer: Vector, second: Vector) -> tuple[Vector, ...]:
            (_, new_inner), (new_outer, new_second), _ = jax.jvp(
                first, (self._point, inner), (outer, second), has_aux=True
            )
            return new_inner, new_outer, new_second

        seconds = self._seconds(jets)
        if self.summed:
            seconds = [jnp.broadcast_to(x / self.count, (self.count, *x.shape)) for x in seconds]
        given = [jet.inner for jet in jets], [jet.outer for jet in jets], seconds
        inner, outer, second = over_batch(lambda each: both(*each), given, self.count)
        may_differ = contains(self.op.eqn, Control.CUSTOM_RULE)
        if not may_differ and all(jet.outer is jet.inner for jet in jets):
            outer = inner
        second = [_total(y) for y in second] if self.summed else second
        results = jax.jvp(self._apply, (self._point,), ([x[0] for x in given[0]],), has_aux=True)[2]
        return results, [_Jet(*each) for each in zip(inner, outer, second, strict=True)]


def _total(x: jax.Array) -> jax.Array:
    """A plain sum, which the CPU's compiler fuses with the matrix products before it."""
    return trees.widen(x).sum(0).astype(x.dtype)
