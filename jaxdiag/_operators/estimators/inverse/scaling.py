"""A diagonal S for which S·A·S is free of the unknowns' units."""

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.sampling import probes, threefry
from jaxdiag._core.sampling.average import Average
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics import norms
from jaxdiag._core.statistics.moments import Samples
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._operators.methods.base import Request
from jaxdiag._operators.methods.exact import Exact

_MOST_EXACT = 2048  # Entries. That many products are few beside those of the solves.
_ROUNDS = 16  # Each of the first ten halves the logarithm of a scale's error.
_PROBES = 32


def scaling(operator: Operator, key: jax.Array, schedule: Schedule) -> Vector:
    """S = diag(A)^−½, which is NaN or infinite where that diagonal is not positive.

    Probes of a badly scaled A give no digit of its small entries. So for a large A, S gives each
    row of S·A·S the length 1. That is Ruiz's iteration, with each row's length measured by signs.
    """
    space = operator.space
    if space.size <= _MOST_EXACT:
        exact = Exact()._estimate(operator, Request(key, None, schedule))
        return [jax.lax.rsqrt(x.real) for x in space.join(jax.tree.leaves(exact.value))]
    own_key = threefry.subkey(key, 2, 0)

    def improved(number: jax.Array, scales: Vector) -> Vector:
        def draw(index: jax.Array) -> Vector:
            return probes.sign_vector(own_key, number * _PROBES + index, space)

        def measure(signs: Vector) -> Samples:
            return Samples([jnp.abs(y) for y in scaled(operator, scales).apply(signs)])

        sizes = Average.of(draw, measure, _PROBES, schedule).run()
        rows = [
            norms.hypot(x, y / _PROBES**0.5) for x, y in zip(sizes.mean, sizes.spread, strict=True)
        ]
        step = 1 / jnp.maximum(number - 7, 2).astype(jnp.float32)  # Short steps average the noise.
        return [s * row ** -step.astype(row.dtype) for s, row in zip(scales, rows, strict=True)]

    ones = [jnp.ones_like(trees.widen(x).real) for x in space.anchor(space.zeros())]
    start = varying_like(ones, [key, operator.apply(space.zeros())])
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(_ROUNDS), improved, start)


def times(scales: Vector, vector: Vector) -> Vector:
    return [trees.times(x, s) for x, s in zip(vector, scales, strict=True)]


def scaled(operator: Operator, scales: Vector) -> Operator:
    """S·A·S, with images in float32 or wider."""

    def apply(vector: Vector) -> Vector:
        return times(scales, operator.apply(operator.space.cast(times(scales, vector))))

    return Operator(operator.space, apply, "known")
