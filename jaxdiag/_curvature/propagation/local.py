"""The Gauss-Newton diagonal by squares, plus the curvature that lies near each parameter."""

import dataclasses

from jaxdiag._backprop.backward import Source
from jaxdiag._backprop.plan import Plan
from jaxdiag._backprop.weights import Weights
from jaxdiag._curvature.propagation import nearest, sources
from jaxdiag._curvature.propagation.attention import Attention, Scores
from jaxdiag._curvature.propagation.blocks import Block
from jaxdiag._curvature.propagation.curvature import Curvature
from jaxdiag._curvature.propagation.method import Propagating
from jaxdiag._curvature.propagation.network import Network
from jaxdiag._dataflow.activity import derivative_edge
from jaxdiag._dataflow.graph import Op
from jaxdiag._operations.dot import Contraction
from jaxdiag._operations.reduction import Total
from jaxdiag._statistics.intervals import Law
from jaxdiag._tracing.fixed_point import closure
from jaxdiag._vectors import trees


@dataclasses.dataclass(frozen=True)
class LocalCurvature(Propagating):
    """A Hessian diagonal with little noise and some bias, for deep networks.

    For `hessian_diagonal` only. Of H = Σ JᵦᵀMᵦJᵦ, the loss head's term is the Gauss-Newton matrix,
    and is sampled without bias. The other blocks send back the diagonal of Mᵦ, with no probe.
    That is exact for the weights that meet the block first, which is where most of it acts. Further
    back it passes through the squares of the layers' weights, which drops the cross terms.
    What a diagonal cannot stand in for is sampled like the head: batch norm, whatever follows a
    pooling, and the part of a layer norm's curvature that has one sign.

    **`stderr` is the sampling error alone, not the error.** The bias does not shrink with more
    probes, so `interval` is unbounded. Measure the true error on your model with `spot_check`;
    docs/scaling.md gives it for three pretrained ones. There is no bias for a ReLU network, or for
    an MLP with one or two hidden layers.

    >>> def loss(w):
    ...     return jnp.sum((jnp.sin(jnp.array([[1.0], [2.0]]) @ w["a"]) @ w["b"] - 1) ** 2)
    >>> w, key = {"a": jnp.ones((1, 1)), "b": jnp.ones(1)}, jax.random.key(0)
    >>> est = jd.hessian_diagonal(loss, w, key, num_probes=1, method=jd.LocalCurvature())
    >>> bool(jnp.allclose(est.value["a"], jax.hessian(loss)(w)["a"]["a"]))
    True
    """

    __module__ = "jaxdiag"
    _carries_curvature = True

    @property
    def _law(self) -> Law:
        return "biased"

    def _plan(self, network: Network) -> Plan:
        hidden = _hidden_values(network) - _pooled_values(network)

        def sources_of(block: Block) -> list[Source]:
            is_head = hidden.isdisjoint(block.outputs)
            if block.is_bilinear:  # It has no diagonal, and passes one on as a layer does.
                return network.unbiased_sources(block) if is_head else []
            if is_head:
                own = network.unbiased_sources(block)
            else:
                own = [_nearest_source(each, network.weights) for each in network.curvatures[block]]
            return [
                *own,
                nearest.DiagonalThroughBlock(block, blocked=_blocks_diagonals(network, block)),
            ]

        return network.plan(sources_of)


def _nearest_source(curvature: Curvature, weights: Weights) -> Source:
    if curvature.is_diagonal:
        return sources.Exact(curvature)
    if scores := Scores.before(curvature, weights):
        return Attention(curvature, scores, weights)
    if curvature.works_by_rows:
        return nearest.RowWise(curvature)
    # As in batch norm, one weight moves many entries that M couples, so its diagonal would mislead.
    return sources.Sampled(curvature)


def _blocks_diagonals(network: Network, block: Block) -> bool:
    """For the same reason, no diagonal passes back through such a block."""
    if any(trees.is_complex(block.graph.types[v]) for v in block.inputs + block.outputs):
        return True
    return not all(each.is_diagonal or each.works_by_rows for each in network.curvatures[block])


def _hidden_values(network: Network) -> set[int]:
    """The results of layers that lead to more curvature, and all before. The rest is the head."""
    steps = list(network.graph.steps())
    backwards = [derivative_edge(step)[::-1] for step in reversed(steps)]
    curved = [b for b, found in network.curvatures.items() if found or b.is_bilinear]
    before_curvature = closure([v for block in curved for v in block.inputs], backwards)
    layers = [op for op in steps if isinstance(op, Op) and op.is_a(Contraction)]
    return closure([op.outputs[0] for op in layers if op.outputs[0] in before_curvature], backwards)


def _pooled_values(network: Network) -> set[int]:
    """Those made only from sums over tokens or pixels. Their blocks count as the head.

    A weight moves all the terms of such a sum together, which a diagonal cannot carry back.
    """
    in_blocks = {op for block in network.curvatures for op in block.ops}
    pooled: set[int] = set()
    for step in network.graph.steps():
        causes, effects = derivative_edge(step)
        causes = tuple(
            v for v in causes if v in network.weights.active and v not in network.weights
        )
        pools = isinstance(step, Op) and step.is_a(Total) and step not in in_blocks
        if causes and (pools or pooled.issuperset(causes)):
            pooled.update(effects)
    return pooled
