"""The traces of many matrices at once: one for each output of a function."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.batching import default_batch_size
from jaxdiag._core.runtime.buffers import materialize
from jaxdiag._core.runtime.sharding import from_first_device
from jaxdiag._core.sampling import probes
from jaxdiag._core.sampling.average import Average
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import MAX_BATCH, over_batch
from jaxdiag._core.statistics import moments, norms
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.moments import Moments, Samples
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.collectives import check_whole
from jaxdiag._core.vectors.operator import tracing
from jaxdiag._core.vectors.reduction import TRACE, Reduction, Sum
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector
from jaxdiag._curvature.objective import space_for, with_arguments
from jaxdiag._operators.estimators.checked import has_interval
from jaxdiag._operators.estimators.linearity import MARGIN
from jaxdiag._operators.methods.base import Method, Probing, Request, check_method
from jaxdiag._operators.methods.exact import Exact
from jaxdiag._operators.methods.normalized_gaussian import NormalizedGaussian
from jaxdiag._operators.methods.rademacher import Rademacher
from jaxdiag._programs.tracing.programs import Traced, traced

_SQUARED_LENGTHS = np.array([0.7, 1.0, 1.3])  # No ratio is a power of two, so each rounds anew.

Part = Callable[[Vector], jax.Array]
"""Picks one real number out of a result's leaves."""


class Forms(Protocol):
    def __call__(self, directions: Vector, *, summed: bool) -> Vector:
        """zᵀMz for each direction z along axis 0, or their sum."""


def _one_form(forms: Forms, direction: Vector) -> Vector:
    return forms([x[None] for x in direction], summed=True)


