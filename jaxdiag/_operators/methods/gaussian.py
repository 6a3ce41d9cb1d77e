"""Standard normal probes."""

import dataclasses

import jax

from jaxdiag._core.sampling import probes
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._operators.methods.base import Probing


@dataclasses.dataclass(frozen=True)
class Gaussian(Probing):
    """The mean of z∘Az over N real standard normal vectors z.

    Entry i has variance (vᵢ + 2|Aᵢᵢ|²)/N, where vᵢ = Σ_{j≠i} |Aᵢⱼ|².

    >>> key = jax.random.key(0)
    >>> est = jd.diagonal(lambda v: v, 1, key, num_probes=20_000, method=jd.Gaussian())
    >>> round(float(est.stderr[0]), 3)  # √(2/N)
    0.01
    """

    __module__ = "jaxdiag"

    def _draw(self, key: jax.Array, index: jax.Array, space: Space) -> Vector:
        return probes.normals(key, index, space)
