"""Repeating an analysis until it settles, as one must where a loop leads backwards."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TypeAlias, TypeVar

State = TypeVar("State")

Edge: TypeAlias = tuple[Collection[int], Collection[int]]
"""Causes and effects: any of the first gives all of the second."""


def fixed_point(update: Callable[[State], State], state: State) -> State:
    """`update` must return a new object, and move the state one way only, so that this ends."""
    while (updated := update(state)) != state:
        state = updated
    return state


def closure(start: Iterable[int], edges: Sequence[Edge]) -> set[int]:
    """`start`, and all that follows from it."""

    def extended(known: set[int]) -> set[int]:
        reached = set(known)
        for causes, effects in edges:
            if not reached.isdisjoint(causes):
                reached.update(effects)
        return reached

    return fixed_point(extended, set(start))
