"""Curvature propagation (Martens, Sutskever and Swersky, arXiv:1206.6464)."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxdiag._curvature.modes import Hessian
from jaxdiag._curvature.objective import Objective
from jaxdiag._curvature.propagation.chain_rule import ChainRule
from jaxdiag._curvature.propagation.sampling import Sampler, sampler
from jaxdiag._methods.base import Averaging, Request
from jaxdiag._methods.rademacher import Rademacher
from jaxdiag._sampling.average import Average
from jaxdiag._sampling.stream import MAX_BATCH
from jaxdiag._statistics.moments import Samples
from jaxdiag._tracing import programs
from jaxdiag._tracing.derivatives import REFUSALS, check_compiles
from jaxdiag._tracing.graph import Graph
from jaxdiag._tracing.primitives import Trait
from jaxdiag._tracing.programs import traced
from jaxdiag._tracing.sharding import varying_axes
from jaxdiag._vectors.collectives import collective_axes
from jaxdiag._vectors.operator import Operator


@dataclasses.dataclass(frozen=True)
class CurvaturePropagation(Averaging):
    """The mean of (Σ Jᵦᵀuᵦ)∘(Σ Jᵦᵀwᵦ) over the loss's nonlinear blocks b, with E[uᵦwᵦᵀ] = Mᵦ.

    For `hessian_diagonal` only. By the chain rule H = Σ JᵦᵀMᵦJᵦ, where Jᵦ is the Jacobian of a
    block's inputs and Mᵦ its own curvature. So the estimate is unbiased for the true Hessian, and
    on a network far less noisy than probing the parameters. A probe costs two backward passes.

    The blocks are found in the traced loss. What is not recognised, such as a `scan`, is probed as
    a whole, which gains less. A loss that reverse mode cannot differentiate twice, or that spans
    the devices of a `shard_map`, gets `Rademacher` probes.

    >>> def loss(w):
    ...     return jnp.sum(jnp.exp(jnp.array([[1.0, 2.0], [3.0, 4.0]]) @ w))
    >>> key, method = jax.random.key(0), jd.CurvaturePropagation()
    >>> jd.hessian_diagonal(loss, jnp.zeros(2), key, num_probes=1, method=method).value.tolist()
    [10.0, 20.0]
    """

    __module__ = "jaxdiag"

    def _average(self, operator: Operator, request: Request, max_batch: int = MAX_BATCH) -> Average:
        if not isinstance(operator, Hessian):
            raise ValueError(
                "CurvaturePropagation looks inside a loss, so it works only in `hessian_diagonal`. "
                "For a matvec, use `Rademacher()` or `LowRank()`."
            )
        count = request.budget(self)
        found = _sampler_if_possible(operator.objective, request.key)
        if found is None:
            return Rademacher()._average(operator, request, max_batch)
        draw, sample = found
        return Average.of(
            draw, lambda z: Samples(sample(z)), count, request.schedule, max_batch=max_batch
        )


def _sampler_if_possible(objective: Objective, key: jax.Array) -> Sampler | None:
    point = objective.space.point()
    graph = Graph(objective.function, point)
    writes_refs = programs.contains(graph.program, Trait.WRITES)
    # Autodiff sums the devices' gradients for a shared parameter, and they all drew one probe.
    axes = graph.types[graph.outputs[0]].manual_axis_type.varying
    spans_devices = collective_axes(graph.program) or any(axes - varying_axes(x) for x in point)
    if writes_refs or spans_devices:
        return None
    try:
        draw, sample = sampler(ChainRule(graph, point), key)
        once = traced(sample, draw(jnp.int32(0)))
        check_compiles(once.program)
    except REFUSALS:
        return None
    return draw, once
