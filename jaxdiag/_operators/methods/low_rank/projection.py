"""A low-rank M for a matrix that is not symmetric: its projection on the images of a few probes."""

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.modes import can_be_compiled
from jaxdiag._core.sampling import probes, threefry
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import Stream
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._operators.methods.low_rank.deflated import Factors
from jaxdiag._operators.methods.low_rank.stack import Stack
from jaxdiag._operators.methods.low_rank.xdiag import orthonormal, with_adjoint


def can_project(operator: Operator) -> bool:
    """Whether the matrix may be unsymmetric, and has an adjoint on its own vectors."""
    space = operator.space
    if operator.symmetry != "unknown" or space.shardings:
        return False
    return operator.over_one_field(space.zeros()) is operator and can_be_compiled(
        lambda: with_adjoint(operator.apply, space.zeros())[1](space.zeros())
    )


def projected(operator: Operator, key: jax.Array, count: int, schedule: Schedule) -> Factors:
    """M = QQᴴA, from `count` products with A and as many with its adjoint."""
    key, space = threefry.subkey(key, 1, 0), operator.space

    def draw(index: jax.Array) -> Vector:
        return probes.sign_vector(key, index, space)

    def rows(flat: jax.Array) -> Stack:
        return Stack(trees.unflatten(flat, space.shapes))

    images = Stream.of(draw, lambda z: trees.flatten(operator.apply(z)), count, schedule).stack()
    (y,) = Stack([jax.lax.stop_gradient(images)]).normalized()[0].leaves
    q = orthonormal(y)[1]
    adjoint = with_adjoint(operator.apply, draw(jnp.int32(0)))[1]

    def basis_vector(index: jax.Array) -> Vector:
        return space.cast(trees.unflatten(q[index], space.shapes))

    z = Stream.of(basis_vector, lambda v: trees.flatten(adjoint(v)), count, schedule).stack()
    return Factors(rows(z.astype(q.dtype).conj()), rows(q))
