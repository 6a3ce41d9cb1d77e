"""One product for each entry."""

import dataclasses

from jaxdiag._core import moments
from jaxdiag._core.estimate import Estimate, Law
from jaxdiag._core.moments import Samples
from jaxdiag._core.operator import Operator
from jaxdiag._methods.base import Method, Request
from jaxdiag._methods.sweep import exact_diagonal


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

    def _estimate(self, operator: Operator, request: Request) -> Estimate:
        request.refuse_axis(self)
        space = operator.space
        if request.num_probes is not None and request.num_probes < space.size:
            raise ValueError(
                f"Exact needs {space.size} products, but `num_probes` is {request.num_probes}. "
                "Leave `num_probes` out, or use `Rademacher()`."
            )
        diagonal = request.reduce(exact_diagonal(operator.apply, space, request.schedule))
        found = moments.summarize(Samples([leaf[None] for leaf in diagonal]))
        return self._result(found, space, request, space.size)
