"""Probing A − M, for a low-rank M that is fitted first and then held fixed.

For any fixed M, diag(M) + z∘(A − M)z is sign probing of another matrix, so all that is proven of
`Rademacher` holds. A diagonal part of M would cancel, so only the low-rank part is kept.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.branches import when
from jaxdiag._core.sampling import probes, threefry
from jaxdiag._core.sampling.average import Average
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import MAX_BATCH, Stream
from jaxdiag._core.statistics import norms
from jaxdiag._core.statistics.description import Law
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.moments import Moments
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Index, Vector
from jaxdiag._operators.methods.base import Method, Probing, Request
from jaxdiag._operators.methods.low_rank import sketch
from jaxdiag._operators.methods.low_rank.fit import best_fit
from jaxdiag._operators.methods.low_rank.stack import Stack
from jaxdiag._operators.methods.rademacher import Rademacher


class Factors(NamedTuple):
    """M = Σₐ leftₐ·rightₐᵀ over their rows. One of the two is held fixed under autodiff, so that M
    is linear in A, as `Nystrom.split` is."""

    right: Stack
    left: Stack

    def times(self, probe: Vector) -> Vector:
        row = Stack([z[None].astype(self.left.dtype) for z in probe])
        return [x[0] for x in self.left.mixed(row.inner(self.right)).leaves]

    def entries(self, paired: Callable[[Vector, Vector], tuple[Vector, Vector]]) -> Vector:
        right, left = jax.vmap(paired)(self.right.leaves, self.left.leaves)
        ones = jnp.ones((1, len(self.left)), self.left.dtype)
        return [x[0] for x in (Stack(left) * Stack(right)).mixed(ones).leaves]


def less(operator: Operator, factors: Factors) -> Operator:
    """A − M. Where A's rows are real, the real part of M's does as well."""

    def apply(probe: Vector) -> Vector:
        images = [trees.widen(y) for y in operator.apply(probe)]
        low_rank = operator.space.generate(Factors.times, factors, probe)
        return [y - trees.converted(x, y.dtype) for y, x in zip(images, low_rank, strict=True)]

    return dataclasses.replace(operator, apply=apply)


def with_same_diagonal(operator: Operator, factors: Factors, is_wanted: Any = True) -> Operator:
    """A − M + diag(M), to which any method can be applied. If that is not wanted, A itself."""
    known = factors.entries(lambda *pair: pair)

    def apply(probe: Vector) -> Vector:
        def correction() -> Vector:
            low_rank = operator.space.generate(Factors.times, factors, probe)
            return [trees.times(d, z) - x for d, z, x in zip(known, probe, low_rank, strict=True)]

        images = [trees.widen(y) for y in operator.apply(probe)]
        changes = when(is_wanted, correction, differentiable=True)
        if changes is None:
            return images
        return [y + trees.converted(x, y.dtype) for y, x in zip(images, changes, strict=True)]

    return dataclasses.replace(operator, apply=apply)


@dataclasses.dataclass(frozen=True)
class Deflated(Method):
    """What `LowRank(fit_probes, probes)` runs."""

    fit_probes: int
    probes: Method
    max_bytes: int

    def _fit(self, operator: Operator, request: Request) -> tuple[Factors, Request]:
        """M, and the request for what is left."""
        schedule, budget = request.schedule, request.num_probes
        if budget is not None or self.probes._needs_budget:
            budget = request.budget(self)
            if budget <= self.fit_probes:
                raise ValueError(
                    f"The budget of {budget} products includes the {self.fit_probes} `fit_probes`, "
                    "and leaves none to probe with. Raise it, or lower `fit_probes`."
                )
        sketch.check_memory("LowRank", operator.space, self.fit_probes, self.max_bytes)
        fitting = Schedule(schedule.batch_size)
        if budget is not None and self.probes._as_probing() is not None:  # All count products.
            if schedule.axis_name is None:  # Else every device would report the fit.
                fitting = schedule.counting_from(0, budget)
            schedule = schedule.counting_from(self.fit_probes, budget)
        left = budget and budget - self.fit_probes
        factors = fitted(operator, request.key, self.fit_probes, fitting)
        return factors, dataclasses.replace(request, num_probes=left, schedule=schedule)

    def _estimate(self, operator: Operator, request: Request) -> Estimate:
        factors, rest = self._fit(operator, request)
        if request.selection is None:
            return self._named(self.probes._estimate(with_same_diagonal(operator, factors), rest))
        found = self.probes._estimate(less(operator, factors), rest)
        known = trees.converted(factors.entries(request.paired)[0], found.value.dtype)
        return self._named(dataclasses.replace(found, value=found.value + known))

    def _named(self, found: Estimate) -> Estimate:
        inner = found._description
        settings = "" if isinstance(self.probes, Rademacher) else f", {inner.method}"
        named = found._described(
            dataclasses.replace(inner, method=f"LowRank(fit_probes{settings})")
        )
        return dataclasses.replace(named, num_probes=found.num_probes + self.fit_probes)


@dataclasses.dataclass(frozen=True)
class DeflatedStream(Deflated, Probing):
    """The same with independent probes, which a loop can look at as they come."""

    probes: Probing

    @property
    def _law(self) -> Law:
        return self.probes._law

    def _draw(self, key: jax.Array, index: jax.Array, space: Space) -> Vector:
        return self.probes._draw(key, index, space)

    def _average(self, operator: Operator, request: Request, max_batch: int = MAX_BATCH) -> Average:
        factors, rest = self._fit(operator, request)
        return self.probes._average(with_same_diagonal(operator, factors), rest, max_batch)

    def _result(
        self, found: Moments, space: Space, request: Request, num_probes: Index | None = None
    ) -> Estimate:
        return self._named(self.probes._result(found, space, request))


def fitted(operator: Operator, key: jax.Array, count: int, schedule: Schedule) -> Factors:
    """Its probes are independent of those that the same key gives to other methods."""
    key = threefry.subkey(key, 1, 0)
    space = operator.space

    def draw(index: jax.Array) -> Vector:
        return probes.sign_vector(key, index, space)

    images = Stream.of(draw, operator.apply, count, schedule).stack()
    signs = jax.vmap(draw)(jnp.arange(count, dtype=jnp.int32))
    if not space.shardings:
        return _factors(signs, images)
    # The fit contracts over sharded axes, where explicit types would need an annotation each time.
    stacked = [each.update(spec=jax.P(None, *each.spec)) for each in space.shardings]
    layout = Factors(Stack(stacked), Stack(stacked))  # type: ignore[arg-type]
    axes = stacked[0].mesh.explicit_axes
    return jax.sharding.auto_axes(_factors, axes=axes, out_sharding=layout)(signs, images)


def _factors(probes: Vector, images: Vector) -> Factors:
    def rows(leaves: Vector) -> Stack:
        return Stack([trees.widen(x, *images) for x in leaves])

    y, unit = rows(images).normalized()
    signs = rows(probes).each(lambda x: trees.converted(x, y.dtype))
    diagonal, low_rank = best_fit(signs, jax.lax.stop_gradient(y))
    # To autodiff, the fitted diagonal then scales with A.
    diagonal = diagonal.scaled(norms.growth(norms.vector_norm(y.leaves)))
    w = (y - diagonal * signs).mixed(low_rank.basis.T)
    gains = low_rank.gains[0]
    # Each row takes the root of its gain and of the unit, so that no product leaves the range.
    sizes = jnp.sqrt(jnp.abs(gains)) * jnp.sqrt(unit)
    left = w.scaled(sizes)
    return Factors(jax.lax.stop_gradient(left).conj().scaled(jnp.sign(gains)), left)
