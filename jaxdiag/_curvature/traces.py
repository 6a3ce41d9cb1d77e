"""The traces of many matrices at once: one for each output of a function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._curvature.objective import space_for, with_arguments
from jaxdiag._methods.base import Method, Probing, Request, check_method
from jaxdiag._methods.exact import Exact
from jaxdiag._methods.normalized_gaussian import NormalizedGaussian
from jaxdiag._methods.rademacher import Rademacher
from jaxdiag._sampling.average import Average
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stream import Stream
from jaxdiag._statistics import moments, norms
from jaxdiag._statistics.estimate import Estimate
from jaxdiag._statistics.moments import Samples
from jaxdiag._tracing.programs import traced
from jaxdiag._vectors import trees
from jaxdiag._vectors.collectives import check_whole
from jaxdiag._vectors.operator import tracing
from jaxdiag._vectors.reduction import TRACE, Reduction
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import PyTree, Vector

Part = Callable[[Vector], jax.Array]
"""Picks one real number out of a result's leaves."""


@dataclasses.dataclass(frozen=True)
class Traces:
    """The arguments of `laplacian` and `divergence`, checked.

    Attributes:
        outputs: The function, from the vectors of `space` to those of `image`.
    """

    space: Space
    outputs: Callable[[Vector], Vector]
    image: Space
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
        return cls(
            space, lambda point: once(point)[0], once.output[1], check_method(method), request
        )

    @property
    def takes_forms(self) -> bool:
        """Whether the method needs only zᵀMz, and not the products Mz."""
        plain = isinstance(self.method, Probing) and not isinstance(self.method, NormalizedGaussian)
        return plain or isinstance(self.method, Exact)

    def by_forms(self, form: Callable[[Vector], Vector], result: Space, label: str) -> Estimate:
        """From z ↦ zᵀMz, which has one matrix M for each entry of `result`."""
        method, space = self.method, self.space
        request = dataclasses.replace(self.request, reduction=Reduction(form, result, label))

        def wide_form(z: Vector) -> Vector:
            return [trees.widen(y) for y in form(z)]

        if not isinstance(method, Probing):
            Exact()._check(space.size, request)
            total = Stream.of(space.unit_vector, wide_form, space.size, request.schedule).sum()
            found = moments.summarize(Samples([y[None] for y in total]))
            return method._result(found, space, request, space.size)

        def measure(z: Vector) -> Samples:
            forms = wide_form(z)
            return method._samples([jnp.float32(1)] * len(forms), forms)

        def draw(index: jax.Array) -> Vector:
            return method._draw(request.key, index, space)

        found = Average.of(draw, measure, request.budget(method), request.schedule).run()
        return method._result(found, space, request)

    def by_entries(
        self, trace_of: Callable[[Part, Request], Estimate], result: Space, label: str
    ) -> Estimate:
        """From one trace for each real part and each imaginary part of `result`."""
        parts = 2 if any(trees.is_complex(spec) for spec in result.specs) else 1

        def one(k: jax.Array) -> Estimate:
            def part(leaves: Vector) -> jax.Array:
                entry = trees.flatten(leaves)[k // parts]
                return jnp.where(k % parts == 0, entry.real, entry.imag)

            return trace_of(part, self.request)

        found = jax.lax.map(one, jnp.arange(parts * result.size, dtype=jnp.int32))

        def by_leaf(numbers: jax.Array) -> Vector:
            return trees.unflatten(numbers.reshape(-1, parts).T, result.shapes)

        values = [
            jax.lax.complex(*pair) if trees.is_complex(spec) else pair[0]
            for pair, spec in zip(by_leaf(found.value), result.specs, strict=True)
        ]
        errors = [
            jnp.where(jnp.isinf(pair[0]), jnp.inf, norms.hypot(*pair))
            for pair in by_leaf(found.stderr)
        ]
        return dataclasses.replace(
            jax.tree.map(lambda leaf: leaf[0], found),
            value=result.result(values),
            stderr=result.result(errors),
            _source=found._source.replace(TRACE.label, label),
            _roundoff=found._roundoff * len(values),
        )
