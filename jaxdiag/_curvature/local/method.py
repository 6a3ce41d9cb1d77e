"""The Gauss-Newton diagonal by squares, plus the curvature that lies near each parameter."""

import dataclasses

from jaxdiag._core.statistics.description import Law, Traits
from jaxdiag._curvature.backprop.backward import Source
from jaxdiag._curvature.backprop.plan import Plan
from jaxdiag._curvature.local import sources
from jaxdiag._curvature.local.attention import Attention
from jaxdiag._curvature.local.footprints import Footprints
from jaxdiag._curvature.local.residuals import Branch, EnteringBranch, LeavingBranch
from jaxdiag._curvature.local.steps import Steps
from jaxdiag._curvature.propagation.blocks import Block, Step, ops_of
from jaxdiag._curvature.propagation.curvature import Curvature
from jaxdiag._curvature.propagation.method import Propagating
from jaxdiag._curvature.propagation.network import Network
from jaxdiag._curvature.propagation.sources import Exact, Sampled
from jaxdiag._operators.methods.auto.ways import WAYS_FOR_A_LOSS
from jaxdiag._programs.dataflow.graph import Link
from jaxdiag._programs.operations.rule import other_axes
from jaxdiag._programs.operations.shape import Join
from jaxdiag._programs.tracing.fixed_point import Edge, closure


@dataclasses.dataclass(frozen=True)
class LocalCurvature(Propagating):
    """A Hessian diagonal with little noise and some bias, for deep networks.

    It serves Hessians only. By the chain rule, H = Σ JᵦᵀMᵦJᵦ over the loss's nonlinear blocks b,
    where Mᵦ is a block's own curvature. The last block's term is the Gauss-Newton matrix, which is
    sampled without bias. For the other blocks, the diagonal of Mᵦ is sent back through the layers,
    as a gradient is, and takes no probe. Where no rule shows that to be right, as at a pooling or
    a batch norm, the block is sampled too.

    A network with at most two hidden layers and no attention has no bias. In a deeper one, the
    cross terms between layers are dropped. **`stderr` is the sampling error alone**, and that bias
    does not shrink with more probes, so `interval` is unbounded. `calibrate` gives one that counts
    the bias. The benchmarks give the error on many kinds of model.

    >>> def loss(w):
    ...     return jnp.sum((jnp.sin(jnp.array([[1.0], [2.0]]) @ w["a"]) @ w["b"] - 1) ** 2)
    >>> w, key = {"a": jnp.ones((1, 1)), "b": jnp.ones(1)}, jax.random.key(0)
    >>> est = jd.hessian_diagonal(loss, w, key, num_probes=1, method=jd.LocalCurvature())
    >>> bool(jnp.allclose(est.value["a"], jax.hessian(loss)(w)["a"]["a"]))
    True
    """

    __module__ = "jaxdiag"
    _traits = Traits(
        "Add probes, or use `gauss_newton_diagonal`.",
        spend_more="method=jd.Auto(), num_probes={}",
        choices=WAYS_FOR_A_LOSS,
    )

    @property
    def _law(self) -> Law:
        return "biased"

    def _plan(self, network: Network) -> Plan:
        choices = _Choices(Steps(network))
        return network.plan(choices.sources_of, choices.curved, choices.sources_ahead_of)


@dataclasses.dataclass
class _Choice:
    """What one step does.

    Attributes:
        own: The sources of its own curvature.
        sends_to: The values that those send a diagonal to.
        passing: The sources that deal with a diagonal at its outputs, if one arrives.
        passes_to: The values that get that diagonal.
    """

    own: list[Source] = dataclasses.field(default_factory=list)
    sends_to: set[int] = dataclasses.field(default_factory=set)
    passing: list[Source] = dataclasses.field(default_factory=list)
    passes_to: set[int] = dataclasses.field(default_factory=set)


