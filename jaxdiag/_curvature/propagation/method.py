"""Curvature propagation (Martens, Sutskever and Swersky, arXiv:1206.6464)."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxdiag._core.average import Average
from jaxdiag._core.collectives import collective_axes
from jaxdiag._core.compiled import traced
from jaxdiag._core.derivatives import primitive_names
from jaxdiag._core.graph import Graph
from jaxdiag._core.layout import varying_axes
from jaxdiag._core.moments import Samples
from jaxdiag._core.operator import Operator
from jaxdiag._core.stream import MAX_PROBES
from jaxdiag._curvature.modes import Hessian
from jaxdiag._curvature.objective import Objective
from jaxdiag._curvature.propagation.chain_rule import ChainRule
from jaxdiag._curvature.propagation.sampling import Sampler, sampler
from jaxdiag._methods.base import Averaging, Request
from jaxdiag._methods.rademacher import Rademacher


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

    def _average(
        self, operator: Operator, request: Request, max_batch: int = MAX_PROBES
    ) -> Average:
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
        return Average(
            draw, lambda z: Samples(sample(z)), count, request.schedule, max_batch=max_batch
        )


def _sampler_if_possible(objective: Objective, key: jax.Array) -> Sampler | None:
    point = objective.space.point()
    graph = Graph(objective.function, point)
    writes_refs = not {"addupdate", "swap"}.isdisjoint(primitive_names(graph.program))
    # Autodiff sums the devices' gradients for a shared parameter, and they all drew one probe.
    axes = graph.types[graph.outputs[0]].manual_axis_type.varying
    spans_devices = collective_axes(graph.program) or any(axes - varying_axes(x) for x in point)
    if writes_refs or spans_devices:
        return None
    try:
        draw, sample = sampler(ChainRule(graph, point), key)
        once, program = traced(sample, draw(jnp.int32(0)))
    except (NotImplementedError, TypeError, ValueError):
        return None
    # Forward mode through a custom_vjp traces, and fails only when it is compiled.
    return None if "custom_lin" in primitive_names(program.jaxpr) else (draw, once)
