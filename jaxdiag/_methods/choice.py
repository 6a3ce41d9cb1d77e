"""What a call does when it is given neither `method` nor `num_probes`."""

import dataclasses
from typing import NamedTuple

import jax

from jaxdiag._methods.base import Method, Request, check_method
from jaxdiag._methods.exact import Exact
from jaxdiag._methods.rademacher import Rademacher
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._vectors.reduction import Reduction

MAX_EXACT = 256


class Fallback(NamedTuple):
    """What is chosen for a matrix that is too large to be exact."""

    method: Method = Rademacher()
    num_probes: int = MAX_EXACT


def method_and_request(
    method: Method | None,
    key: jax.Array | None,
    num_probes: int | None,
    schedule: Schedule,
    reduction: Reduction | None,
    size: int,
    fallback: Fallback = Fallback(),
) -> tuple[Method, Request]:
    if method is None and num_probes is None:
        if size <= MAX_EXACT:  # It has no samples to share, so each device does it all.
            method, schedule = Exact(), dataclasses.replace(schedule, axis_name=None)
        else:
            method, num_probes = fallback.method, shareable(fallback.num_probes, schedule)
    method = Rademacher() if method is None else check_method(method)
    return method, Request.of(key, num_probes, schedule, reduction, draws=method._draws)


def shareable(count: int, schedule: Schedule) -> int:
    """The least number from `count` up that the devices can share evenly."""
    return -(-count // schedule.num_devices) * schedule.num_devices
