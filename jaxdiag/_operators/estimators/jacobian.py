"""A function's Jacobian, by whichever of forward and reverse mode it allows."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.modes import first_that_traces
from jaxdiag._core.runtime.sharding import varying_axes
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import Stream
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector, VectorMap


class Linearized(NamedTuple):
    value: Vector
    push: VectorMap  # v ↦ Jv
    pull: VectorMap  # c ↦ Jᵀc


def _both_modes(function: VectorMap, point: Vector) -> Linearized:
    value, push = jax.linearize(function, point)
    transpose = jax.linear_transpose(push, point)
    return Linearized(value, push, lambda c: transpose(c)[0])


def _reverse(function: VectorMap, point: Vector) -> Linearized:
    value, pull_back = jax.vjp(function, point)

    def pull(cotangent: Vector) -> Vector:
        return pull_back(cotangent)[0]

    def push(v: Vector) -> Vector:
        return jax.vjp(pull, [jnp.zeros_like(y) for y in value])[1](v)[0]

    return Linearized(value, push, pull)


def _forward(function: VectorMap, point: Vector) -> Linearized:
    """Jᵀc costs n passes, but this is all that `while_loop` allows."""

    def push(v: Vector) -> Vector:
        return jax.jvp(function, (point,), (v,))[1]

    def pull(cotangent: Vector) -> Vector:
        def entry(e: Vector) -> jax.Array:
            return trees.total([trees.times(c, y) for c, y in zip(cotangent, push(e), strict=True)])

        return by_entries(entry, point)

    return Linearized(function(point), push, pull)


_MODES = {"both": _both_modes, "reverse": _reverse, "forward": _forward}


def _first_mode(
    function: VectorMap,
    point: Vector,
    use: Callable[[str, Linearized], object],
    candidates: list[str],
    mode: str,
    name: str,
    alternative: str = "",
) -> tuple[str, Linearized]:
    def attempt(candidate: str) -> object:
        return use(candidate, _MODES[candidate](function, point))

    chosen = first_that_traces(mode, candidates, attempt, name, alternative)
    return chosen, _MODES[chosen](function, point)


def linearized(function: VectorMap, point: Vector, name: str) -> Linearized:
    """For products with J and Jᵀ. `name` is the user's for the function."""

    def use(_: str, found: Linearized) -> Vector:
        return found.pull(found.push(point))

    return _first_mode(function, point, use, list(_MODES), "auto", name)[1]


def value_and_jacobian(
    function: Callable[[Vector], jax.Array],
    point: Vector,
    num_outputs: int,
    mode: str,
    name: str,
    alternative: str,
) -> tuple[jax.Array, Vector]:
    """By rows or by columns, whichever are fewer. Each leaf of J has the output's axes first."""
    wide = num_outputs <= sum(x.size for x in point)
    candidates = ["reverse", "forward"] if wide else ["forward", "reverse"]
    use = functools.partial(_written_out, point)
    return use(
        *_first_mode(lambda x: [function(x)], point, use, candidates, mode, name, alternative)
    )


def _written_out(point: Vector, mode: str, found: Linearized) -> tuple[jax.Array, Vector]:
    (y,) = found.value
    if mode == "forward":
        (columns,) = _on_unit_vectors(found.push, point)
        return y, trees.unflatten(jnp.moveaxis(columns, 0, -1), [x.shape for x in point])
    if y.ndim == 0:
        return y, found.pull([jnp.ones_like(y)])
    return y, [row.reshape(y.shape + row.shape[1:]) for row in _on_unit_vectors(found.pull, [y])]


def by_entries(entry: Callable[[Vector], jax.Array], like: Vector) -> Vector:
    """The vector whose entry i is `entry(eᵢ)`."""
    space = Space.of(like, "like")
    return space.cast(trees.unflatten(_on_unit_vectors(entry, like), space.shapes))


def _on_unit_vectors(linear: Callable[[Vector], PyTree], like: Vector) -> PyTree:
    """Streamed, since an identity matrix over a million inputs would not fit."""
    space = Space.of(like, "like").joined([varying_axes(x) for x in like])
    zeros = [jnp.zeros_like(x) for x in space.join(like)]

    def unit_vector(k: jax.Array) -> Vector:
        # Adding zeros gives it the varying mesh axes of `like`.
        return [e + zero for e, zero in zip(space.unit_vector(k), zeros, strict=True)]

    return Stream.of(unit_vector, lambda e: linear(space.split(e)), space.size, Schedule()).stack()
