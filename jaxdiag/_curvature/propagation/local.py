"""The Gauss-Newton diagonal by squares, plus the curvature that lies near each parameter."""

import dataclasses

from jaxdiag._curvature.per_example.plan import Plan, Source
from jaxdiag._curvature.per_example.weights import Weights, closure, edges
from jaxdiag._curvature.propagation import nearest, sources
from jaxdiag._curvature.propagation.attention import Attention
from jaxdiag._curvature.propagation.blocks import Block
from jaxdiag._curvature.propagation.curvature import Curvature
from jaxdiag._curvature.propagation.method import Propagating
from jaxdiag._curvature.propagation.network import Network
from jaxdiag._statistics.intervals import Law
from jaxdiag._tracing.graph import Op
from jaxdiag._tracing.primitives import Trait
from jaxdiag._vectors import trees


@dataclasses.dataclass(frozen=True)
class LocalCurvature(Propagating):
    """A Hessian diagonal with little noise and some bias, for deep networks.

    For `hessian_diagonal` only. Of H = Σ JᵦᵀMᵦJᵦ, the loss head's term is the Gauss-Newton matrix,
    and is sampled without bias. Every other block sends back the diagonal of its Mᵦ, with no probe.
    That is exact for the weights that meet the block first, which is where most of it acts. Further
    back it passes through the squares of the layers' weights, which drops the cross terms.
    Attention's own curvature is left out.

    **`stderr` is the sampling error alone, not the error.** The bias does not shrink with more
    probes, so `interval` is unbounded. Measure the true error on your model with `spot_check`;
    docs/scaling.md gives it for three pretrained ones. There is no bias for a ReLU network, or one
    with a single hidden layer.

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
            if hidden.isdisjoint(block.outputs):
                return network.unbiased_sources(block)
            if block.is_bilinear:
                return []
            own = [
                _nearest_source(curvature, network.weights)
                for curvature in network.curvatures[block]
            ]
            types = [block.graph.types[v] for v in block.inputs + block.outputs]
            blocked = any(isinstance(s, sources.Sampled) for s in own) or any(
                trees.is_complex(t) for t in types
            )
            return [*own, nearest.Passage(block, blocked=blocked)]

        return network.plan(sources_of)


def _nearest_source(curvature: Curvature, weights: Weights) -> Source:
    if curvature.is_diagonal:
        return sources.Exact(curvature)
    first = curvature.block.graph.types[curvature.group[0]]
    if (
        len(curvature.group) == 1
        and curvature.coupled_axes() == (first.ndim - 1,)
        and not trees.is_complex(first)
    ):
        return Attention.of(curvature, weights) or nearest.RowDiagonal(curvature)
    # As in batch norm, one weight moves many entries that M couples, so its diagonal would mislead.
    return sources.Sampled(curvature)


def _hidden_values(network: Network) -> set[int]:
    """The results of layers that lead to more curvature, and all before them. The rest is the head."""
    steps = list(network.graph.steps())
    backwards = [edges(step)[::-1] for step in reversed(steps)]
    curved = [b for b, found in network.curvatures.items() if found or b.is_bilinear]
    before_curvature = closure([v for block in curved for v in block.inputs], backwards)
    layers = [op for op in steps if isinstance(op, Op) and op.has(Trait.CONTRACTS)]
    return closure([op.outputs[0] for op in layers if op.outputs[0] in before_curvature], backwards)


def _pooled_values(network: Network) -> set[int]:
    """Those made only from sums over tokens or pixels. Their blocks count as the head.

    A weight moves all the terms of such a sum together, which a diagonal cannot carry back.
    """
    in_blocks = {op for block in network.curvatures for op in block.ops}
    pooled: set[int] = set()
    for step in network.graph.steps():
        causes, effects = edges(step)
        causes = tuple(
            v for v in causes if v in network.weights.active and v not in network.weights
        )
        pools = isinstance(step, Op) and step.name == "reduce_sum" and step not in in_blocks
        if causes and (pools or pooled.issuperset(causes)):
            pooled.update(effects)
    return pooled
