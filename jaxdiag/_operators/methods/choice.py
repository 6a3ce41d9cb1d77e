"""What a call does when it is given neither `method` nor `num_probes`."""

import dataclasses

import jax

from jaxdiag import _checks as checks
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.vectors.reduction import Reduction
from jaxdiag._operators.methods.auto.method import Auto
from jaxdiag._operators.methods.auto.run import BUDGET
from jaxdiag._operators.methods.base import Method, Request, check_method
from jaxdiag._operators.methods.exact import Exact
from jaxdiag._operators.methods.rademacher import Rademacher

MAX_EXACT = BUDGET


def method_and_request(
    method: Method | None,
    key: jax.Array | None,
    num_probes: int | None,
    schedule: Schedule,
    reduction: Reduction | None,
    size: int,
    *,
    may_search: bool = True,
) -> tuple[Method, Request]:
    """A large matrix's default is `Auto`, or plain probes for a call that may not search."""
    is_default = method is None and num_probes is None
    budget = checks.optional_count("num_probes", num_probes) or MAX_EXACT
    if (is_default or isinstance(method, Auto)) and size <= budget:
        # It has no samples to share, so each device does it all.
        method, schedule = Exact(), dataclasses.replace(schedule, axis_name=None)
    elif is_default and may_search:
        method = Auto()
    elif is_default:
        num_probes = schedule.shareable(MAX_EXACT)
    method = Rademacher() if method is None else check_method(method)
    return method, Request.of(key, num_probes, schedule, reduction, draws=method._draws)
