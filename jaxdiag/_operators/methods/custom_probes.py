"""Probes from the user's own distribution."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxdiag import _checks as checks
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._operators.methods.base import Probing


@dataclasses.dataclass(frozen=True)
class CustomProbes(Probing):
    """The mean of conj(z)∘Az over N vectors z from `sample`.

    For real probes, entry i has variance (vᵢ + (E z⁴ − 1)|Aᵢᵢ|²)/N, where vᵢ = Σ_{j≠i} |Aᵢⱼ|².

    Args:
        sample: `sample(key, shape, dtype)` draws independent entries of mean 0 and variance 1.
            Any other mean or variance biases the estimate, and cannot be detected.

    >>> def uniform(key, shape, dtype):
    ...     return jax.random.uniform(key, shape, dtype, -(3**0.5), 3**0.5)
    >>> method = jd.CustomProbes(uniform)
    >>> est = jd.diagonal(lambda v: 2 * v, 1, jax.random.key(0), num_probes=20_000, method=method)
    >>> round(float(est.value[0]), 1)
    2.0
    """

    __module__ = "jaxdiag"

    sample: Callable[[jax.Array, tuple[int, ...], DTypeLike], jax.Array]

    def __post_init__(self) -> None:
        checks.function("sample", self.sample, "It is called as `sample(key, shape, dtype)`.")

    def _draw(self, key: jax.Array, index: jax.Array, space: Space) -> Vector:
        return space.join(self._leaves(key, index, space.apart))

    def _leaves(self, key: jax.Array, index: jax.Array, space: Space) -> Vector:
        def make(key: jax.Array) -> Vector:
            pairs = zip(jax.random.split(key, len(space.specs)), space.specs, strict=True)
            drawn = [self.sample(k, spec.shape, spec.dtype) for k, spec in pairs]
            return space.vector(space.result(drawn), "The output of `sample`")

        drawn = space.generate(make, jax.random.fold_in(key, index))
        for z, spec in zip(drawn, space.specs, strict=True):
            if jnp.iscomplexobj(z) and not jnp.issubdtype(spec.dtype, jnp.complexfloating):
                raise TypeError("`sample` returned complex probes for a real leaf. Use `dtype`.")
        return space.cast(drawn)
