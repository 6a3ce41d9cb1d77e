"""A complex parameter as two real ones, along a new last axis."""

import jax
import jax.numpy as jnp

from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._curvature.propagation.curvature import as_real


def real_parts(vector: Vector) -> Vector:
    return [as_real(jnp.asarray(x)) for x in vector]


def typed_as(space: Space, parts: Vector) -> Vector:
    """The inverse of `real_parts`, for the leaves of `space`."""
    return [
        jax.lax.complex(x[..., 0], x[..., 1]) if trees.is_complex(spec) else x
        for x, spec in zip(parts, space.specs, strict=True)
    ]