@dataclasses.dataclass(frozen=True)
class Traces:
    """The arguments of `laplacian` and `divergence`, checked.

    Attributes:
        function: It maps the vectors of `space` to those of the space that it also returns.
    """

    space: Space
    function: Traced[tuple[Vector, Space]]
    method: Method
    request: Request

    @classmethod
    def of(
        cls,
        f: Callable[..., Any],
        x: PyTree,
        key: jax.Array | None,
        num_probes: int | None,
        method: Method | None,
        args: tuple[Any, ...],
        schedule: Schedule,
    ) -> "Traces":
        checks.function("f", f)
        value = with_arguments("f", f, args, False, "")
        if method is None:
            method = Exact() if num_probes is None else Rademacher()
        request = Request.of(key, num_probes, schedule, TRACE, draws=check_method(method)._draws)
        space = space_for(value, x, "x").varying_like([request.key, schedule.device()])

        def outputs(point: Vector) -> tuple[Vector, Space]:
            with tracing("f", "is called as `f(x, *args)`, for one point."):
                image = Space.of(value(space.argument(point)), "f(x)")
            return image.point(), image.abstract()

        once = traced(outputs, space.point())
        check_whole("f", once.program, space, request.key, schedule.axis_name)
        return cls(space.stripped(), once, method, request)

    @property
    def image(self) -> Space:
        return self.function.output[1]

    def outputs(self, point: Vector) -> Vector:
        return self.function(point)[0]

    @property
    def takes_forms(self) -> bool:
        """Whether the method needs only zᵀMz, and not the products Mz."""
        plain = isinstance(self.method, Probing) and not isinstance(self.method, NormalizedGaussian)
        return plain or isinstance(self.method, Exact)

    def by_forms(self, forms: Forms, result: Space, quantity: Sum) -> Estimate:
        """From zᵀMz, which has one matrix M for each entry of `result`."""
        if isinstance(self.method, Probing):
            count = self.request.budget(self.method)
            found = self._mean_over_probes(forms, self.method, count)
        else:
            count = self.space.size
            Exact()._check(count, self.request)
            found = self._sum_over_unit_vectors(forms)
        reduction = Reduction(functools.partial(_one_form, forms), result, quantity)
        request = dataclasses.replace(self.request, reduction=reduction)
        estimate = self.method._result(found, self.space, request, count)
        if not has_interval(self.method, request):
            return estimate
        return estimate._with_bias(self._error_of(forms))

    def _error_of(self, forms: Forms) -> Vector:
        """A form grows as the square of its direction's length. What it lacks of that is error."""
        space, count = self.space, len(_SQUARED_LENGTHS)

        def direction(is_first: jax.Array, length: jax.Array) -> Vector:
            pairs = zip(probes.fixed_vector(space, 0), probes.fixed_vector(space, 1), strict=True)
            return [trees.scaled(jnp.where(is_first, u, v), length) for u, v in pairs]

        directions = jax.vmap(lambda *x: space.cast(space.generate(direction, *x)))(
            np.repeat([True, False], count), np.tile(np.sqrt(_SQUARED_LENGTHS), 2)
        )
        errors = []
        for y in jax.lax.stop_gradient(forms(directions, summed=False)):
            same = jax.vmap(trees.scaled)(trees.widen(y), np.tile(1 / _SQUARED_LENGTHS, 2))
            spreads = moments.summarize(Samples(jnp.split(same, 2))).spread
            errors.append(MARGIN * norms.hypot(*spreads))
        return from_first_device(errors, self.request.schedule.axis_name)

    def _mean_over_probes(self, forms: Forms, method: Probing, count: int) -> Moments:
        def samples(leaves: Vector) -> Samples:
            return method._samples([jnp.float32(1)] * len(leaves), [trees.widen(y) for y in leaves])

        def summarize(probes: Vector, size: int) -> Moments:
            # The mean needs only the sum. Under `jit`, an unused error then costs nothing.
            mean = [y / size for y in samples(forms(probes, summed=True)).y]
            return moments.summarize(samples(forms(probes, summed=False)))._replace(mean=mean)

        return self._average(
            forms, lambda index: method._draw(self.request.key, index, self.space), summarize, count
        )

    def _sum_over_unit_vectors(self, forms: Forms) -> Moments:
        def summarize(units: Vector, size: int) -> Moments:
            mean = [trees.widen(y) / size for y in forms(units, summed=True)]
            return Moments(jnp.int32(size), mean, [jnp.zeros_like(y.real) for y in mean], None)

        count = self.space.size
        found = self._average(forms, self.space.unit_vector, summarize, count)
        return moments.summarize(Samples([count * y[None] for y in found.mean]))

    def _average(
        self,
        forms: Forms,
        draw: Callable[[jax.Array], Vector],
        summarize: Callable[[Vector, int], Moments],
        count: int,
    ) -> Moments:
        """Over `count` directions. `summarize` takes a batch of them, and its size."""
        schedule = self.request.schedule

        def of_batch(indices: jax.Array) -> Moments:
            size = len(indices)
            return summarize(materialize(lambda: over_batch(draw, indices, size)), size)

        size = schedule.batch_size or default_batch_size(
            traced(functools.partial(_one_form, forms), draw(schedule.first_index())).program,
            schedule.share(count),
            MAX_BATCH,
        )
        return Average.of_batches(of_batch, count, size, schedule).run()

    def by_entries(
        self, trace_of: Callable[[Part, Request], Estimate], result: Space, quantity: Sum
    ) -> Estimate:
        """From one trace for each real part and each imaginary part of `result`."""
        parts = 2 if any(trees.is_complex(spec) for spec in result.specs) else 1

        def one(k: jax.Array) -> Estimate:
            def part(leaves: Vector) -> jax.Array:
                entry = trees.flatten(leaves)[k // parts]
                return jnp.where(k % parts == 0, entry.real, entry.imag)

            return trace_of(part, dataclasses.replace(self.request, is_checked=True))

        found = jax.lax.map(one, jnp.arange(parts * result.size, dtype=jnp.int32))

        def by_leaf(numbers: jax.Array) -> Vector:
            return trees.unflatten(numbers.reshape(-1, parts).T, result.shapes)

        values = [
            jax.lax.complex(*pair) if trees.is_complex(spec) else pair[0]
            for pair, spec in zip(by_leaf(found.value), result.specs, strict=True)
        ]

        def sizes(numbers: jax.Array) -> Vector:
            return [
                jnp.where(jnp.isinf(pair[0]), jnp.inf, norms.hypot(*pair))
                for pair in by_leaf(numbers)
            ]

        first = jax.tree.map(lambda leaf: leaf[0], found)
        first = first._described(first._description.of_sum(quantity, len(values)))
        return dataclasses.replace(
            first,
            value=result.result(values),
            stderr=result.result(sizes(found.stderr)),
            _bias=found._bias and sizes(found._bias[0]),
        )
