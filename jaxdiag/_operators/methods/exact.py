"""One product for each entry."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxdiag._core.statistics import moments
from jaxdiag._core.statistics.description import Law
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.moments import Samples
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._operators.methods.base import Method, Request
from jaxdiag._operators.methods.sweep import sweep


@dataclasses.dataclass(frozen=True)
class Exact(Method):
    """Aᵢᵢ = (A·eᵢ)ᵢ, from n products taken in batches. No n×n array is formed.

    It beats every other method once the budget reaches n. It needs no key or `num_probes`.

    >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
    >>> jd.diagonal(lambda v: A @ v, 2, method=jd.Exact()).value.tolist()
    [2.0, 3.0]
    """

    __module__ = "jaxdiag"
    _needs_budget = False
    _draws = False
    _may_be_exact = True

    @property
    def _law(self) -> Law:
        return "exact"

    def _check(self, count: int, request: Request) -> None:
        request.refuse_axis(self)
        if request.num_probes is not None and request.num_probes < count:
            raise ValueError(
                f"Exact needs {count} products, but `num_probes` is {request.num_probes}. "
                "Leave `num_probes` out, or use `Rademacher()`."
            )

    def _estimate(self, operator: Operator, request: Request) -> Estimate:
        space = operator.space
        columns = None if request.selection is None else request.selection.distinct_columns()
        count = space.size if columns is None else len(columns)
        self._check(count, request)

        def paired(probe: Vector) -> tuple[Vector, Vector]:
            return request.paired(probe, operator.apply(probe))

        def members(k: jax.Array) -> Vector:
            column = k if columns is None else columns[k]
            return [position == column for position in space.positions()]

        ones = [jnp.float32(1)] * len(space.specs)
        exact = request.reduce(sweep(paired, space, members, count, ones, request.schedule))
        found = moments.summarize(Samples([leaf[None] for leaf in exact]))
        return self._result(found, space, request, count)
