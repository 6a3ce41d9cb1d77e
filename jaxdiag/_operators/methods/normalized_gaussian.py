"""Standard normal probes, divided by their own squares."""

import dataclasses
import functools
import math

import jax

from jaxdiag._core.sampling import probes
from jaxdiag._core.sampling.average import Average
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import MAX_BATCH
from jaxdiag._core.statistics import norms
from jaxdiag._core.statistics.description import Law
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.moments import Moments, Samples
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.reduction import Reduction
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Index, Vector
from jaxdiag._operators.methods.base import Probing, Request

_SIGNS = 256  # They give a standard error to within about 5%.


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

    def _average(self, operator: Operator, request: Request, max_batch: int = MAX_BATCH) -> Average:
        return super()._average(operator, dataclasses.replace(request, reduction=None), max_batch)

    def _result(
        self, found: Moments, space: Space, request: Request, num_probes: Index | None = None
    ) -> Estimate:
        if request.reduction is not None:
            found = reduced(found, request.reduction, request)
        return super()._result(found, space, request, num_probes)


def reduced(found: Moments, reduction: Reduction, request: Request) -> Moments:
    """A sum Σ rᵢ·Aᵢᵢ has no samples of its own. Its variance is at most 2·Σ rᵢ²·varianceᵢ.

    Entries i and j covary through Aᵢⱼ·Aⱼᵢ alone, so the trace of a symmetric matrix attains that.
    """
    errors = found.stderr()
    if reduction.is_trace:
        sizes = [norms.vector_norm(errors)]
    else:
        sizes = _norms_of_terms(request.apart(errors), reduction, request.key)
    stderr = [math.sqrt(2) * size for size in sizes]
    return Moments.from_stderr(found.count, request.reduce(found.mean), stderr, None)


def _norms_of_terms(errors: Vector, reduction: Reduction, key: jax.Array) -> Vector:
    """√Σ rᵢ²·errorᵢ², as the spread of Σ ±rᵢ·errorᵢ. It takes no product with the matrix."""
    space = Space.of(errors, "stderr")

    def measure(signs: Vector) -> Samples:
        return Samples(reduction.apply([z * x for z, x in zip(signs, errors, strict=True)]))

    draw = functools.partial(probes.sign_vector, key, space=space)
    found = Average.of(draw, measure, _SIGNS, Schedule()).run()
    return [spread / math.sqrt(_SIGNS - 1) for spread in found.spread]
