"""What a call does when it is given neither `method` nor `num_probes`."""

import dataclasses
from typing import NamedTuple

import jax

from jaxdiag import _checks as checks
from jaxdiag._methods.auto.method import Auto
from jaxdiag._methods.auto.run import BUDGET
from jaxdiag._methods.base import Method, Request, check_method
from jaxdiag._methods.exact import Exact
from jaxdiag._methods.rademacher import Rademacher
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._vectors.reduction import Reduction

MAX_EXACT = BUDGET


class Fallback(NamedTuple):
    """What is chosen for a matrix that is too large to be exact."""

    method: Method = Auto()
    num_probes: int | None = None


PLAIN = Fallback(Rademacher(), MAX_EXACT)


def method_and_request(
    method: Method | None,
    key: jax.Array | None,
    num_probes: int | None,
    schedule: Schedule,
    reduction: Reduction | None,
    size: int,
    fallback: Fallback = Fallback(),
) -> tuple[Method, Request]:
    is_default = method is None and num_probes is None
    budget = checks.optional_count("num_probes", num_probes) or MAX_EXACT
    if (is_default or isinstance(method, Auto)) and size <= budget:
        # It has no samples to share, so each device does it all.
        method, schedule = Exact(), dataclasses.replace(schedule, axis_name=None)
    elif is_default:
        method, count = fallback
        num_probes = count and schedule.shareable(count)
    method = Rademacher() if method is None else check_method(method)
    return method, Request.of(key, num_probes, schedule, reduction, draws=method._draws)
