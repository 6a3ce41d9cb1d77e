"""Random signs, most of them zeroed."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.sampling import probes
from jaxdiag._core.statistics.description import Law
from jaxdiag._core.statistics.moments import Samples
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._operators.methods.base import Probing
from jaxdiag._operators.methods.rademacher import Rademacher

_LEVELS = 2**31  # One bit of a word is the sign; the others decide whether the entry is kept.


@dataclasses.dataclass(frozen=True)
class SparseRademacher(Probing):
    """The mean of z∘Az, where an entry of z is ±√s with probability 1/s and otherwise 0.

    Entry i has variance (vᵢ + (s − 1)|Aᵢᵢ|²)/N, where vᵢ = Σ_{j≠i} |Aᵢⱼ|². Hallman, Ipsen and
    Saibaba recommend against these probes: the error grows with s, and even many of them barely
    give one digit. Use `Rademacher`, which is s = 1. An entry whose samples are all 0 may never
    have been probed, so its standard error is infinite.

    Args:
        s: The sparsity, any real number from 1 up.

    >>> method = jd.SparseRademacher(3)
    >>> est = jd.diagonal(lambda v: v, 1, jax.random.key(0), num_probes=20_000, method=method)
    >>> round(float(est.stderr[0]), 3)  # √(2/N)
    0.01
    """

    __module__ = "jaxdiag"

    s: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "s", checks.real("s", self.s))
        if not 1 <= self.s < math.inf:
            raise ValueError(f"`s` must be finite and at least 1, got {self.s}.")

    @property
    def _law(self) -> Law:
        return "signs" if self.s == 1 else "sparse"

    @property
    def _kept_levels(self) -> int:
        return max(round(_LEVELS / self.s), 1)

    def _draw(self, key: jax.Array, index: jax.Array, space: Space) -> Vector:
        if self.s == 1:
            return Rademacher()._draw(key, index, space)
        key = jax.random.fold_in(key, index)
        words = probes.entries(jax.random.bits, key, space, jnp.uint32)
        kept = np.uint32(self._kept_levels)
        return space.cast(
            [jnp.where(w >> 1 < kept, 1 - 2 * (w & 1).astype(jnp.float32), 0) for w in words]
        )

    def _samples(self, probe: Vector, image: Vector) -> Samples:
        # The probe holds ±1 and the factor s comes last, since √s would round in bfloat16.
        s = _LEVELS / self._kept_levels
        return Samples([s * y for y in super()._samples(probe, image).y])
