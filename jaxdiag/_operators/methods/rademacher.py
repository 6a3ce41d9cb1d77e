"""Random signs."""

import dataclasses

import jax

from jaxdiag._core.sampling import probes
from jaxdiag._core.statistics.description import Law, Traits
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._operators.methods.auto.ways import WAYS
from jaxdiag._operators.methods.base import Probing


@dataclasses.dataclass(frozen=True)
class Rademacher(Probing):
    """The mean of z∘Az over N vectors z of random signs. `num_probes` alone means this.

    Entry i has variance vᵢ/N, where vᵢ = Σ_{j≠i} |Aᵢⱼ|². No other independent entries do better,
    and one probe recovers a diagonal matrix. Its intervals are proven.

    >>> d = jnp.array([1.0, 10.0, 100.0])
    >>> jd.diagonal(lambda v: d * v, 3, jax.random.key(0), num_probes=1).value.tolist()
    [1.0, 10.0, 100.0]
    """

    __module__ = "jaxdiag"
    _traits = Traits(choices=WAYS)

    @property
    def _law(self) -> Law:
        return "signs"

    def _draw(self, key: jax.Array, index: jax.Array, space: Space) -> Vector:
        return probes.sign_vector(key, index, space)
