"""What the low-rank methods share: probes and their images, held as the rows of matrices."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._core.sampling import probes
from jaxdiag._core.sampling.stream import Stream
from jaxdiag._core.statistics import moments, norms
from jaxdiag._core.statistics.description import Law
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.moments import Moments, Samples
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Index, Vector
from jaxdiag._operators.methods.base import Method, Request
from jaxdiag._operators.methods.exact import Exact

_COPIES = 8  # About how many arrays of n × num_probes numbers are alive at the peak.


class Sketch(NamedTuple):
    estimates: jax.Array  # One row for each probe.
    products: int
    # [i, j] is what probe j changes in the error of estimate i's trace, in units of `unit`.
    influences: jax.Array
    unit: jax.Array
    inflation: jax.Array
    # Stack of further errors in the entries, which the estimates share and so cannot show.
    unseen: tuple[jax.Array, ...] = ()

    def shared_error(self) -> jax.Array:
        """√(m(m − 1)·c), for c = E[ΔᵢⱼΔⱼᵢ] the traces' covariance, which their spread misses."""
        delta = jax.lax.stop_gradient(self.influences)
        delta = jnp.where(jnp.isfinite(delta) & ~jnp.eye(len(delta), dtype=bool), delta, 0)
        return self.unit * norms.root(jnp.sum(delta * delta.conj().T).real)


@dataclasses.dataclass(frozen=True)
class Sketching(Method):
    """The mean of one estimate for each probe, which uses what the other probes found."""

    _law_of_sums: ClassVar[Law] = "skewed"

    max_bytes: int = dataclasses.field(default=4 * 2**30, kw_only=True)

    def __post_init__(self) -> None:
        checks.count("max_bytes", self.max_bytes, maximum=float("inf"))

    @abc.abstractmethod
    def _sketch(self, operator: Operator, request: Request) -> Sketch: ...

    def _estimate(self, operator: Operator, request: Request) -> Estimate:
        request.refuse_axis(self)
        name = type(self).__name__
        if request.selection is not None:
            raise ValueError(
                f"`{name}()` gives diagonals only. For other entries, use "
                "`LowRank(fit_probes=...)`."
            )
        space = operator.space
        budget = request.budget(self)
        if budget >= space.size:
            return Exact()._estimate(operator, request)
        check_memory(name, space, budget, self.max_bytes)
        if space.shardings:
            found, products = self._with_automatic_axes(operator, request)
        else:
            found, products = self._moments(operator, request)
        law: Law = "approximate" if request.reduction is None else self._law_of_sums
        return request.result(found, space, law, name, products)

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
            operator.symmetry,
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
        space = operator.space
        count = len(sketch.estimates)
        unseen = [error * math.sqrt(count * (count - 1)) for error in sketch.unseen]  # As spreads.
        if request.reduction is None:
            found = moments.summarize(Samples([sketch.estimates]))
            spread = norms.hypot(trees.scaled(found.spread[0], sketch.inflation), *unseen)
            mean = _leaves(found.mean[0], space)
            return found._replace(mean=mean, spread=_leaves(spread, space)), sketch.products
        traces = moments.summarize(Samples([sketch.estimates.sum(1)]))
        with_shared = norms.hypot(traces.spread[0], sketch.shared_error())
        if request.reduction.is_trace:
            spread = norms.hypot(with_shared, *(error.sum() for error in unseen))
            return traces._replace(spread=[spread]), sketch.products

        def reduced(row: jax.Array) -> Vector:
            return request.reduce(_leaves(row, space))

        # Another sum's shared error is not known. It gets the trace's share, or that of estimates
        # which covary through pairs of probes alone, whichever is larger.
        found = moments.summarize(Samples(jax.vmap(reduced)(sketch.estimates)))
        factor = jax.lax.stop_gradient(jnp.fmax(with_shared / traces.spread[0], math.sqrt(2)))
        factor = jnp.where(jnp.isfinite(factor), factor, math.sqrt(2))
        by_leaf = zip(found.spread, *(reduced(error) for error in unseen), strict=True)
        spreads = [norms.hypot(trees.scaled(spread, factor), *more) for spread, *more in by_leaf]
        return found._replace(spread=spreads), sketch.products


def inflation(estimates: jax.Array, influences: Callable[[int], jax.Array]) -> jax.Array:
    """How much an entry's error exceeds what the spread of its estimates shows: 1 to √2 times.

    Estimates i and j covary by E[ΔᵢⱼΔⱼᵢ], where Δᵢⱼ is what probe j changes in estimate i, and is
    row i of `influences(j − i)`. That is sampled at j = i + 1, and averaged over the entries as a
    share of their variance.
    """
    count = len(estimates)
    terms = (influences(1) * jnp.roll(influences(-1), -1, 0).conj()).real
    shared = (count - 1) * norms.batch_sum(jnp.where(jnp.isfinite(terms), terms, 0))
    own = norms.batch_sum(trees.abs_squared(estimates - norms.batch_sum(estimates)[None] / count))
    shared, own = jax.lax.stop_gradient((shared, own))
    # Dividing by `own` alone would let the entries that happen to look quiet decide.
    size = own + jnp.abs(shared)
    weights = jnp.where(size > 0, 1 / size, 0)
    share = jnp.nansum(weights * shared) / jnp.nansum(weights * own)
    return jnp.sqrt(1 + jnp.clip(jnp.nan_to_num(share), 0, 1))


def bytes_for(space: Space, count: int) -> int:
    return _COPIES * space.size * count * trees.wide_dtype(*(x.dtype for x in space.specs)).itemsize


def check_memory(name: str, space: Space, count: int, max_bytes: int) -> None:
    if (needed := bytes_for(space, count)) > max_bytes:
        raise ValueError(
            f"{name} would hold {needed / 2**30:.3g} GiB for {count:,} products of size "
            f"{space.size:,}, above its limit of {max_bytes / 2**30:.3g} GiB. Use "
            f"`Rademacher()`, which streams, or raise the limit: `{name}(max_bytes={needed})`."
        )


def _leaves(flat: jax.Array, space: Space) -> Vector:
    real = [trees.real_dtype(trees.wide_dtype(spec.dtype)) for spec in space.specs]
    least = jnp.complex64 if trees.is_complex(flat) else jnp.float32
    return space.from_flat(flat, [trees.wide_dtype(dtype, least) for dtype in real])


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
        return trees.flatten(probes.signs(request.key, index, space.apart.shapes, space.grouping))

    return jax.vmap(row)(jnp.arange(len(like), dtype=jnp.int32)).astype(like.dtype)
