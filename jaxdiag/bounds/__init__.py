"""How many probes a guarantee takes: the bounds of Hallman, Ipsen and Saibaba, and sharper ones.

These run on the host in float64, and need the entries of A or their row sums. For errors from the
samples alone, see `Estimate.interval` and `adaptive_diagonal`.
"""

from jaxdiag.bounds._bound import Bound, ExactIsCheaper
from jaxdiag.bounds._dgsm import dgsm
from jaxdiag.bounds._fourth_moment import fourth_moment
from jaxdiag.bounds._probing import componentwise, from_constants, normwise
from jaxdiag.bounds._rows import Rows

__all__ = [
    "Bound",
    "ExactIsCheaper",
    "Rows",
    "componentwise",
    "dgsm",
    "fourth_moment",
    "from_constants",
    "normwise",
]
