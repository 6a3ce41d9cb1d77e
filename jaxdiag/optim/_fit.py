"""The result of `minimize`."""

import dataclasses
import enum

import jax
import numpy as np

from jaxdiag._core.statistics.estimate import hidden
from jaxdiag._core.statistics.table import paragraphs
from jaxdiag._core.vectors.trees import PyTree, is_concrete
from jaxdiag._serialization import serializable


class Stop(enum.IntEnum):
    """Why a fit stopped. Stored results hold these numbers."""

    NOT_YET = 0
    WITHIN_TOLERANCE = 1
    WITHIN_ROUNDING = 2
    OUT_OF_STEPS = 3
    LINE_SEARCH = 4
    NOT_FINITE = 5


_SENTENCES = {
    Stop.WITHIN_TOLERANCE: "It converged: a Newton step would be within the tolerance.",
    Stop.WITHIN_ROUNDING: "It converged: rounding hides any further decrease of the loss.",
    Stop.OUT_OF_STEPS: "It ran out of steps. Raise `max_steps`, or go on from `params`.",
    Stop.LINE_SEARCH: (
        "The line search failed, at a point that cannot be shown to be a minimum. The loss may be "
        "flat there, or have a kink, noise or a wrong gradient. Or it may need float64."
    ),
    Stop.NOT_FINITE: (
        "The loss or its gradient is not finite at `params`, or just beyond. Check the start, and "
        "map bounded parameters from unbounded ones."
    ),
}


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Where `minimize` ended. It is a pytree, and prints why it stopped.

    Attributes:
        params: The point with the lowest loss among its steps, up to rounding.
        value: The loss there.
        converged: Whether that point was shown to be a local minimum.
        num_steps: How many steps it took.
        diagonal: The size of the Hessian's diagonal there, like `params`. It is exact for up to 256
            parameters. For more it is a rough estimate, and with no second derivative it is NaN.
    """

    __module__ = "jaxdiag.optim"

    params: PyTree
    value: jax.Array
    converged: jax.Array
    num_steps: jax.Array
    diagonal: PyTree
    _stop: jax.Array = hidden()

    def __repr__(self) -> str:
        if not is_concrete((self.value, self.num_steps, self._stop)):
            return f"Fit(value={self.value!r}, converged={self.converged!r}, …)"
        stops = np.asarray(self._stop)
        if stops.ndim:
            counts = zip(*np.unique(stops, return_counts=True), strict=True)
            lines = [f"{count} of {stops.size} fits: {_SENTENCES[stop]}" for stop, count in counts]
        else:
            first = f"Fit with a loss of {float(self.value):.7g} after {self.num_steps} steps"
            lines = [first, _SENTENCES[Stop(int(stops))]]
        return "\n".join(paragraphs(lines))
