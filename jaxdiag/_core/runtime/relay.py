"""Host callbacks that are looked up at run time, so that one compiled program serves them all.

A callback is compiled into its program, and is a new closure at every trace. A relay takes its
place. It is given a ticket as its first operand, and calls the function of the ticket's holder.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxdiag._programs.tracing import compat

HostFunction = Callable[..., Any]

_running: dict[int, list[HostFunction]] = {}
_tickets = itertools.count()


@functools.cache
def _relay(position: int) -> HostFunction:
    def relay(ticket: np.ndarray, *args: Any) -> Any:
        return _running[int(np.ravel(ticket)[0])][position](*args)

    return relay


def relayed(eqn: core.JaxprEqn, operands: Sequence[Any], ticket: Any, position: int) -> list[Any]:
    """`eqn`, calling the callback that has this position in the list of the ticket's holder."""
    return compat.bind(eqn, [ticket, *operands], callback=_relay(position))


@contextlib.contextmanager
def ticket_for(callbacks: list[HostFunction]) -> Iterator[np.ndarray]:
    """A ticket for `callbacks`. The program must have finished before the block ends."""
    ticket = next(_tickets) % 2**31
    _running[ticket] = callbacks
    try:
        yield np.asarray(ticket, np.int32)
        if callbacks:
            jax.effects_barrier()
    finally:
        del _running[ticket]
