"""What the low-rank methods share: probes and their images, held as the rows of matrices."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._methods.base import Method, Request
from jaxdiag._methods.exact import Exact
from jaxdiag._sampling import probes
from jaxdiag._sampling.stream import Stream
from jaxdiag._statistics import moments, norms
from jaxdiag._statistics.estimate import Estimate
from jaxdiag._statistics.moments import Moments, Samples
from jaxdiag._vectors import trees
from jaxdiag._vectors.operator import Operator
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Index, Vector

_COPIES = 8  # How many arrays of n × num_probes numbers are alive at the peak, at most.


class Sketch(NamedTuple):
    estimates: jax.Array  # One row for each probe.
    products: int
    # [i, j] is what probe j changes in the error of estimate i's trace, in units of `unit`.
    influences: jax.Array
    unit: jax.Array

    def shared_error(self) -> jax.Array:
        """√(m(m − 1)·c), for c = E[ΔᵢⱼΔⱼᵢ] the traces' covariance, which their spread misses."""
        delta = jax.lax.stop_gradient(self.influences)
        delta = jnp.where(jnp.isfinite(delta) & ~jnp.eye(len(delta), dtype=bool), delta, 0)
        return self.unit * norms.root(jnp.sum(delta * delta.conj().T).real)


@dataclasses.dataclass(frozen=True)
class Sketching(Method):
    """The mean of one estimate for each probe, which uses what the other probes found."""

    max_bytes: int = dataclasses.field(default=4 * 2**30, kw_only=True)

    def __post_init__(self) -> None:
        checks.count("max_bytes", self.max_bytes, maximum=float("inf"))

    @abc.abstractmethod
    def _sketch(self, operator: Operator, request: Request) -> Sketch: ...

    def _estimate(self, operator: Operator, request: Request) -> Estimate:
        request.refuse_axis(self)
        space = operator.space
        budget = request.budget(self)
        if budget >= space.size:
            return Exact()._estimate(operator, request)
        itemsize = trees.wide_dtype(*(spec.dtype for spec in space.specs)).itemsize
        if (needed := _COPIES * space.size * budget * itemsize) > self.max_bytes:
            name = type(self).__name__
            raise ValueError(
                f"{name} would hold {needed / 2**30:.3g} GiB for {budget:,} products of size "
                f"{space.size:,}, above its limit of {self.max_bytes / 2**30:.3g} GiB. Use "
                f"`Rademacher()`, which streams, or raise the limit: `{name}(max_bytes={needed})`."
            )
        if space.shardings:
            found, products = self._with_automatic_axes(operator, request)
        else:
            found, products = self._moments(operator, request)
        return self._result(found, space, request, products)

    def _with_automatic_axes(self, operator: Operator, request: Request) -> tuple[Moments, Index]:
        """Leaves the sharding of the flat sketch, which no leaf's type gives, to the compiler."""
        space = operator.space
        shardings = space.shardings
        whole = shardings[0].update(spec=jax.P())
        specs = [sharding.spec for sharding in shardings]
        axes = whole.mesh.explicit_axes
        inner = Operator(
            dataclasses.replace(
                space,
                leaves=[None] * len(space.leaves),
                specs=[jax.ShapeDtypeStruct(s.shape, s.dtype) for s in space.specs],
            ),
            jax.sharding.explicit_axes(operator.apply, axes=axes, in_sharding=(specs,)),
            operator.self_adjoint,
        )
        layout = (
            shardings if request.reduction is None else [whole] * len(request.reduction.space.specs)
        )
        return jax.sharding.auto_axes(
            lambda key: self._moments(inner, dataclasses.replace(request, key=key)),
            axes=axes,
            out_sharding=(Moments(whole, layout, layout, None), whole),  # type: ignore[arg-type]
        )(request.key)

    def _moments(self, operator: Operator, request: Request) -> tuple[Moments, int]:
        sketch = self._sketch(operator, request)
        if request.reduction is not None and not request.reduction.is_trace:
            rows = jax.vmap(lambda row: request.reduce(_leaves(row, operator.space)))
            return moments.summarize(Samples(rows(sketch.estimates))), sketch.products
        if request.reduction is not None:
            found = moments.summarize(Samples([sketch.estimates.sum(1)]))
            total = norms.hypot(found.spread[0], sketch.shared_error())
            return found._replace(spread=[total]), sketch.products
        found = moments.summarize(Samples([sketch.estimates]))
        mean, spread = (_leaves(x[0], operator.space) for x in (found.mean, found.spread))
        return found._replace(mean=mean, spread=spread), sketch.products


def _leaves(flat: jax.Array, space: Space) -> Vector:
    """Undoes `trees.flatten`, which also widens leaves of different precisions."""

    def typed(x: jax.Array, spec: jax.ShapeDtypeStruct) -> jax.Array:
        real = trees.real_dtype(trees.wide_dtype(spec.dtype))
        return x.astype(trees.wide_dtype(real, jnp.complex64) if trees.is_complex(x) else real)

    pieces = zip(trees.unflatten(flat, space.shapes), space.specs, strict=True)
    return space.anchor([typed(x, spec) for x, spec in pieces])


def sign_probe(request: Request, space: Space, index: Index) -> Vector:
    return probes.sign_vector(request.key, jnp.asarray(index, jnp.int32), space)


def images(
    apply: Callable[[Vector], Vector],
    draw: Callable[[jax.Array], Vector],
    count: int,
    request: Request,
) -> jax.Array:
    return Stream.of(draw, lambda v: trees.flatten(apply(v)), count, request.schedule).stack()


def sign_rows(request: Request, space: Space, like: jax.Array) -> jax.Array:
    """The first probes, in the shape and type of their images `like`."""

    def row(index: jax.Array) -> jax.Array:
        return trees.flatten(probes.signs(request.key, index, space.shapes))

    return jax.vmap(row)(jnp.arange(len(like), dtype=jnp.int32)).astype(like.dtype)


def normalized(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`rows` divided by a power of two near their largest entry, and that power."""
    size = jnp.abs(rows)
    unit, inverse = norms.unit_and_inverse(jnp.where(jnp.isfinite(size), size, 0).max())
    return trees.scaled(rows, inverse), unit
