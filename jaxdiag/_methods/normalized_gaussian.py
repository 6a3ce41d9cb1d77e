"""Standard normal probes, divided by their own squares."""

import dataclasses
import math

import jax

from jaxdiag._methods.base import Probing, Request
from jaxdiag._sampling import probes
from jaxdiag._statistics import norms
from jaxdiag._statistics.estimate import Estimate
from jaxdiag._statistics.intervals import Law
from jaxdiag._statistics.moments import Moments, Samples
from jaxdiag._vectors import trees
from jaxdiag._vectors.operator import Operator
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Vector


@dataclasses.dataclass(frozen=True)
class NormalizedGaussian(Probing):
    """Σ z∘Az / Σ z∘z over N real standard normal vectors z.

    The error of entry i is √(vᵢ/N) times a Student variable with N degrees of freedom, where
    vᵢ = Σ_{j≠i} |Aᵢⱼ|², so its variance is vᵢ/(N − 2). Its intervals are exact from two probes on.

    >>> d, method = jnp.array([1.0, 10.0, 100.0]), jd.NormalizedGaussian()
    >>> est = jd.diagonal(lambda v: d * v, 3, jax.random.key(0), num_probes=4, method=method)
    >>> bool(jnp.allclose(est.value, d))
    True
    """

    __module__ = "jaxdiag"

    @property
    def _law(self) -> Law:
        return "normal"

    def _draw(self, key: jax.Array, index: jax.Array, space: Space) -> Vector:
        return probes.normals(key, index, space)

    def _samples(self, probe: Vector, image: Vector) -> Samples:
        pairs = list(zip(probe, image, strict=True))
        responses = [trees.widen(y, z) for z, y in pairs]
        return Samples(responses, [trees.widen(z, y).real for z, y in pairs])

    def _estimate(self, operator: Operator, request: Request) -> Estimate:
        found = self._average(operator, dataclasses.replace(request, summed=False)).run()
        return self._result(_summed(found) if request.summed else found, operator.space, request)


def _summed(found: Moments) -> Moments:
    """The trace has no samples of its own. Its variance is at most twice the entries' total.

    Entries i and j covary through Aᵢⱼ·Aⱼᵢ alone, so symmetric matrices attain that.
    """
    stderr = math.sqrt(2) * norms.vector_norm(found.stderr())
    return Moments.from_stderr(found.count, [trees.total(found.mean)], [stderr], None)
