"""The variance that may lie beyond the last run, where a main effect rises like a pole.

A polynomial follows u^−ξ well as far as the runs reach, so its residual shows nothing of the rest.
Its own shape does. At the levels u, 4u and 16u from an end, two successive rises have the ratio
4^ξ, which is Pickands's estimate of ξ. Let g be the value at u, and s the rise for each unit of log
u there. If the power law goes on, the levels below u hold more variance than the polynomial's, by

    u·(2·|g·s|/(1 − ξ) + 2·s²/((1 − ξ)·(1 − 2ξ)))
"""

from typing import Any

import numpy as np

from jaxdiag._core.runtime import host
from jaxdiag._sensitivity.expansion.basis import MAX_DEGREE, Basis
from jaxdiag._sensitivity.expansion.terms import Expansion

_FINEST = 2 / MAX_DEGREE**2  # The polynomials resolve no level that is nearer to an end.
_COARSEST = 1 / 64
_STEEPEST = 0.4  # At ξ = ½ the variance is infinite.


def unseen_variance(h: Expansion, basis: Basis, count: int) -> Any:
    """For each input and output. Each expansion was fitted to about half of `count` runs."""
    xp, reach = host.namespace(h, basis), 2 / count
    levels = np.clip(reach, _FINEST, _COARSEST) * np.array([1, 4, 16])
    own, zero, _ = basis.in_levels(h.in_levels, 0 * basis.norms[:, 0], None)
    t = zero + np.concatenate([2 * levels - 1, 1 - 2 * levels]).astype(zero.dtype)[:, None]
    effects = h.main_effects(own.values(t))
    value, next_value, last_value = effects[0::3], effects[1::3], effects[2::3]
    rise, earlier = value - next_value, next_value - last_value
    is_steep = (rise * earlier > 0) & (xp.abs(rise) > xp.abs(earlier))
    power = xp.clip(xp.log2(xp.where(is_steep, rise / earlier, 2)) / 2, 1e-3, _STEEPEST)
    slope = rise * power / (1 - 4**-power)
    excess = 2 * (xp.abs(value * slope) + slope**2 / (1 - 2 * power)) / (1 - power)
    # Hermite's polynomials have tails of their own, and a discrete input with few values has none.
    has_ends = (own.norms > 0).all(1) & ~own.is_unbounded
    return reach * xp.where(is_steep & has_ends[:, None], excess, 0).sum(0)
