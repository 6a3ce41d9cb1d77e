"""Exact entries of a diagonal, and an estimate's error on them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import Stream
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.norms import batch_norm
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import Matvec, Operator
from jaxdiag._core.vectors.places import Places
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector


def operator_for(estimate: Estimate, matvec: Matvec, like: PyTree, args: Sequence[Any]) -> Operator:
    """The operator whose diagonal `estimate` is said to be."""
    if not isinstance(estimate, Estimate):
        raise TypeError(
            f"`estimate` must be an `Estimate`, got {checks.describe(estimate)}. Pass the whole "
            "result, and check the order of the arguments."
        )
    if np.ndim(estimate.num_probes):
        raise ValueError("`estimate` is a batch of estimates. Use `jax.vmap`, or pick one.")
    if estimate._description.quantity != "diagonal":
        raise ValueError(
            "`estimate` is of a trace, another sum, or chosen entries. Pass a diagonal's."
        )
    operator = Operator.of(matvec, estimate.value if like is None else like, args)
    operator.space.vector(estimate.value, "`estimate.value`")
    return operator


def exact_entries(operator: Operator, places: Places, schedule: Schedule) -> jax.Array:
    """Aᵢᵢ = (A·eᵢ)ᵢ."""

    def entry(place: Places, unit_vector: Vector) -> jax.Array:
        return place.read(operator.apply(unit_vector))

    return at_unit_vectors(entry, operator.space, places, schedule)


def at_unit_vectors(
    entry: Callable[[Places, Vector], jax.Array], space: Space, places: Places, schedule: Schedule
) -> jax.Array:
    """`entry(i, eᵢ)` for each of the places."""
    count = len(places.leaf)
    space = space.joined()
    in_space = places.within(space.grouping)

    def draw(k: jax.Array) -> tuple[jax.Array, Vector]:
        return k, space.anchor(space.cast(in_space.at(k).mask(space.shapes)))

    def measure(drawn: tuple[jax.Array, Vector]) -> jax.Array:
        k, unit_vector = drawn
        found = entry(places.at(k), space.split(unit_vector))
        is_own = jnp.arange(count, dtype=jnp.int32).reshape(-1, *[1] * found.ndim) == k
        return jnp.where(is_own, found[None], 0)

    found = Stream.of(draw, measure, count, schedule).sum()
    return found if schedule.axis_name is None else jax.lax.psum(found, schedule.axis_name)


def relative_errors(value: jax.Array, exact: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For the median entry, and in the 2-norm."""
    error = jnp.abs(trees.widen(value, exact) - trees.widen(exact, value))
    size = jnp.abs(exact).astype(error.dtype)
    return _median_ratio(error, size), ratio(batch_norm(error), batch_norm(size))


def ratio(error: jax.Array, size: jax.Array) -> jax.Array:
    """An error of 0 is 0 relative to anything."""
    return error / jnp.where(error == 0, 1, size)


def _median_ratio(error: jax.Array, size: jax.Array) -> jax.Array:
    """Entries that are rightly 0, such as a table's unused rows, would flatter the median."""
    counted = (error != 0) | (size != 0)
    ratios = jnp.sort(jnp.where(counted, ratio(error, size), jnp.inf))
    number = counted.sum()
    middle = (ratios[(number - 1) // 2] + ratios[number // 2]) / 2
    return jnp.where(jnp.isnan(ratios[-1]), ratios[-1], jnp.where(number > 0, middle, 0))
