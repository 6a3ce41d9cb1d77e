"""meanₑ (Jₑᵀcₑ)² over a batch, for the Jacobians Jₑ of a model's outputs and any cotangents cₑ."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.batching import even_size
from jaxdiag._core.runtime.modes import REFUSALS, NotReversible
from jaxdiag._core.runtime.sharding import may_be_sharded
from jaxdiag._core.sampling.average import Average
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics import norms
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.moments import Moments
from jaxdiag._core.statistics.norms import batch_sum
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.reduction import Reduction
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Index, Vector
from jaxdiag._curvature.backprop import budget
from jaxdiag._curvature.backprop.backward import diagonals
from jaxdiag._curvature.backprop.cotangents import Cotangents, Diagonal
from jaxdiag._curvature.backprop.plan import Plan
from jaxdiag._curvature.backprop.state import Pass
from jaxdiag._curvature.backprop.tape import Tape
from jaxdiag._curvature.backprop.weights import Weights
from jaxdiag._curvature.losses.named import weighted
from jaxdiag._curvature.models.examples import Examples
from jaxdiag._curvature.models.problem import Problem
from jaxdiag._operators.estimators.checked import with_error_of_squares
from jaxdiag._operators.methods.base import Request
from jaxdiag._programs.dataflow import independence
from jaxdiag._programs.dataflow.activity import active_values
from jaxdiag._programs.dataflow.graph import Graph, Op
from jaxdiag._programs.dataflow.independence import Independence
from jaxdiag._programs.dataflow.linear import bends_or_shifts
from jaxdiag._programs.operations.lookup import Lookup
from jaxdiag._programs.operations.shape import Move
from jaxdiag._programs.tracing.programs import traced

_MAX_PROBES = 16  # Beyond this, sharing the weight-sized products saves little more.
_MAX_EXAMPLES = 1024
_CHECKED_EXAMPLES = 16

Seeds = Callable[[Vector, Examples, jax.Array], Vector]
"""From one example's outputs, the example, and a probe's number: the cotangents of the outputs."""

Redraw = Callable[[Examples, jax.Array], Examples]
"""From some examples and a probe's number: the examples that this probe sees."""


