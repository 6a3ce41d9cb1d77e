"""Σₑ (Jₑᵀcₑ)² for a model that is written for one example, and any cotangents cₑ."""

import dataclasses
from collections.abc import Callable

import jax

from jaxdiag._curvature.examples import Examples
from jaxdiag._curvature.per_example import flows, passes
from jaxdiag._curvature.per_example.plan import Plan
from jaxdiag._curvature.per_example.signals import Diagonal, Signal
from jaxdiag._curvature.per_example.sweep import Sweep
from jaxdiag._curvature.per_example.tape import Tape
from jaxdiag._curvature.per_example.weights import Weights, active_values
from jaxdiag._sampling.average import Average
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._statistics import norms
from jaxdiag._statistics.moments import Moments
from jaxdiag._statistics.norms import batch_sum
from jaxdiag._tracing.batching import even_size
from jaxdiag._tracing.derivatives import NotReversible
from jaxdiag._tracing.graph import Graph
from jaxdiag._tracing.primitives import Trait
from jaxdiag._tracing.programs import traced
from jaxdiag._tracing.sharding import may_be_sharded
from jaxdiag._vectors.trees import PyTree, Vector

_MAX_PROBES = 16  # Beyond this, sharing the weight-sized products saves little more.
_MAX_EXAMPLES = 1024

Cotangents = Callable[[Vector, Examples, jax.Array], Vector]
"""From one example's outputs, the example, and a probe's number: the cotangents of the outputs."""


@dataclasses.dataclass(frozen=True)
class ModelSquares:
    """Sums of squares over a batch, which is taken in chunks.

    Attributes:
        forward: Maps the parameters and one example's input to its outputs.
        coupled: How many last axes of an output the cotangents may mix; None for all.
    """

    forward: Callable[[Vector, PyTree], Vector]
    point: Vector
    examples: Examples
    coupled: int | None

    def average(self, cotangents: Cotangents, count: int, schedule: Schedule) -> Average:
        """The average over `count` probes. `schedule.batch_size` counts examples."""
        plan, copied = self._plan(self.examples.chunk_size(schedule.batch_size or _MAX_EXAMPLES))
        probes = even_size(schedule.share(count), min(passes.samples_that_fit(plan), _MAX_PROBES))
        if schedule.batch_size is None:
            size = self.examples.chunk_size(self._examples_at_once(plan, copied, probes))
            if size != plan.examples:
                plan, copied = self._plan(size, copied)

        def add(a: list[Diagonal], b: list[Diagonal]) -> list[Diagonal]:
            return [x.plus(y) for x, y in zip(a, b, strict=True)]

        def summarize(indices: jax.Array) -> Moments:
            def squares(chunk: Examples) -> list[Diagonal]:
                return self._squares(plan, copied, chunk, cotangents, indices)

            return passes.moments_of(
                self.examples.fold(squares, add, plan.examples or 1), len(indices)
            )

        return Average.of_batches(summarize, count, probes, schedule)

    def _examples_at_once(self, plan: Plan, copied: frozenset[int], probes: int) -> int:
        """As many as fit in the budget, by the sizes in a plan for any other number."""
        graph = plan.graph
        made = [v for op in graph.ops if not op.has(Trait.MOVES) for v in op.outputs]
        activations = sum(4 * graph.size(v) for v in made if v in plan.flows) // 2
        copies = sum(4 * graph.size(graph.inputs[i]) for i in copied)
        whole = activations + probes * (passes.stream_bytes(plan) + 2 * copies)
        return min(passes.budget(plan) * (plan.examples or 1) // max(whole, 1), _MAX_EXAMPLES)

    def _arguments(self, copied: frozenset[int], chunk: Examples) -> Vector:
        def copies(x: jax.Array) -> jax.Array:
            return jax.vmap(lambda _: x)(chunk.numbers)

        return [copies(x) if i in copied else x for i, x in enumerate(self.point)]

    def _plan(self, size: int, copied: frozenset[int] = frozenset()) -> tuple[Plan, frozenset[int]]:
        """A plan for chunks of `size`, and the parameters that each example needs a copy of.

        The examples are independent by construction. But where the program does not show that, as
        for a weight that is normalized before use, only a copy keeps their gradients apart.
        """
        chunk = self.examples.chunk(0, size)
        axes = [0 if i in copied else None for i in range(len(self.point))]
        batched = jax.vmap(lambda point, chunk: self.forward(point, chunk.xs), (axes, 0))
        program = traced(batched, self._arguments(copied, chunk), chunk).program
        graph = Graph.of(program, nested=True)
        parameters = graph.inputs[: len(self.point)]
        seeds: dict[int, flows.Flow] = {}
        for number, value in enumerate(graph.outputs):
            shape = graph.shape(value)
            kept = 1 if self.coupled is None else len(shape) - self.coupled
            flows.add(seeds, value, flows.independent(number, shape, range(kept)))
        weights = Weights(graph, parameters, active_values(graph, parameters))
        try:
            plan = Plan(graph, weights, seeds, examples=size)
        except NotReversible as reason:
            raise ValueError(
                f"`model` needs reverse-mode derivatives, but {reason}. Write a loop of known "
                "length with `jax.lax.scan`. Otherwise use "
                "`diagonal(gauss_newton_matvec(...), ...)`, which can work in forward mode."
            ) from reason
        mixing = {parameters.index(v) for v in plan.parameters_that_mix_examples()}
        return (plan, copied) if mixing <= copied else self._plan(size, copied | mixing)

    def _squares(
        self,
        plan: Plan,
        copied: frozenset[int],
        chunk: Examples,
        cotangents: Cotangents,
        indices: jax.Array,
    ) -> list[Diagonal]:
        graph = plan.graph
        inputs = jax.tree.leaves((self._arguments(copied, chunk), chunk))
        tape = Tape.record(graph, dict(zip(graph.inputs, inputs, strict=True)), plan.active)
        by_example = jax.vmap(cotangents, (0, 0, None))
        streams = jax.vmap(by_example, (None, None, 0))(tape.outputs(), chunk, indices)
        seeds = [Signal(streams=x[None]) for x in streams]
        found = Sweep(plan, indices).run(tape, seeds, len(self.point))
        return [_over_copies(d) if i in copied else d for i, d in enumerate(found)]


def _over_copies(diagonal: Diagonal) -> Diagonal:
    summed = diagonal._replace(spread=None).mapped(
        lambda x: x.sum(0) if may_be_sharded() else batch_sum(x)
    )
    return summed._replace(
        spread=None if diagonal.spread is None else norms.batch_norm(diagonal.spread)
    )
