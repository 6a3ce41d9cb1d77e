"""Measuring each output from its own centre and in its own unit, to keep its powers in range."""

from typing import Any, NamedTuple

import numpy as np

from jaxdiag._core.runtime import host
from jaxdiag._sensitivity.results.precision import CONSTANT_WITHIN


class Units(NamedTuple):
    """For the flattened outputs.

    Attributes:
        rounding: That of one value, in the unit.
    """

    centre: Any
    unit: Any
    rounding: Any

    @classmethod
    def of(cls, values: Any, eps: float, offset: Any = 0.0) -> "Units":
        """From some runs, along axis 0. `offset` was taken from them after they were rounded."""
        xp = host.namespace(values)
        with host.numpy_rules():
            values = host.held_fixed(values)
            is_finite = xp.isfinite(values)
            centre = xp.where(is_finite, values / is_finite.sum(0).astype(values.dtype), 0).sum(0)
            # Points that all agree, as before a rare event, show only the size of their value.
            reach = xp.where(is_finite, xp.abs(values - centre), 0).max(0)
            in_transit = np.finfo(values.dtype).eps * xp.abs(centre)
            size = xp.where(reach > CONSTANT_WITHIN * in_transit, reach, xp.abs(centre))
            unit = xp.where(size > 0, size, 1)
            level = xp.abs(centre + np.asarray(offset, values.dtype))
            return cls(centre, unit, xp.maximum(eps * level, in_transit) / unit)

    def measured(self, y: Any) -> Any:
        with host.numpy_rules():
            return (y - self.centre) / self.unit

    def is_constant(self, variance: Any) -> Any:
        return variance <= (CONSTANT_WITHIN * self.rounding) ** 2