class _Choices:
    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self._network = steps.network
        self._footprints = Footprints(steps)
        self._chosen: dict[Step, _Choice] = {}
        self._branches: dict[Branch, None] = {}
        edges: list[Edge] = []
        for step in steps.in_order():
            if isinstance(step, Link):
                edges.append((step.outputs, steps.inputs(step)))
            else:
                self._chosen[step] = self._choose(step)
                edges.append((step.outputs, self._chosen[step].passes_to))
        sent = set().union(*(choice.sends_to for choice in self._chosen.values()))
        self.curved = closure(sent, edges[::-1])  # The values at which a diagonal can arrive.

    def sources_of(self, step: Step) -> list[Source]:
        choice = self._chosen.get(step, _Choice())
        receives = not self.curved.isdisjoint(step.outputs)
        # The backward pass meets the last first, and a gate's cross terms must see the diagonal.
        entering = [EnteringBranch(branch) for branch in self._branches if branch.last is step]
        return [*choice.passing * receives, *choice.own, *entering]

    def sources_ahead_of(self, step: Step) -> list[Source]:
        def features(value: int) -> list[int]:
            return other_axes(len(self._steps.graph.shape(value)), self._footprints.of(value))

        return [LeavingBranch(x, features(x.stream)) for x in self._branches if x.first is step]

    def _choose(self, step: Step) -> _Choice:
        steps = self._steps
        if steps.weights.made_by(ops_of(step)[0]):
            return _Choice()
        if steps.hidden.isdisjoint(step.outputs):
            return _Choice(self._network.unbiased_sources(step))
        if ops_of(step)[0] in steps.attention:
            # Attention's weights sum to 1, so what reaches its operands cancels; a diagonal cannot.
            return _Choice(passing=[sources.PartlyResampled(ops_of(step)[0], (), ())])
        choice = self._with_passage(step)
        if isinstance(step, Block):
            for curvature in self._network.curvatures[step]:
                self._add_own(curvature, choice)
        return choice

    def _with_passage(self, step: Step) -> _Choice:
        steps, op = self._steps, ops_of(step)[0]
        is_product = isinstance(step, Block) and step.is_bilinear
        is_one_op = is_product or not isinstance(step, Block)
        # A concatenation keeps its operands apart, so they have no cross term there.
        crossings = {} if is_one_op and op.is_a(Join) else self._footprints.crossings(step)
        if crossings is None or not (is_one_op or self._footprints.may_pass_block(step)):  # type: ignore[arg-type]
            active = [v for v in step.outputs if v in steps.weights.active]
            own = self._network.unbiased_sources(step) if is_product else []
            return _Choice(own, passing=[sources.Resampled(v, steps.graph) for v in active])
        choice = _Choice(passes_to=set(steps.inputs(step)))
        if not is_one_op or (steps.reads_twice(step) and not op.is_a(Join)):
            choice.passing.append(sources.BySlopes(step, steps))
        else:
            positions = [i for i, v in enumerate(op.inputs) if v in steps.weights.active]
            passes = [i for i in positions if self._footprints.may_pass(op, i)]
            if sampled := [i for i in positions if i not in passes]:
                choice.passing.append(sources.PartlyResampled(op, passes, sampled))
                choice.passes_to = {op.inputs[i] for i in passes}
        if carried := {pair: each for pair, each in crossings.items() if not each.is_empty}:
            cross_terms = sources.CrossTerms(step, carried, steps)
            reached = (x for each in carried.values() for x in each.in_order())
            self._branches |= dict.fromkeys(x.branch for x in reached if x.branch)
            targets = set().union(*(each.targets() for each in carried.values()))
            (choice.own if is_product else choice.passing).append(cross_terms)
            (choice.sends_to if is_product else choice.passes_to).update(targets)
        return choice

    def _add_own(self, curvature: Curvature, choice: _Choice) -> None:
        scores = self._network.scores.get(curvature)
        is_quiet_norm = curvature.works_by_rows and self._footprints.may_pass_block(curvature.block)
        if curvature.is_diagonal:
            choice.own.append(Exact(curvature))
            choice.sends_to.update(curvature.group)
        elif scores is not None and scores.product in self._steps.attention:
            choice.own.append(Attention(curvature, scores, self._steps.weights))
            choice.sends_to.add(scores.queries)
        elif is_quiet_norm:
            choice.own.append(sources.RowWise(curvature))
            choice.sends_to.update(curvature.group)
        else:
            choice.own.append(Sampled(curvature))
