"""The method that chooses."""

import dataclasses

import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._operators.methods.auto.run import BUDGET, Run
from jaxdiag._operators.methods.base import Method, Request
from jaxdiag._operators.methods.exact import Exact
from jaxdiag._operators.methods.rademacher import Rademacher

_LEAST_BUDGET = 96  # With fewer products, the pilot and a fit would take most of them.
_WORKSPACE = 64  # About how many vectors the pilot or a pass holds.


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """Finds the operator's structure from its products. It is what the default call does.

    Twelve products give ten exact columns, and test that the map is linear. From them it chooses:

    - a search through colourings, which is exact to rounding if the matrix is sparse;
    - one unit vector for each entry, if there are few;
    - a lattice colouring, if the entries decay with their distance on a grid;
    - a low-rank fit, alone or with a lattice;
    - or plain probes.

    The estimate uses none of the products that it chose by, so it is unbiased and its interval is
    proven. It prints its choice and its cost. It takes at most `num_probes` products. Without that
    argument it takes at most 256, or up to 1,280 if it expects to finish an exact answer.

    Args:
        max_bytes: The most memory to work in. The method holds up to 64 vectors, and takes plain
            probes if those do not fit. It tries a low-rank fit only if 400 vectors take under an
            eighth of `max_bytes`. It also takes plain probes in half precision, or if `num_probes`
            is below 96.

    >>> def stencil(v):
    ...     return jnp.arange(1000.0) * v - jnp.roll(v, 1) - jnp.roll(v, -1)
    >>> est = jd.diagonal(stencil, 1000, jax.random.key(0), method=jd.Auto())
    >>> bool(jnp.allclose(est.value, jnp.arange(1000.0))), int(est.num_probes)
    (True, 18)
    """

    __module__ = "jaxdiag"
    _may_be_exact = True

    max_bytes: int = dataclasses.field(default=4 * 2**30, kw_only=True)

    def __post_init__(self) -> None:
        checks.count("max_bytes", self.max_bytes, maximum=float("inf"))

    def _in_its_place(self, operator: Operator, request: Request) -> tuple[Method, Request] | None:
        """A method that needs no pilot, where a pilot could gain nothing."""
        space = operator.space
        budget, selection = request.num_probes or BUDGET, request.selection
        if (space.size if selection is None else selection.num_columns) <= budget:
            # It has no samples to share, so each device does it all.
            alone = dataclasses.replace(request.schedule, axis_name=None)
            return Exact(), dataclasses.replace(request, schedule=alone)
        itemsize = trees.wide_dtype(*(spec.dtype for spec in space.specs)).itemsize
        fits = (
            _WORKSPACE * space.size * itemsize <= self.max_bytes and space.size < checks.MAX_COUNT
        )
        is_precise = max(space.roundoff) <= float(jnp.finfo(jnp.float32).eps)
        if fits and is_precise and budget >= _LEAST_BUDGET and selection is None:
            return None
        return Rademacher(), dataclasses.replace(
            request, num_probes=request.schedule.shareable(budget)
        )

    def _estimate(self, operator: Operator, request: Request) -> Estimate:
        if other := self._in_its_place(operator, request):
            return other[0]._estimate(operator, other[1])
        return Run.traced(operator, request, self.max_bytes).estimate()
