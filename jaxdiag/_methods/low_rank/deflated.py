"""Sign probing of A − M, for a low-rank M that is fitted first and then held fixed.

For any fixed M, diag(M) + z∘(A − M)z is sign probing of another matrix, so all that is proven of
`Rademacher` holds. A diagonal part of M would cancel, so only the low-rank part is kept.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._methods.base import Probing, Request
from jaxdiag._methods.low_rank import sketch
from jaxdiag._methods.low_rank.fit import best_fit
from jaxdiag._methods.low_rank.stack import Stack
from jaxdiag._sampling import probes, threefry
from jaxdiag._sampling.average import Average
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stream import MAX_BATCH, Stream
from jaxdiag._statistics import norms
from jaxdiag._statistics.description import Law
from jaxdiag._statistics.estimate import Estimate
from jaxdiag._statistics.moments import Moments, Samples
from jaxdiag._vectors import trees
from jaxdiag._vectors.operator import Operator
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Index, Vector


class _Factors(NamedTuple):
    """M = Σₐ gainₐ·wₐwₐᴴ over the rows wₐ. To autodiff it is linear in A, as `Nystrom.split` is."""

    w: Stack
    gains: jax.Array

    @property
    def right(self) -> Stack:
        return jax.lax.stop_gradient(self.w).conj()

    def times(self, probe: Vector) -> Vector:
        row = Stack([z[None].astype(self.w.dtype) for z in probe])
        return [x[0] for x in self.w.mixed(row.inner(self.right) * self.gains[None]).leaves]

    def entries(self, request: Request) -> Vector:
        right, left = jax.vmap(request.paired)(self.right.leaves, self.w.leaves)
        return [x[0] for x in (Stack(left) * Stack(right)).mixed(self.gains[None]).leaves]


@dataclasses.dataclass(frozen=True)
class Deflated(Probing):
    """What `LowRank(fit_probes)` runs."""

    fit_probes: int
    max_bytes: int

    @property
    def _law(self) -> Law:
        return "signs"

    def _draw(self, key: jax.Array, index: jax.Array, space: Space) -> Vector:
        return probes.sign_vector(key, index, space)

    def _average(self, operator: Operator, request: Request, max_batch: int = MAX_BATCH) -> Average:
        space = operator.space
        budget = request.budget(self)
        if budget <= self.fit_probes:
            raise ValueError(
                f"The budget of {budget} products includes the {self.fit_probes} `fit_probes`, "
                "and leaves none to probe with. Raise it, or lower `fit_probes`."
            )
        sketch.check_memory("LowRank", space, self.fit_probes, self.max_bytes)
        fitting = Schedule(request.schedule.batch_size, None, _counting_from(0, budget, request))
        factors = _fitted(operator, threefry.subkey(request.key, 1, 0), self.fit_probes, fitting)
        known = factors.entries(request)

        def measure(probe: Vector) -> Samples:
            images = [trees.widen(y) for y in operator.apply(probe)]
            low_rank = space.generate(_Factors.times, factors, probe)
            rest = [y - _typed_as(x, y) for y, x in zip(images, low_rank, strict=True)]
            probed = self._samples(*request.paired(probe, rest)).y
            samples = [_typed_as(x, y) + y for x, y in zip(known, probed, strict=True)]
            return Samples(request.reduce(samples))

        def draw(index: jax.Array) -> Vector:
            return self._draw(request.key, index, space)

        progress = _counting_from(self.fit_probes, budget, request)
        schedule = dataclasses.replace(request.schedule, progress=progress)
        return Average.of(draw, measure, budget - self.fit_probes, schedule, max_batch=max_batch)

    def _result(
        self, found: Moments, space: Space, request: Request, num_probes: Index | None = None
    ) -> Estimate:
        products = found.count + self.fit_probes
        return request.result(found, space, self._law, "LowRank(fit_probes)", products)


def _counting_from(first: int, total: int, request: Request) -> Callable[[int, int], object] | None:
    progress = request.schedule.progress
    if not callable(progress) or (first == 0 and request.schedule.axis_name is not None):
        return None  # Every device would report the fit.
    return lambda done, _: progress(first + done, total)


def _typed_as(x: jax.Array, like: jax.Array) -> jax.Array:
    """Where A's rows are real, the real part of M's does as well."""
    return (x if trees.is_complex(like) else x.real).astype(like.dtype)


def _fitted(operator: Operator, key: jax.Array, count: int, schedule: Schedule) -> _Factors:
    space = operator.space

    def draw(index: jax.Array) -> Vector:
        return probes.sign_vector(key, index, space)

    images = Stream.of(draw, operator.apply, count, schedule).stack()
    signs = jax.vmap(draw)(jnp.arange(count, dtype=jnp.int32))
    if not space.shardings:
        return _factors(signs, images)
    # The fit contracts over sharded axes, where explicit types would need an annotation each time.
    stacked = [each.update(spec=jax.P(None, *each.spec)) for each in space.shardings]
    whole = stacked[0].update(spec=jax.P())
    layout = _Factors(Stack(stacked), whole)  # type: ignore[arg-type]
    axes = whole.mesh.explicit_axes
    return jax.sharding.auto_axes(_factors, axes=axes, out_sharding=layout)(signs, images)


def _factors(probes: Vector, images: Vector) -> _Factors:
    def rows(leaves: Vector) -> Stack:
        return Stack([trees.widen(x, *images) for x in leaves])

    y, unit = rows(images).normalized()
    signs = rows(probes).each(lambda x: _typed_as(x, y.leaves[0]))
    diagonal, low_rank = best_fit(signs, jax.lax.stop_gradient(y))
    # To autodiff, the fitted diagonal then scales with A.
    diagonal = diagonal.scaled(norms.growth(norms.vector_norm(y.leaves)))
    w = (y - diagonal * signs).mixed(low_rank.basis.T)
    gains = low_rank.gains[0]
    # Each row takes the root of its gain and of the unit, so that no product leaves the range.
    sizes = jnp.sqrt(jnp.abs(gains)) * jnp.sqrt(unit)
    return _Factors(w.scaled(sizes), jnp.sign(gains))
