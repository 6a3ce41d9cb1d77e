"""Python floats that are settings, such as the rate of an Equinox dropout layer.

A Python float is a parameter, as it is to `jax.grad`, unless the user's function cannot run with it
traced. Only trying tells which.
"""

import re
from collections.abc import Callable

from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._programs.tracing.programs import traced


def without_settings(space: Space, call: Callable[[Space, Vector], object]) -> Space:
    """`space`, less the Python floats that `call(space, vector)` cannot do without."""
    # Floats with one name stand or fall together, so that a deep model takes only a few tries.
    by_name: dict[str, set[int]] = {}
    for i, path in zip(space.active, space.paths, strict=True):
        if isinstance(space.leaves[i], float):
            by_name.setdefault(re.split(r"[.\[]", path)[-1], set()).add(i)

    def runs(held: set[int]) -> bool:
        trial = space.holding(held)

        def attempt(vector: Vector) -> None:
            call(trial, vector)

        try:
            traced(attempt, trial.specs)
        except Exception:  # Libraries raise all kinds. One that is not about a float comes again.
            return False
        return True

    if not by_name or runs(set()):
        return space
    held = set().union(*by_name.values())
    for floats in by_name.values():
        if held != floats and runs(held - floats):
            held -= floats
    return space if held == set(space.active) else space.holding(held)
