"""Curvature propagation (Martens, Sutskever and Swersky, arXiv:1206.6464)."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag._core import probes, trees
from jaxdiag._core.average import Average
from jaxdiag._core.collectives import collective_axes
from jaxdiag._core.compiled import traced
from jaxdiag._core.derivatives import primitive_names
from jaxdiag._core.graph import Graph
from jaxdiag._core.layout import varying_axes, varying_like
from jaxdiag._core.moments import Samples
from jaxdiag._core.operator import Operator
from jaxdiag._core.stream import MAX_PROBES
from jaxdiag._core.trees import Space, Vector
from jaxdiag._curvature.modes import Hessian
from jaxdiag._curvature.objective import Objective
from jaxdiag._curvature.propagation import factors
from jaxdiag._curvature.propagation.chain_rule import ChainRule
from jaxdiag._curvature.propagation.products import gradient_products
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
        sampler = _sampler_if_possible(operator.objective, request.key)
        if sampler is None:
            return Rademacher()._average(operator, request, max_batch)
        draw, sample = sampler
        return Average(
            draw, lambda z: Samples(sample(z)), count, request.schedule, max_batch=max_batch
        )


_Sampler = tuple[Callable[[jax.Array], Vector], Callable[[Vector], Vector]]


def _sampler_if_possible(objective: Objective, key: jax.Array) -> _Sampler | None:
    point = objective.space.point()
    graph = Graph(objective.function, point)
    writes_refs = not {"addupdate", "swap"}.isdisjoint(primitive_names(graph.program))
    # Autodiff sums the devices' gradients for a shared parameter, and they all drew one probe.
    axes = graph.types[graph.outputs[0]].manual_axis_type.varying
    spans_devices = collective_axes(graph.program) or any(axes - varying_axes(x) for x in point)
    if writes_refs or spans_devices:
        return None
    try:
        draw, sample = _sampler(ChainRule(graph, point), key)
        once, program = traced(sample, draw(jnp.int32(0)))
    except (NotImplementedError, TypeError, ValueError):
        return None
    # Forward mode through a custom_vjp traces, and fails only when it is compiled.
    return None if "custom_lin" in primitive_names(program.jaxpr) else (draw, once)


def _sampler(chain: ChainRule, key: jax.Array) -> _Sampler:
    known = [trees.widen(jnp.zeros_like(x)) for x in chain.point]
    inputs: list[int] = []
    pairs: list[tuple[slice, factors.Pair]] = []
    pilot_key, key = jax.random.split(key)
    for number, curvature in enumerate(chain.curvatures):
        space = Space.of([chain.values[v] for v in curvature.inputs], "block")
        pilot, ones = jax.random.fold_in(pilot_key, number), list(map(jnp.ones_like, space.point()))
        program = Graph(curvature.product, ones)
        if program.downstream(program.inputs).isdisjoint(program.outputs):
            continue  # Piecewise linear, as ReLU is.
        if not program.is_diagonal():
            dense = curvature.is_last and factors.has_short_rows(space)
            kind = factors.dense_rows if dense else factors.balanced
            pair = kind(curvature.product, space, pilot)
        elif set(curvature.inputs) <= set(chain.leaves):  # Weight decay needs no probe.
            for v, diagonal in zip(curvature.inputs, curvature.product(ones), strict=True):
                known[chain.leaves.index(v)] += diagonal
            continue
        else:
            pair = factors.elementwise(curvature.product(ones))
        pairs.append((slice(len(inputs), len(inputs) + len(ones)), pair))
        inputs += curvature.inputs
    if not pairs:
        return lambda index: [index], lambda _: known
    space = Space.of([chain.values[v] for v in inputs], "blocks")
    inner, outer = chain.pull_backs(inputs)

    def draw(index: jax.Array) -> Vector:
        return varying_like(list(map(trees.widen, probes.sign_vector(key, index, space))), known)

    def gradients(signs: Vector) -> tuple[Vector, Vector]:
        found = [pair(signs[part]) for part, pair in pairs]
        u, w = ([x for both in found for x in both[side]] for side in (0, 1))
        u, w = (list(map(varying_like, space.cast(side), space.point())) for side in (u, w))
        return inner(u), outer(w)

    def sample(signs: Vector) -> Vector:
        # The block nearest the loss comes first. A wrong guess of the batch only forgoes the gain.
        examples = (space.shapes[0] or (1,))[0]
        return list(map(jnp.add, known, gradient_products(gradients, signs, examples)))

    return draw, sample
