"""Averaging a model's derivatives over points."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._sampling.average import Average
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sensitivity.jacobian import value_and_jacobian
from jaxdiag._sensitivity.result import Design, Sensitivity, assemble, group_sum
from jaxdiag._sensitivity.tally import RunningSums, Terms, pool
from jaxdiag._statistics.moments import Samples
from jaxdiag._tracing.buffers import zeros_like_result
from jaxdiag._tracing.programs import traced
from jaxdiag._vectors import trees
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Index, PyTree, Vector

Groups = Mapping[str, Callable[[PyTree], PyTree]]

_MAX_BATCH = 8192  # Models of a few scalars need wide batches to hide the loop.


class Point(NamedTuple):
    x: Vector
    kernels: Vector | None = None  # τ(x)
    companions: dict[int, jax.Array] | None = None  # Sampled leaves that are not floating point.


class Constants(NamedTuple):
    deviation: Vector
    poincare: Vector
    half_range: Vector | None  # Only when rescaling.


@dataclasses.dataclass(frozen=True)
class Analysis:
    f: Callable[[PyTree], Any]
    space: Space
    constants: Constants | None
    groups: Groups | None
    drop_invalid: bool
    mode: str
    schedule: Schedule

    def run(
        self, draw: Callable[[jax.Array], Point], count: int, sampling: str, replicates: int = 1
    ) -> Sensitivity:
        members = self._members()
        size = count // replicates
        example = draw(self.schedule.first_index())
        terms_at = traced(lambda point: self._terms(point, members), example)
        layout = jax.tree.structure(terms_at.output[0])

        def measure(point: Point) -> Samples:
            terms, valid = terms_at(point)
            leaves = jax.tree.leaves(terms)
            if not self.drop_invalid:
                return Samples(leaves, None, ~valid)
            weights = [valid.astype(leaf.dtype) for leaf in leaves]
            return Samples([jnp.where(valid, leaf, 0) for leaf in leaves], weights, ~valid)

        average = Average.of(draw, measure, count, self.schedule, max_batch=min(_MAX_BATCH, size))

        def replicate(number: Index) -> RunningSums:
            return RunningSums.of(average.run(number * size, size), layout, self.drop_invalid)

        def add_replicate(number: Index, total: RunningSums) -> RunningSums:
            return pool([total, replicate(number).as_replicate()])

        if replicates == 1:
            found = replicate(0)
        else:
            nothing = zeros_like_result(lambda: replicate(0))
            found = jax.lax.fori_loop(0, replicates, add_replicate, nothing)
        return assemble(found, Design(self._poincare(), members), self._source(sampling))

    def _terms(self, point: Point, members: dict[str, PyTree]) -> tuple[Terms, jax.Array]:
        companions = point.companions or {}
        pack = self.space.result
        leaves = [companions.get(i, leaf) for i, leaf in enumerate(self.space.leaves)]
        space = dataclasses.replace(self.space, leaves=leaves)
        y, jacobian = value_and_jacobian(self.f, space, point.x, self.mode)
        valid = trees.all_finite([y, *jacobian])

        def defined(g: jax.Array) -> jax.Array:
            # log(−1) is NaN, yet JAX gives it a finite derivative.
            finite = jnp.isfinite(y).reshape(y.shape + (1,) * (g.ndim - y.ndim))
            return jnp.where(finite, trees.widen(g), jnp.nan)

        def times(gradient: Vector, factors: Vector) -> Vector:
            pairs = zip(gradient, factors, strict=True)
            return [trees.scaled(g, jnp.broadcast_to(factor, g.shape)) for g, factor in pairs]

        gradient = [defined(g) for g in jacobian]
        stein_gradient = stein_square = None
        if self.constants is not None and point.kernels is not None:
            weighted = times(gradient, point.kernels)
            stein_gradient = pack(times(weighted, [1 / s for s in self.constants.deviation]))
            stein_square = pack(times(weighted, gradient))
            if self.constants.half_range is not None:
                gradient = times(gradient, self.constants.half_range)
        square = pack(times(gradient, gradient))
        sums = {name: group_sum(square, member) for name, member in members.items()}
        terms = Terms(trees.widen(y), pack(gradient), square, stein_gradient, stein_square, sums)
        return terms, valid

    def _members(self) -> dict[str, PyTree]:
        if self.groups is None:
            return {}
        if not isinstance(self.groups, Mapping) or not all(
            callable(pick) for pick in self.groups.values()
        ):
            raise TypeError(
                "`groups` must map each name to a function that picks its inputs, such as "
                '`{"ab": lambda x: (x["a"], x["b"][:2])}`.'
            )
        positions = self.space.positions()

        def members(name: str, pick: Callable[[PyTree], PyTree]) -> PyTree:
            picked = jax.tree.leaves(pick(self.space.result(positions)))
            if not picked or not all(getattr(x, "dtype", None) == jnp.int32 for x in picked):
                raise ValueError(f"`groups[{name!r}]` must return some of its argument's entries.")
            entries = jnp.concatenate([x.ravel() for x in picked])
            mask = jnp.zeros(self.space.size, bool).at[entries].set(True)
            return self.space.result(trees.unflatten(mask, self.space.shapes))

        return {name: members(name, pick) for name, pick in self.groups.items()}

    def _poincare(self) -> PyTree:
        if self.constants is None:
            return None
        _, constants, half_range = self.constants
        if half_range is not None:
            constants = [c / h**2 for c, h in zip(constants, half_range, strict=True)]
        return self.space.result(constants)

    def _source(self, sampling: str) -> str:
        """Runs can be merged if this is the same."""
        rescaled = self.constants is not None and self.constants.half_range is not None
        notes = {
            "inputs rescaled to [−1, 1]": rescaled,
            "invalid samples dropped": self.drop_invalid,
            f"groups {sorted(self.groups or ())}": self.groups,
        }
        return "; ".join([sampling, *(note for note, applies in notes.items() if applies)])
