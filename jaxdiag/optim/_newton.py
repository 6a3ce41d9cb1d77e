"""What the Hessian shows of a point that may be a minimum.

L-BFGS knows the curvature only along its recent steps, so its own direction can be short while the
minimum is far. Conjugate gradients on the Hessian's products give the true Newton step.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.sampling import probes
from jaxdiag._core.statistics import norms
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.conjugate_gradients import Iterate, conjugate_gradients
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector, VectorMap, inner, plus

_RESIDUAL = 1e-3  # Relative to the gradient.
_MOST_PRODUCTS, _MOST_FOR_A_SADDLE = 1000, 30
_DAMPING = 10  # Rounding units. A flat direction would otherwise magnify the gradient's rounding.


class Newton(NamedTuple):
    """The step to subtract, and the decrease of the loss that it promises.

    Attributes:
        flat_decrease: The part of the `decrease` that only the damping keeps finite.
        is_trusted: The solve has converged, the loss curves up in some direction, and none was
            found in which it curves down. If one was, it is the `step`.
    """

    step: Vector
    decrease: jax.Array
    flat_decrease: jax.Array
    is_trusted: jax.Array


def newton(
    product: VectorMap,
    gradient: Vector,
    diagonal: Vector,
    key: jax.Array,
    roundoff: float,
    is_wanted: jax.Array,
) -> Newton:
    """It works in units in which the `diagonal` is 1, and takes products only if `is_wanted`."""
    space = Space.of(gradient, "gradient")

    def rescaled(vector: Vector) -> Vector:
        return [x * jax.lax.rsqrt(d) for x, d in zip(vector, diagonal, strict=True)]

    def solve(given: tuple[Vector, jax.Array]) -> Iterate:
        target, limit = given

        def damped(v: Vector) -> Vector:
            return plus(rescaled(product(rescaled(v))), jnp.asarray(_DAMPING * roundoff), v)

        max_steps = jnp.where(is_wanted, limit, 0)
        return conjugate_gradients(damped, _unit(target), _RESIDUAL, max_steps)

    # At a saddle the gradient may miss the way down, so a random vector looks for it too.
    targets = rescaled(gradient), varying_like(probes.normals(key, jnp.int32(0), space), gradient)
    limits = jnp.array([min(10 * space.size, _MOST_PRODUCTS), _MOST_FOR_A_SADDLE])
    both = jax.lax.map(solve, (jax.tree.map(lambda *x: jnp.stack(x), *targets), limits))
    own, random = (jax.tree.map(operator.itemgetter(k), both) for k in (0, 1))

    size = norms.vector_norm(targets[0])
    step = [trees.scaled(x, size) for x in rescaled(own.solution)]
    is_saddle = random.curvature < -(roundoff ** (1 / 3))
    is_flat = (random.steps <= 1) & (random.curvature < 2 * _DAMPING * roundoff)
    down = rescaled(_unit(random.direction))
    sign = jnp.where(inner(down, gradient) < 0, -1, 1)
    is_solved = own.residual_square <= _RESIDUAL**2
    return Newton(
        [jnp.where(is_saddle, sign * a, b) for a, b in zip(down, step, strict=True)],
        inner(step, gradient) / 2,
        _DAMPING * roundoff * (size * norms.vector_norm(own.solution)) ** 2 / 2,
        is_solved & jnp.isfinite(random.curvature) & ~is_saddle & ~is_flat,
    )


def _unit(vector: Vector) -> Vector:
    norm = norms.vector_norm(vector)
    return [x / jnp.where(norm > 0, norm, 1) for x in vector]
