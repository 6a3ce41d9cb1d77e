"""One product for each entry."""

import dataclasses

from jaxdiag._methods.base import Method, Request
from jaxdiag._methods.sweep import exact_diagonal
from jaxdiag._statistics import moments
from jaxdiag._statistics.estimate import Estimate
from jaxdiag._statistics.intervals import Law
from jaxdiag._statistics.moments import Samples
from jaxdiag._vectors.operator import Operator
from jaxdiag._vectors.space import Space


@dataclasses.dataclass(frozen=True)
class Exact(Method):
    """Aᵢᵢ = (A·eᵢ)ᵢ, from n products taken in batches. No n×n array is formed.

    It beats every other method once the budget reaches n. `num_probes` may be left out.

    >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
    >>> jd.diagonal(lambda v: A @ v, 2, jax.random.key(0), method=jd.Exact()).value.tolist()
    [2.0, 3.0]
    """

    __module__ = "jaxdiag"
    _needs_budget = False

    @property
    def _law(self) -> Law:
        return "exact"

    def _check(self, space: Space, request: Request) -> None:
        request.refuse_axis(self)
        if request.num_probes is not None and request.num_probes < space.size:
            raise ValueError(
                f"Exact needs {space.size} products, but `num_probes` is {request.num_probes}. "
                "Leave `num_probes` out, or use `Rademacher()`."
            )

    def _estimate(self, operator: Operator, request: Request) -> Estimate:
        space = operator.space
        self._check(space, request)
        diagonal = request.reduce(exact_diagonal(operator.apply, space, request.schedule))
        found = moments.summarize(Samples([leaf[None] for leaf in diagonal]))
        return self._result(found, space, request, space.size)
