"""Curvature propagation (Martens, Sutskever and Swersky, arXiv:1206.6464)."""

import abc
import dataclasses

import jax

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.modes import NotReversible
from jaxdiag._core.runtime.sharding import varying_axes
from jaxdiag._core.sampling.average import Average
from jaxdiag._core.statistics.description import Traits
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.moments import Moments
from jaxdiag._core.vectors.collectives import collective_axes
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._curvature.backprop import budget
from jaxdiag._curvature.backprop.backward import gradients_and_diagonals
from jaxdiag._curvature.backprop.plan import Plan
from jaxdiag._curvature.backprop.state import Pass
from jaxdiag._curvature.backprop.tape import Tape
from jaxdiag._curvature.hessian_products import HessianMode, first_order, hessian_operator
from jaxdiag._curvature.objective import Objective
from jaxdiag._curvature.propagation.network import Network
from jaxdiag._operators.estimators.checked import has_interval, with_product_error
from jaxdiag._operators.methods.auto.ways import WAYS_FOR_A_LOSS
from jaxdiag._operators.methods.base import Method, Request, joined
from jaxdiag._operators.methods.rademacher import Rademacher
from jaxdiag._programs.dataflow.graph import Graph
from jaxdiag._programs.operations.effects import writes_to_ref


class Propagating(Method):
    """A method that looks inside the loss, where the others only multiply by its Hessian."""

    @abc.abstractmethod
    def _plan(self, network: Network) -> Plan: ...

    def _estimate(self, operator: Operator, request: Request) -> Estimate:
        raise ValueError(
            f"{type(self).__name__} looks inside a loss, so it works only in `hessian_diagonal`. "
            "For a matvec, use `Rademacher()` or `LowRank()`."
        )

    def _plan_or_warn(self, objective: Objective, graph: Graph) -> Plan | None:
        """None if it must fall back to plain probes."""
        try:
            _check_one_device(objective)
            return self._plan(Network.of(graph))
        except NotReversible as reason:
            first_order(objective, "auto")  # If this fails too, its error says more.
            checks.warn(
                f"{type(self).__name__} cannot look inside this loss, because {reason}. It falls "
                "back to `Rademacher()` probes, which are far noisier on a network. Pass "
                "`method=Rademacher()` to accept that."
            )
            return None

    def _average_of_loss(
        self, objective: Objective, mode: HessianMode, request: Request
    ) -> tuple[Average, Method]:
        """The samples, and the method that they are from: this one, or its fallback."""
        count = request.budget(self)
        plan = self._plan_or_warn(objective, Graph.of(objective.function.program, nested=True))
        if plan is None:
            return Rademacher()._average(hessian_operator(objective, mode), request), Rademacher()
        graph = plan.graph
        point = objective.space.point()
        keeps_samples = request.reduction is not None

        def summarize(indices: jax.Array) -> Moments:
            tape = Tape.record(graph, dict(zip(graph.inputs, point, strict=True)), plan.active)
            _, found = gradients_and_diagonals(
                Pass(plan, indices, request.key, keeps_samples), tape
            )
            return budget.moments_of(found, len(indices), request.reduction)

        size = request.schedule.batch_size or budget.probes_at_once(
            plan, request.schedule.share(count), keeps_samples
        )
        return Average.of_batches(summarize, count, size, request.schedule), self


def estimate_diagonal(
    objective: Objective, method: Method, mode: HessianMode, request: Request
) -> Estimate:
    """The Hessian's diagonal, by any method."""
    operator = None
    if isinstance(method, Propagating):
        average, method = method._average_of_loss(objective, mode, request)
        found = method._result(average.run(), objective.space, request)
    else:
        operator = hessian_operator(objective, mode, reused=request.num_probes != 1)
        found = method._estimate(*joined(operator, request))
    if not (request.is_checked and method._law != "biased" and has_interval(method, request)):
        return found
    if operator is None:  # The method suits some losses whose products JAX cannot vmap.
        operator = hessian_operator(objective, mode, reused=False)
        singly = dataclasses.replace(request.schedule, batch_size=1)
        request = dataclasses.replace(request, schedule=singly)
    return with_product_error(*joined(operator, request), method, found)


def _check_one_device(objective: Objective) -> None:
    program = objective.function.program
    if writes_to_ref(program):
        raise NotReversible("it writes to a `Ref`")
    # Autodiff sums the devices' gradients for a shared parameter, and they all drew one probe.
    axes = objective.varying_axes()
    shared = any(axes - varying_axes(x) for x in objective.space.point())
    if shared or collective_axes(program):
        raise NotReversible("it spans the devices of a named axis")


@dataclasses.dataclass(frozen=True)
class CurvaturePropagation(Propagating):
    """The mean of (Σ Jᵦᵀuᵦ)∘(Σ Jᵦᵀwᵦ) over the loss's nonlinear blocks b, with E[uᵦwᵦᵀ] = Mᵦ.

    For `hessian_diagonal` only. By the chain rule H = Σ JᵦᵀMᵦJᵦ, where Jᵦ is the Jacobian of a
    block's inputs and Mᵦ its own curvature. So the estimate is unbiased for the true Hessian, and
    on a network far less noisy than probing the parameters. A probe costs two backward passes.
    In a deep transformer much noise remains, and `LocalCurvature` is more accurate.

    The blocks are found in the traced loss, also inside `scan`, `remat`, `cond` and `jit`. A loss
    that reverse mode cannot differentiate twice, or that spans the devices of a `shard_map`, gets
    `Rademacher` probes and a warning.

    >>> def loss(w):
    ...     return jnp.sum(jnp.exp(jnp.array([[1.0, 2.0], [3.0, 4.0]]) @ w))
    >>> key, method = jax.random.key(0), jd.CurvaturePropagation()
    >>> jd.hessian_diagonal(loss, jnp.zeros(2), key, num_probes=1, method=method).value.tolist()
    [10.0, 20.0]
    """

    __module__ = "jaxdiag"
    _traits = Traits(
        "Use `method=LocalCurvature()`, which trades noise for some bias.", choices=WAYS_FOR_A_LOSS
    )

    def _plan(self, network: Network) -> Plan:
        return network.plan(network.unbiased_sources)