@dataclasses.dataclass(frozen=True)
class ModelSquares:
    """A model for one example takes the batch in chunks. A `batched` one takes it whole.

    Attributes:
        of_losses: Whether each example's one output is its loss, so that the squares are meant to
            be those of `jax.grad`.
    """

    problem: Problem
    of_losses: bool = False

    @property
    def keeps_examples_apart(self) -> bool:
        """Whether no term pairs two examples. If any does, each needs its own signs."""
        return not (self.problem.batched and self._whole_plan.parameters_that_mix_examples())

    @property
    def examples_interact(self) -> bool:
        """Whether one example's outputs may depend on another's input, as under batch norm."""
        if self.keeps_examples_apart:
            return False
        plan = self._whole_plan
        return plan.mixes_examples_after(plan.graph.inputs[len(self.problem.space.specs) :])

    @functools.cached_property
    def _is_linear(self) -> bool:
        """Whether the backward pass is. A `custom_vjp` may clip its cotangent."""
        if not self.problem.has_custom_vjp:
            return True
        try:
            pull_back, outputs = self.problem.pull_back()
            graph = Graph.of(traced(pull_back, outputs).program, nested=True)
        except REFUSALS:  # Planning explains that.
            return True
        return not bends_or_shifts(graph)

    def warn_unless_linear(self) -> None:
        """For cotangents that stand for a sum of others, as random signs do."""
        if not self._is_linear:
            checks.warn(
                f"A `custom_vjp` in `{self.problem.name}` is not linear in its cotangent, as when "
                "it clips gradients. It then has no Jacobian, and the result may mean nothing. "
                "Leave that rule out of the function that you pass here."
            )

    def with_product_error(self, estimate: Estimate, request: Request) -> Estimate:
        """Three backward passes measure it, on a few examples if the model takes them singly."""
        problem, examples = self.problem, self.problem.examples
        if not self._is_linear:  # The gap would be the rule's doing, and no error.
            return estimate
        if not problem.batched:
            few = examples.chunk(0, examples.chunk_size(_CHECKED_EXAMPLES))
            problem = dataclasses.replace(problem, examples=few)
        pull_back, outputs = problem.pull_back()
        return with_error_of_squares(estimate, pull_back, Space.of(outputs, "outputs"), request)

    def average(
        self,
        seeds_of: Seeds,
        count: int,
        schedule: Schedule,
        reduction: Reduction | None = None,
        redraw: Redraw | None = None,
        *,
        adds_examples: bool = False,
    ) -> Moments:
        """The moments over `count` probes. Here `batch_size` and `progress` count examples.

        With `adds_examples`, the gradients of several examples are added before they are squared.
        """
        examples = self.problem.examples
        size = len(examples.numbers)
        keeps_samples = reduction is not None
        if adds_examples and self.of_losses:
            self.warn_unless_linear()
        # A custom rule need not be linear, so it must get the cotangent that `jax.grad` gives it.
        scales_last = self.of_losses and self.problem.has_custom_vjp and not adds_examples
        most = schedule.share(count) if redraw is None and not scales_last else 1
        plan, copied, probes = self._layout(most, schedule.batch_size, keeps_samples)

        def add(a: list[Diagonal], b: list[Diagonal]) -> list[Diagonal]:
            return [x.plus(y) for x, y in zip(a, b, strict=True)]

        def summarize(indices: jax.Array) -> Moments:
            def squares(chunk: Examples) -> list[Diagonal]:
                chunk = chunk if redraw is None else redraw(chunk, indices[0])
                whole = Pass(plan, indices, keeps_samples=keeps_samples)
                return self._squares(whole, copied, chunk, seeds_of, scales_last)

            def report(done: Index, total: list[Diagonal]) -> None:
                share = len(indices) * schedule.num_devices
                schedule.report_part(indices[0], share, count, done, size, total)

            sums = examples.fold(squares, add, plan.examples or 1, report)
            return budget.moments_of(
                jax.tree.map(lambda x: x / size, sums), len(indices), reduction
            )

        silent = dataclasses.replace(schedule, progress=None)
        return Average.of_batches(summarize, count, probes, silent).run()

    def _layout(
        self, count: int, batch_size: int | None, keeps_samples: bool
    ) -> tuple[Plan, frozenset[int], int]:
        """A plan, the parameters that it copies for each example, and the probes in one pass."""
        if self.problem.batched:
            plan = self._whole_plan
            probes = budget.probes_at_once(plan, count, keeps_samples)
            return plan, frozenset(), even_size(count, min(probes, _MAX_PROBES))
        examples = self.problem.examples
        plan, copied = self._chunk_plan(examples.chunk_size(batch_size or _MAX_EXAMPLES))
        probes = even_size(count, min(budget.samples_that_fit(plan, keeps_samples), _MAX_PROBES))
        if batch_size is None:
            size = examples.chunk_size(_examples_at_once(plan, copied, probes))
            if size != plan.examples:
                plan, copied = self._chunk_plan(size, copied)
        return plan, copied, probes

    def _arguments(self, copied: frozenset[int], chunk: Examples) -> Vector:
        def copies(x: jax.Array) -> jax.Array:
            return jax.vmap(lambda _: x)(chunk.numbers)

        return [copies(x) if i in copied else x for i, x in enumerate(self.problem.space.point())]

    def _forward(self, point: Vector, chunk: Examples) -> Vector:
        return self.problem.forward(point, chunk.xs)

    def _chunk_plan(
        self, size: int, copied: frozenset[int] = frozenset()
    ) -> tuple[Plan, frozenset[int]]:
        """A plan for chunks of `size`, and the parameters that each example needs a copy of.

        The examples are independent by construction. But where the program does not show that, as
        for a weight that is normalized before use, only a copy keeps their gradients apart.
        """
        chunk = self.problem.examples.chunk(0, size)
        arguments = self._arguments(copied, chunk)
        axes = [0 if i in copied else None for i in range(len(arguments))]
        program = traced(jax.vmap(self._forward, (axes, 0)), arguments, chunk).program
        plan = self._plan(Graph.of(program, nested=True), size)
        mixing = {plan.graph.inputs.index(v) for v in plan.parameters_that_mix_examples()}
        return (plan, copied) if mixing <= copied else self._chunk_plan(size, copied | mixing)

    @functools.cached_property
    def _whole_plan(self) -> Plan:
        """Rows of a table that all examples share, such as positions, count as a weight."""
        examples = self.problem.examples
        program = traced(self._forward, self.problem.space.point(), examples).program
        plan = self._plan(Graph.of(program, nested=True), len(examples.numbers))
        mixing = [layer.op for layer in plan.layers_that_mix_examples()]
        shared = frozenset(op for op in mixing if op.is_a(Lookup))
        return self._plan(plan.graph, len(examples.numbers), shared) if shared else plan

    def _plan(self, graph: Graph, size: int, shared_lookups: frozenset[Op] = frozenset()) -> Plan:
        problem = self.problem
        parameters = graph.inputs[: len(problem.space.specs)]
        seeds: dict[int, Independence] = {}
        for number, value in enumerate(graph.outputs[: problem.output.num_floats]):
            shape = graph.shape(value)
            kept = 1 if problem.coupled is None else len(shape) - problem.coupled
            independence.add(seeds, value, independence.of_signs(number, shape, range(kept)))
        weights = Weights(graph, parameters, active_values(graph, parameters), shared_lookups)
        try:
            return Plan(graph, weights, seeds, examples=size)
        except NotReversible as reason:
            raise ValueError(
                f"`{problem.name}` needs reverse-mode derivatives, but {reason}. Write a loop of "
                "known length with `jax.lax.scan`. Otherwise use "
                "`diagonal(gauss_newton_matvec(...), ...)`, which can work in forward mode."
            ) from reason

    def _squares(
        self,
        whole: Pass,
        copied: frozenset[int],
        chunk: Examples,
        seeds_of: Seeds,
        scales_last: bool,
    ) -> list[Diagonal]:
        """With `scales_last`, ones go back, and the cotangents' sizes scale the gradients."""
        graph = whole.plan.graph
        arguments = self._arguments(copied, chunk)
        inputs = jax.tree.leaves((arguments, chunk))
        tape = Tape.record(graph, dict(zip(graph.inputs, inputs, strict=True)), whole.plan.active)
        by_probe = jax.vmap(jax.vmap(seeds_of, (0, 0, None)), (None, None, 0))
        probed = by_probe(tape.outputs(), chunk.without_inputs(), whole.indices)
        scales = None
        one_example = len(chunk.numbers) == 1 or not self.keeps_examples_apart
        if scales_last:
            scales = jnp.abs(trees.widen(probed[0][0]))
            probed = [(probed[0] != 0).astype(probed[0].dtype)]
            whole = dataclasses.replace(whole, example_scales=None if one_example else scales)
        seeds = [Cotangents(probes=x[None]) for x in probed]
        seeds += [Cotangents()] * len(self.problem.output.others)
        found = diagonals(whole, tape, seeds, len(arguments))
        if scales is not None:
            factor = scales.sum() ** 2 if one_example else scales**2
            found = [
                d.mapped(lambda x: weighted(x, factor)) if one_example or i in copied else d
                for i, d in enumerate(found)
            ]
        return [_over_copies(d) if i in copied else d for i, d in enumerate(found)]


def _examples_at_once(plan: Plan, copied: frozenset[int], probes: int) -> int:
    """As many as fit in the budget, by the sizes in a plan for any other number."""
    graph = plan.graph
    made = [v for op in graph.ops if not op.is_a(Move) for v in op.outputs]
    activations = sum(4 * graph.size(v) for v in made if v in plan.independence) // 2
    copies = sum(4 * graph.size(graph.inputs[i]) for i in copied)
    loss = 2 * sum(4 * graph.size(v) for v in graph.outputs)  # The temporaries of its root.
    total = activations + loss + probes * (budget.probe_bytes(plan) + 2 * copies)
    return min(budget.pass_bytes(plan) * (plan.examples or 1) // max(total, 1), _MAX_EXAMPLES)


def _over_copies(diagonal: Diagonal) -> Diagonal:
    summed = diagonal._replace(spread=None).mapped(
        lambda x: x.sum(0) if may_be_sharded() else batch_sum(x)
    )
    return summed._replace(
        spread=None if diagonal.spread is None else norms.batch_norm(diagonal.spread)
    )
